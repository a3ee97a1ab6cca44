"""Branches as a figure for print."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._support.files import PathLike, located, write_whole
from .._support.limits import one_of, positive, require_memory
from .branch import Branch, has_branches, on_log_axis, to_draw
from .curve import NAMES, Plane
from .lifetime_picture import LifetimePicture, bars, lifetime_picture
from .overlays import named, trace
from .picture import LOOKS, SIMULATED, Mark, picture
from .vertical import Vertical

_FORMATS = (".pdf", ".svg", ".png")
# Colours after Okabe and Ito.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#8c6d31")
_SHAPES = {"circle": "o", "square": "s", "diamond": "D", "triangle": "^"}
_FLAG: dict[str, Any] = {"marker": "x", "linestyle": "", "color": "#c00020", "markersize": 5, "zorder": 4}
_TIPPING: dict[str, Any] = {"fmt": "v", "color": "#7f3c8d", "markersize": 5, "linewidth": 1, "zorder": 6}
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
_MOST_TICKS = 6  # along p, where more labels of several digits would run together
_PANEL = 0.6  # of the diagram's height is that of the lifetimes under it

Key = list[tuple[str, Any]]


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
    horizon: float | None = None,
) -> Any:
    """Draw runs, branches or diagrams with matplotlib. `Branch.save_figure` describes the arguments."""
    target = None if path is None else located(path)
    suffix = one_of("type of figure", target.suffix.lower(), _FORMATS) if target else ""
    lifetimes = lifetime_picture(results, horizon)
    branches, names, vertical = to_draw(results, labels, component) if has_branches(results) else ([], [], Vertical(""))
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
        panels = 1 + bool(branches and lifetimes and lifetimes.series and not isinstance(branches[0], Plane))
        size = width, height * (1 + _PANEL * (panels - 1))
        every = _new_axes(size, panels, shown=target is None) if ax is None else [ax]
        axes, keys = every[0], []
        if branches:
            if on_log_axis(branches):
                axes.set_xscale("log")
            keys.append(_draw_diagram(axes, branches, names, vertical, overlays, lifetimes))
        if lifetimes and len(keys) < len(every):
            keys.append(_draw_lifetimes(every[-1], lifetimes))
        parameter = branches[0].parameter if branches or not lifetimes else lifetimes.parameter
        every[-1].set_xlabel(_plain(parameter) if xlabel is None else xlabel)
        if ax is None and axes.get_xscale() == "linear":
            axes.locator_params("x", nbins=_MOST_TICKS)
        if ylabel is not None:
            axes.set_ylabel(ylabel)
        if title:
            axes.set_title(_plain(title))
        for own, listed in zip(every, keys, strict=True):
            _draw_key(own, listed, legend, beside=ax is None and (len(keys[0]) > _INSIDE or len(every) > 1))
        if target:
            # The root, since the axes may be in a subfigure.
            axes.figure.figure.savefig(buffer := io.BytesIO(), format=suffix[1:], dpi=dpi)
            write_whole(target, buffer.getbuffer())
    return axes


def _draw_diagram(
    axes: Any, branches: Sequence[Branch], names: Sequence[str], vertical: Vertical, overlays: Any, lifetimes: Any
) -> Key:
    if not vertical.record and all(isinstance(branch, Plane) and branch.log_q for branch in branches):
        axes.set_yscale("log")
    curves: list[Any] = [*dict.fromkeys(names)] or [*range(len(branches))]
    entries: dict[str, Any] = {}
    marks: dict[str, Any] = {}
    for b, branch in enumerate(branches):
        colour = _COLOURS[(curves.index(names[b]) if names else b) % len(_COLOURS)]  # type: ignore[arg-type]
        if names and names[b]:
            (entries[names[b]],) = axes.plot([], [], color=colour, linewidth=3)
        marks = _draw_branch(axes, branch, vertical, colour, "0.3" if len(curves) > 1 else colour) | marks
    if lifetimes and lifetimes.tipping and not (vertical.record or isinstance(branches[0], Plane)):
        p, se, x = zip(*lifetimes.tipping, strict=True)
        marks[lifetimes.tipping_label] = axes.errorbar(p, vertical.values(x), None, se, **_TIPPING)
    axes.set_ylabel(_plain(vertical.label))
    return [*entries.items(), *marks.items(), *_draw_overlays(axes, overlays, vertical).items()]


def _draw_lifetimes(axes: Any, drawn: LifetimePicture) -> Key:
    axes.set(yscale="log", ylabel="lifetime", **({"xscale": "log"} if drawn.log_p else {}))
    key: Key = []
    for k, (name, rows) in enumerate(drawn.series):
        p, time, low, high = bars(rows)
        style = {"color": _COLOURS[k % len(_COLOURS)], "markersize": 3, "linewidth": 1}
        key.append((name, axes.errorbar(p, time, [time - low, high - time], fmt=f"{'os^D'[k % 4]}-", **style)))
    if flagged := [(q.p, q.lifetime) for _, rows in drawn.series for q in rows if q.status != "ok"]:
        key.append(("flagged", axes.plot(*zip(*flagged, strict=True), **_FLAG)[0]))
    for k, (p, se) in enumerate(drawn.coexistence):
        axes.axvspan(p - se, p + se, color="0.85", linewidth=0, zorder=0)
        key += [("coexistence", axes.axvline(p, color="0.3", linewidth=0.7))][k:]
    if drawn.horizon:
        axes.axhline(drawn.horizon, color=_TIPPING["color"], linewidth=0.7, linestyle="--")
        p, se = np.reshape([found[:2] for found in drawn.tipping], (-1, 2)).T
        key.append((drawn.tipping_label, axes.errorbar(p, 0 * p + drawn.horizon, None, se, **_TIPPING)))
    return key


def _draw_key(axes: Any, listed: Key, shown: bool, beside: bool) -> None:
    """Label the handles for a legend of the user's own, and draw ours if it is to be ``shown``."""
    for name, handle in listed:
        handle.set_label(_plain(name))
    if shown and listed:
        place = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0, "ncols": 1 + len(listed) // 20}
        texts, handles = zip(*listed, strict=True)
        # Before 3.10, matplotlib leaves out a label that begins with an underscore, so the words come afterwards.
        key = axes.legend(handles, [" "] * len(texts), edgecolor="0.8", fancybox=False, **(place if beside else {}))
        for entry, text in zip(key.get_texts(), texts, strict=True):
            entry.set_text(_plain(text))


