"""Branches as a figure for print."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from .._support.files import PathLike, located, write_whole
from .._support.limits import one_of, positive, require_memory
from .branch import Branch, on_log_axis, to_draw
from .curve import NAMES, Plane
from .envelope import lines
from .overlays import named, trace
from .vertical import Vertical

_FORMATS = (".pdf", ".svg", ".png")
# Colours after Okabe and Ito. Stability is told by marker and line, so the figure survives grey print.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#8c6d31")
_STABILITY: dict[str, Any] = {"stable": ("o", "-"), "unstable": ("s", "--"), "undetermined": ("D", ":")}
_BESIDES = {"stable": "", "unstable": ", other modes unstable", "undetermined": ", other modes undetermined"}
_SPECIALS = {
    "fold": ("*", "fold"),
    "branch": ("P", "branch point"),
    "hopf": ("h", "Hopf point"),
    "period doubling": ("X", "period doubling"),
    "torus": ("d", "torus point"),
    "cusp": ("^", "cusp"),
    "turn": ("v", "turn"),
}
_STYLE = {
    "font.size": 9,
    "legend.fontsize": 7.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse matplotlib's default of Type 3 fonts
    "svg.fonttype": "none",
}
_INSIDE = 6  # entries; a longer legend stands beside the axes, where it covers nothing


def write_figure(
    path: PathLike | None,
    *results: Any,
    ax: Any = None,
    overlays: Any = None,
    labels: Sequence[str] | None = None,
    component: Any = 0,
    title: str = "",
    xlabel: str | None = None,
    ylabel: str | None = None,
    legend: bool = True,
    size: tuple[float, float] = (4.8, 3.4),
    dpi: float = 300,
) -> Any:
    """Draw runs, branches or diagrams with matplotlib. `Branch.save_figure` describes the arguments."""
    target = None if path is None else located(path)
    suffix = one_of("type of figure", target.suffix.lower(), _FORMATS) if target else ""
    branches, names, vertical = to_draw(results, labels, component)
    width, height = (positive("size", side) for side in size)
    require_memory(f"a figure of size={size} at dpi={dpi}", 16 * width * height * positive("dpi", dpi) * dpi)
    try:
        import matplotlib
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("save_figure needs matplotlib: pip install 'stochcont_lab[figures]'") from error
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")

    style: Any = matplotlib.rc_context(_STYLE) if ax is None else contextlib.nullcontext()  # type: ignore[arg-type]
    with style:
        axes = _new_axes((width, height), shown=target is None) if ax is None else ax
        if on_log_axis(branches):
            axes.set_xscale("log")
        if not vertical.record and all(isinstance(branch, Plane) and branch.log_q for branch in branches):
            axes.set_yscale("log")
        entries: dict[str, Any] = {}
        marks: dict[str, Any] = {}
        for b, (branch, name) in enumerate(zip_longest(branches, names)):
            colour = _COLOURS[b % len(_COLOURS)]
            if name:
                (entries[name],) = axes.plot([], [], color=colour, linewidth=3)
            for line in lines(branch, vertical):
                marks = _draw_branch(axes, line, vertical, colour, "0.3" if len(branches) > 1 else colour) | marks
        listed = [*entries.items(), *marks.items(), *_draw_overlays(axes, overlays, vertical).items()]
        axes.set_xlabel(_plain(branches[0].parameter) if xlabel is None else xlabel)
        axes.set_ylabel(_plain(vertical.label) if ylabel is None else ylabel)
        if title:
            axes.set_title(_plain(title))
        for name, handle in listed:
            handle.set_label(_plain(name))
        if legend and listed:
            beside = {
                "loc": "upper left",
                "bbox_to_anchor": (1.02, 1),
                "borderaxespad": 0,
                "ncols": 1 + len(listed) // 20,
            }
            place: Any = beside if ax is None and len(listed) > _INSIDE else {}
            texts, handles = zip(*listed, strict=True)
            # Before 3.10, matplotlib leaves out a label that begins with an underscore, so the words come afterwards.
            key = axes.legend(handles, [" "] * len(texts), edgecolor="0.8", fancybox=False, **place)
            for shown, text in zip(key.get_texts(), texts, strict=True):
                shown.set_text(_plain(text))
        if target:
            # The root, since the axes may be in a subfigure.
            axes.figure.figure.savefig(buffer := io.BytesIO(), format=suffix[1:], dpi=dpi)
            write_whole(target, buffer.getbuffer())
    return axes


def _plain(text: str) -> str:
    """Keep matplotlib from reading ``text`` as mathematics."""
    return text.replace("$", r"\$")


def _new_axes(size: tuple[float, float], shown: bool) -> Any:
    """Make axes. Only those to be ``shown`` come from pyplot, which opens a window or draws into a notebook."""
    if shown:
        from matplotlib.pyplot import figure as make
    else:
        from matplotlib.figure import Figure as make  # type: ignore[assignment]
    axes = make(figsize=size, layout="constrained").add_subplot()
    axes.tick_params(top=True, right=True, direction="in", which="both", labelsize=_STYLE["font.size"])
    return axes


def _draw_branch(axes: Any, branch: Branch, vertical: Vertical, colour: str, key: str) -> dict[str, Any]:
    """Draw one branch, and return its entries for the legend, which have the colour ``key``."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    p, p_se = np.reshape([(q.p, q.p_se) for q in branch], (-1, 2)).T
    xs, labels = [q.x for q in branch], np.array([q.stability for q in branch], dtype=str)
    x, x_se, legend = vertical.values(xs), vertical.errors(xs, [q.x_se for q in branch]), {}
    if isinstance(branch, Plane):
        band = np.concatenate([(edges := branch.band())[0], edges[1, ::-1]])
        axes.fill(*band.T, color=colour, alpha=0.25, linewidth=0)
        legend["±2 standard errors"] = Patch(color=key, alpha=0.25, linewidth=0)
    else:
        axes.errorbar(p, x, *np.nan_to_num([x_se, p_se], posinf=0), fmt="none", color=colour, linewidth=0.7)
    path = np.array([p, x])
    if origin := branch.origin if len(p) else None:
        path = np.column_stack([np.append(origin.p, vertical.values([origin.x])), path])
    # Each point lends its line style to the half of each step that is next to it.
    halves = (twice := np.repeat(path, 2, axis=1))[:, :-1] / 2 + twice[:, 1:] / 2
    for stability, (marker, dash) in _STABILITY.items():
        if (chosen := labels == stability).any():
            own = np.repeat(np.append(chosen[:1], chosen) if origin else chosen, 2)
            face = None if stability == "stable" else "white"
            style: Any = {"linewidth": 1, "markersize": 3, "markeredgewidth": 0.7, "markerfacecolor": face}
            axes.plot(*np.where(own[:-1] | own[1:], halves, np.nan), dash, color=colour, **style)
            axes.plot(p[chosen], x[chosen], marker, color=colour, **style, zorder=3)
            name = NAMES[branch.kind] + _BESIDES[stability] if isinstance(branch, Plane) else stability
            legend[name] = axes.add_line(Line2D([], [], marker=marker, linestyle=dash, color=key, **style))
    if len(p) and (cycle := branch[0].cycle) and cycle.source == "simulation":
        (legend["from plain simulation"],) = axes.plot(p, x, "o", color="0.5", fillstyle="none", markeredgewidth=0.5)
    if (doubtful := np.array([q.status != "ok" for q in branch])).any():
        (legend["flagged"],) = axes.plot(p[doubtful], x[doubtful], "x", color="#c00020", markersize=5, zorder=4)
    for special in branch.specials:
        marker, name = _SPECIALS.get(special.kind, ("X", special.kind))
        where = special.p, vertical.values([special.x])[0]
        (legend[name],) = axes.plot(*where, marker, color="black", markersize=7, markeredgewidth=0, zorder=5)
    return legend


def _draw_overlays(axes: Any, overlays: Any, vertical: Vertical) -> dict[str, Any]:
    legend, span = {}, axes.get_xlim()
    for i, (label, overlay) in enumerate(named(overlays).items()):
        drawn, grey = trace(label, overlay, span, vertical, axes.get_xscale() == "log"), ("0.45", "0.2", "0.65")[i % 3]
        style = {"fmt": "-", "linewidth": 0.8} if drawn.joined else {"fmt": "><^v"[i % 4], "markersize": 3}
        errors = drawn.x_se if np.any(drawn.x_se > 0) else None
        legend[label] = axes.errorbar(drawn.p, drawn.x, errors, color=grey, elinewidth=0.6, zorder=1, **style)
    return legend
