"""Putting figures in a notebook or in a file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from bokeh.embed import file_html
from bokeh.models import LayoutDOM
from bokeh.resources import Resources

from .._results.branch import has_branches, on_log_axis, to_draw
from .._results.curve import Curve, Plane
from .._results.lifetime_picture import LifetimePicture, lifetime_picture
from .._support.files import PathLike, located, write_whole
from . import _lifetimes
from ._branches import diagram
from ._loops import loops
from ._still import Still
from ._style import plain


def show(*figures: Any) -> None:
    """Display Bokeh figures side by side in a notebook.

    It needs no network. The saved notebook keeps only a still picture of a diagram, so the cell has to be run again
    in a new kernel. Figures may use Bokeh's glyphs, annotations and layouts, but not its widgets or LaTeX.
    """
    # Imported here so that scripts, which never call this, do not load the widget libraries.
    from IPython.display import display

    from ._pane import BokehPane

    for figure in figures:
        if not isinstance(figure, LayoutDOM):
            raise TypeError(f"show takes Bokeh figures, such as plots.diagram(run), not {type(figure).__name__}")
    pane = BokehPane(figures)
    pane.freeze()
    display(pane, Still(figures, "Run the cell to bring the live figures back."))


def save_html(path: PathLike, *results: Any, title: str = "", **options: Any) -> Path:
    """Write the diagram of runs, branches or diagrams as one HTML page that needs no other file and no network.

    ``title`` and ``options`` are passed to `diagram`. Below it come a `Diagram`'s lifetimes, the phase plane of any
    cycles, and curves in two parameters. Returns the path.

    Examples
    --------
    >>> branch = scl.Continuation(models.Ising(32), (1.6, 0.98), (1.6, 1.7), seed=1).run(progress=False)
    >>> plots.save_html("ising.html", branch).name
    'ising.html'
    """
    lifetimes = lifetime_picture(results, options.get("horizon"))
    if lifetimes and not has_branches(results):
        figures = [_lifetimes.lifetimes(results[0], horizon=lifetimes.horizon, height=480)]
        figures[0].title.text = plain(title)
    else:
        figures = _with_branches(results, lifetimes, {"title": title, "height": 560, **options})
    for figure in figures:
        figure.update(max_width=1000, margin=16)
    resources = Resources(mode="inline")
    write_whole(located(path), file_html(figures, resources, title or "Bifurcation diagram").encode("utf-8", "replace"))
    return Path(path)


def _with_branches(results: Any, lifetimes: LifetimePicture | None, options: dict[str, Any]) -> list[Any]:
    figures, drawn = [diagram(*results, **options)], to_draw(results, None, 0)[0]
    if lifetimes and lifetimes.series and not isinstance(drawn[0], Plane):
        (view := _lifetimes.LifetimeView(lifetimes.parameter, on_log_axis(drawn), 300, figures[0])).draw(lifetimes)
        figures.append(view.figure)
    if any(point.cycle for branch in drawn for point in branch):
        figures.append(loops(*drawn, height=480))
    for curves in _curves(results).values() if not isinstance(drawn[0], Plane) else ():
        figures.append(diagram(*curves.values(), labels=list(curves), height=480))
    return figures


def _curves(results: Any) -> dict[tuple[str, str], dict[str, Curve]]:
    """Return the visible curves of the diagrams among ``results``, by their two parameters and then by name."""
    found: dict[tuple[str, str], dict[str, Curve]] = {}
    for result in results:
        for name, branch in getattr(result, "branches", {}).items():
            if isinstance(branch, Curve) and name not in result.hidden:
                found.setdefault((branch.parameter, branch.second), {})[name] = branch
    return found
