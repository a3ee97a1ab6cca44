"""The methods by which results write and draw themselves.

This is the one module that imports from above its layer, and it does so only when such a method is called.
"""

from __future__ import annotations

from typing import Any

from .._support.files import PathLike


def fit_summary(self: Any) -> str:
    from .reprs import fit_html

    return fit_html(self)


def to_csv(self: Any, path: PathLike) -> None:
    """Write `to_frame` as CSV in UTF-8, with each point's number before it and the model's labels after it."""
    from .export import labelled, write_csv

    write_csv(labelled(self), path)


def save_figure(self: Any, path: PathLike | None = None, *others: Any, ax: Any = None, **options: Any) -> Any:
    """Draw the diagram for print, and return matplotlib's axes. With a ``path``, write it as PDF, SVG or PNG.

    ``others`` are more runs, branches or diagrams, and ``ax`` are axes of your own to draw on. The options are
    ``overlays``, ``labels``, ``component``, ``horizon`` and ``title`` as in `plots.diagram`; ``xlabel`` and ``ylabel``,
    which may hold ``$math$``; ``legend``; ``size`` in inches; and ``dpi``. A diagram's lifetimes get a panel under it,
    unless ``ax`` is given.
    """
    from .figure import write_figure

    return write_figure(path, self, *others, ax=ax, **options)


def save_html(self: Any, path: PathLike, *others: Any, **options: Any) -> None:
    """Write the diagram as one page that needs no network. The arguments are those of `plots.save_html`."""
    from ..plots import save_html as write_html

    write_html(path, self, *others, **options)


def branch_summary(self: Any) -> str:
    from .reprs import branch_html

    return branch_html(self)


def diagram_of(run: Any) -> Any:
    from .._diagram import Diagram

    return Diagram.of(run)