def _plain(text: str) -> str:
    """Keep matplotlib from reading ``text`` as mathematics."""
    return text.replace("$", r"\$")


def _new_axes(size: tuple[float, float], panels: int, shown: bool) -> list[Any]:
    """Make axes. Only those to be ``shown`` come from pyplot, which opens a window or draws into a notebook."""
    if shown:
        from matplotlib.pyplot import figure as make
    else:
        from matplotlib.figure import Figure as make  # type: ignore[assignment]
    figure = make(figsize=size, layout="constrained")
    every = list(figure.subplots(panels, sharex=True, squeeze=False, height_ratios=[1, _PANEL][:panels])[:, 0])
    for axes in every:
        axes.tick_params(top=True, right=True, direction="in", which="both", labelsize=_STYLE["font.size"])
    return every


def _draw_branch(axes: Any, branch: Branch, vertical: Vertical, colour: str, key: str) -> dict[str, Any]:
    """Draw one branch, and return its entries for the legend, which have the colour ``key``."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    drawn, legend, is_curve = picture(branch, vertical), {}, isinstance(branch, Plane) and not vertical.record

    def columns(marks: Iterable[Mark]) -> Any:
        return np.reshape([(m.point.p, m.x, m.x_se, m.point.p_se) for m in marks], (-1, 4)).T

    for alpha, outline in drawn.shades:
        axes.fill(*outline.T, color=colour, alpha=alpha, linewidth=0)
        legend["±2 standard errors" if is_curve else "oscillation"] = Patch(color=key, alpha=alpha, linewidth=0)
    if not is_curve:
        axes.errorbar(*columns(m for m in drawn.marks if m.barred), fmt="none", color=colour, linewidth=0.7)
    for stability, line in drawn.strokes:
        axes.plot(*line.T, linestyle=LOOKS[stability].dash, color=colour, linewidth=1)
    for stability, look in LOOKS.items():
        own = [mark for mark in drawn.marks if mark.point.stability == stability]
        style: Any = {"markersize": 3, "markeredgewidth": 0.7, "markerfacecolor": None if look.filled else "white"}
        for shape in dict.fromkeys(mark.shape for mark in own):
            axes.plot(*columns(m for m in own if m.shape == shape)[:2], _SHAPES[shape], color=colour, zorder=3, **style)
            name = NAMES[branch.kind] + _BESIDES[stability] if isinstance(branch, Plane) and is_curve else stability
            sample = Line2D([], [], marker=_SHAPES[shape], linestyle=look.dash, linewidth=1, color=key, **style)
            legend["from plain simulation" if shape == SIMULATED else name] = axes.add_line(sample)
    if flagged := [mark for mark in drawn.marks if mark.flagged]:
        (legend["flagged"],) = axes.plot(*columns(flagged)[:2], **_FLAG)
    for special, x in drawn.stars:
        marker, name = _SPECIALS.get(special.kind, ("X", special.kind))
        (legend[name],) = axes.plot(special.p, x, marker, color="black", markersize=7, markeredgewidth=0, zorder=5)
    return legend


def _draw_overlays(axes: Any, overlays: Any, vertical: Vertical) -> dict[str, Any]:
    legend, span = {}, axes.get_xlim()
    for i, (label, overlay) in enumerate(named(overlays).items()):
        drawn, grey = trace(label, overlay, span, vertical, axes.get_xscale() == "log"), ("0.45", "0.2", "0.65")[i % 3]
        style = {"fmt": "-", "linewidth": 0.8} if drawn.joined else {"fmt": "><^v"[i % 4], "markersize": 3}
        errors = drawn.x_se if np.any(drawn.x_se > 0) else None
        legend[label] = axes.errorbar(drawn.p, drawn.x, errors, color=grey, elinewidth=0.6, zorder=1, **style)
    return legend
