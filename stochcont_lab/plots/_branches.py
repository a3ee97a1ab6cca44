"""The bifurcation diagram."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from bokeh.models import HoverTool

from .._results.branch import Branch, on_log_axis, to_draw
from .._results.colours import AMBER, BLUE, CLEAR, GREEN, GREY, OF_STABILITY, PINK, RED, SERIES, SKY
from .._results.curve import Plane
from .._results.events import Fit, Point, SpecialPoint
from .._results.lifetime_picture import LifetimePicture, lifetime_picture
from .._results.overlays import Trace, named, trace
from .._results.picture import LOOKS, SIMULATED, Mark, Picture, picture
from .._results.reprs import with_error
from .._results.vertical import Vertical
from .._simulators.model import Floats
from . import _style as style
from ._key import MARKER, Entry, Key, line_entry
from ._labels import offsets
from ._lifetimes import TIPPING
from ._style import fill, plain, source
from ._words import nature, special_name, verdict

_OVERLAY_COLOURS = (GREY, AMBER, PINK, SKY)
_LIVE_KEYS = {
    "run": [line_entry("predictor", GREEN, "dotted"), line_entry("corrector", GREEN)],
    "simulator": [line_entry("simulator", GREEN)],
}
_OVERLAY_MARKERS = ("triangle", "inverted_triangle", "hex")


class DiagramView:
    """The diagram's figure, which can be redrawn in place with other data.

    Parameters
    ----------
    parameter, vertical
        The label of p, and what is drawn against it.
    live
        ``"run"`` if it is to show `draw_guides`, or ``"simulator"`` for `draw_path`.
    log_p, log_x
        Whether the axes are logarithmic.
    """

    def __init__(
        self,
        parameter: str,
        vertical: Vertical,
        height: int = 360,
        live: str = "",
        log_p: bool = False,
        log_x: bool = False,
    ) -> None:
        if vertical.record:  # the guides, the path and a curve's logarithmic axis all belong to x
            live, log_x = "", False
        self._vertical, self._live, self._logs = vertical, live, (log_p, log_x)
        self.figure = fig = style.blank(
            "diagram",
            height,
            "pan,box_zoom,wheel_zoom,reset,save",
            x_axis_label=plain(parameter),
            x_axis_type="log" if log_p else "linear",
            y_axis_type="log" if log_x else "linear",
            y_axis_label=plain(vertical.label),
        )
        fig.x_range.range_padding, fig.min_border_top = 0.06, 6
        self.points = source(
            "points",
            "p x p_se x_se p_text x_text nature stability status tau M sigma branch row label marker colour face",
        )
        self._lines = source("lines", "p x colour dash")
        self._bands = source("bands", "p x colour alpha")
        self._errors = source("errors", "p0 x0 p1 x1 colour")
        self._flags = source("flags", "p x")
        self.specials = source("special_points", "p x p_text kind text right down")
        self._curves = source("overlay_curves", "p x colour")
        self._marks = source("overlay_points", "p x low high colour marker")
        self._guides = source("guides", "p x colour dash")
        self._chosen, self._tipping = source("chosen", "p x"), source("tipping", "p x low high")
        self._span = source("span", "p x")
        self._path, self._head = source("path", "p x"), source("head", "p x")
        self._draw_glyphs(parameter, vertical.label)

    def _draw_glyphs(self, parameter: str, observable: str) -> None:
        fig = self.figure
        fig.scatter("p", "x", source=self._span, size=0, alpha=0)
        fig.multi_line("p", "x", source=self._curves, color="colour", line_width=2, alpha=0.75)
        fig.segment("p", "low", "p", "high", source=self._marks, color="colour")
        fig.scatter("p", "x", source=self._marks, marker="marker", color="colour", size=6, alpha=0.7)
        fig.patches("p", "x", source=self._bands, color="colour", fill_alpha="alpha", line_alpha=0)
        fig.multi_line("p", "x", source=self._lines, color="colour", line_dash="dash", line_width=1.3)
        fig.multi_line("p", "x", source=self._guides, color="colour", line_dash="dash", line_width=2)
        fig.segment("p0", "x0", "p1", "x1", source=self._errors, color="colour", line_width=1.5)
        self.dots = dots = fig.scatter("p", "x", source=self.points, **MARKER)
        fig.scatter("p", "x", source=self._flags, marker="x", color=RED, size=14, line_width=1.5)
        fig.segment("low", "x", "high", "x", source=self._tipping, color=TIPPING[1], line_width=2)
        fig.scatter("p", "x", source=self._tipping, marker=TIPPING[0], color=TIPPING[1], size=13)
        self.stars = stars = fig.scatter("p", "x", source=self.specials, marker="star", color=AMBER, size=15)
        fig.text(
            "p", "x", text="text", source=self.specials, x_offset="right", y_offset="down", name="ink",
            text_font_size="11px", text_align="center", text_baseline="middle",
        )  # fmt: skip
        fig.scatter("p", "x", source=self._chosen, size=19, fill_color=None, color=GREEN, line_width=2)
        if self._live == "simulator":
            fig.line("p", "x", source=self._path, color=GREEN, alpha=0.5)
            fig.scatter("p", "x", source=self._head, color=GREEN, size=10)
        numbers = [
            ("point", "@row, @label"),
            (parameter, "@p_text"),
            (observable, "@x_text"),
            ("stability", "@nature"),
            ("τ, M, σ", "@tau{%.4g}, @M, @sigma{%.3g}"),
            ("status", "@status"),
        ]
        fig.add_tools(_hover(dots, numbers), _hover(stars, [("kind", "@kind"), (parameter, "@p_text")]))
        self._key = Key(fig)
        style.lighten(fig)

    def draw(
        self,
        branches: Sequence[Branch],
        labels: Sequence[str] | None = None,
        traces: Sequence[Trace] = (),
        span: tuple[float, float] | None = None,
        colours: Sequence[str] = SERIES,
        lifetimes: LifetimePicture | None = None,
    ) -> None:
        """Show ``branches`` over ``traces``, with at least ``span`` of p in view.

        Each distinct one of the ``labels`` has one of the ``colours``; without labels, each kind of stability has.
        ``lifetimes`` say where a state tips within the time that it is watched.
        """
        tipping = lifetimes.tipping if lifetimes else []
        keyed = dict(zip(dict.fromkeys(labels or ()), cycle(colours)))
        rows: dict[Any, list[tuple[Any, ...]]] = {s: [] for s in (self.points, self._lines, self._errors, self._bands)}
        pictures = [picture(branch, self._vertical) for branch in branches]
        for b, (branch, drawn) in enumerate(zip(branches, pictures, strict=True)):
            label = labels[b] if labels else f"{branch.method} method"
            self._add(rows, drawn, b, label, keyed.get(label))
        for target, content in rows.items():
            fill(target, content)
        marks = [mark for drawn in pictures for mark in drawn.marks]
        fill(self._flags, [(mark.point.p, mark.x) for mark in marks if mark.flagged])
        self._draw_specials([star for drawn in pictures for star in drawn.stars])
        heights = self._vertical.values([x for *_, x in tipping]).tolist() if not self._vertical.record else []
        fill(self._tipping, [(p, x, p - se, p + se) for (p, se, _), x in zip(tipping, heights, strict=False)])
        self._ends = span or ()
        known = [
            *[x for x in self.points.data["x"] if math.isfinite(x)][:1],
            *(x for t in traces for x in t.x[np.isfinite(t.x)][:1].tolist()),
            float(self._logs[1]),
        ]
        fill(self._span, [(p, known[0]) for p in self._ends])
        others = self._draw_traces(traces) + _LIVE_KEYS.get(self._live, [])
        others += [Entry(lifetimes.tipping_label, *TIPPING)] if lifetimes and heights else []
        self._draw_key(branches, marks, keyed, others)

    def _add(self, rows: dict[Any, list[Any]], drawn: Picture, b: int, label: str, own: str | None) -> None:
        """Add the ``rows`` for the markers, error bars, lines and shades of branch ``b``."""
        for mark in drawn.marks:
            q, x, x_se, colour = mark.point, mark.x, mark.x_se, own or OF_STABILITY[mark.point.stability]
            look = mark.shape, colour, colour if mark.filled else CLEAR
            texts = with_error(q.p, q.p_se), with_error(x, x_se), nature(q), q.stability, verdict(q.status)
            rows[self.points].append((q.p, x, q.p_se, x_se, *texts, q.tau, q.M, q.sigma, b, q.index, label, *look))
            if mark.barred:
                rows[self._errors] += [
                    (q.p, x - x_se, q.p, x + x_se, colour),
                    (q.p - q.p_se, x, q.p + q.p_se, x, colour),
                ]
        for stability, line in drawn.strokes:
            rows[self._lines].append((*line.T.tolist(), own or OF_STABILITY[stability], LOOKS[stability].dash))
        rows[self._bands] += [(*outline.T.tolist(), own or BLUE, alpha) for alpha, outline in drawn.shades]

    def draw_guides(self, last: Point | None, fit: Fit | None) -> None:
        """Show the predictor from the ``last`` point, and the corrector line on which ``fit`` lies."""
        rows = []
        if fit is not None and not self._vertical.record:
            line = fit.center + np.outer([fit.u.min(), fit.u.max(), 0], fit.direction)
            p, x = line[:, 0].tolist(), self._vertical.values(line[:, 1:]).tolist()
            rows.append((p[:2], x[:2], GREEN, "solid"))
            if last is not None:
                rows.append(([last.p, p[2]], [self._x(last), x[2]], GREEN, "dotted"))
        fill(self._guides, rows)

    def draw_path(self, p: Floats, x: Floats) -> None:
        """Show where a plain simulation has been, and keep the span in view. ``x`` has a row for each ``p``."""
        if self._vertical.record:
            return
        up = self._vertical.values(x)
        self._path.data = {"p": np.array(p), "x": np.array(up)}
        fill(self._head, zip(p[-1:].tolist(), up[-1:].tolist(), strict=True))
        if len(up) and not len(self.points.data["p"]):
            fill(self._span, [(end, float(up[0])) for end in self._ends])

    def ring(self, branch: int | None, index: int = 0) -> None:
        """Draw a ring round each marker of point ``index`` of one ``branch``, or round none."""
        data = self.points.data
        rows = (
            np.flatnonzero(np.equal(data["branch"], branch) & np.equal(data["row"], index))
            if branch is not None
            else ()
        )
        fill(self._chosen, [(float(data["p"][row]), float(data["x"][row])) for row in map(int, rows)])

    def _x(self, point: Any) -> float:
        return float(self._vertical.values([point.x])[0])

    def _seen(self, p: Any, x: Any) -> Any:
        """Return spots in proportion to where they appear."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.array([np.log(v) if log else v for v, log in zip((p, x), self._logs, strict=True)], dtype=float)

    def _draw_specials(self, stars: Sequence[tuple[SpecialPoint, float]]) -> None:
        """Star them all, and name those that have room."""
        specials = [special for special, _ in stars]
        names, spots = [special_name(s.kind) for s in specials], [(s.p, x) for s, x in stars]
        drawn = [self._seen(p, x).T for p, x in zip(self._lines.data["p"], self._lines.data["x"], strict=True)]
        others = [np.empty((0, 2)), *drawn, *((line[1:] + line[:-1]) / 2 for line in drawn)]
        ways = offsets(self._seen(*np.reshape(spots, (-1, 2)).T).T, names, np.vstack(others))
        rows = [
            (*spot, with_error(s.p, s.p_se), name, *((name, way[0], -way[1]) if way else ("", 0, 0)))
            for s, spot, name, way in zip(specials, spots, names, ways, strict=True)
        ]
        fill(self.specials, rows)

    def _draw_traces(self, traces: Sequence[Trace]) -> list[Entry]:
        """Draw the overlays, and return their entries for the legend."""
        curves, marks, entries = [], [], []
        for i, t in enumerate(traces):
            colour = _OVERLAY_COLOURS[i % len(_OVERLAY_COLOURS)]
            marker = _OVERLAY_MARKERS[i % len(_OVERLAY_MARKERS)]
            if t.joined:
                curves.append((t.p.tolist(), t.x.tolist(), colour))
                entries.append(line_entry(t.label, colour))
            else:
                columns = np.column_stack([t.p, t.x, t.x - t.x_se, t.x + t.x_se]).tolist()
                marks += [(*row, colour, marker) for row in columns]
                entries.append(Entry(t.label, marker, colour, colour))
        fill(self._curves, curves)
        fill(self._marks, marks)
        return entries

    def _draw_key(
        self, branches: Sequence[Branch], marks: Sequence[Mark], colours: Mapping[str, str], others: list[Entry]
    ) -> None:
        entries = [line_entry(*pair) for pair in colours.items()]
        kinds = {b.kind for b in branches if isinstance(b, Plane) and not self._vertical.record}
        present, followed = {mark.point.stability for mark in marks}, " or ".join(sorted(map(special_name, kinds)))
        usual = GREY if colours else BLUE
        for stability in filter(present.__contains__, LOOKS):
            (shape, filled, dash), colour = LOOKS[stability], GREY if colours else OF_STABILITY[stability]
            name = stability if not kinds else followed if stability == "stable" else f"other modes {stability}"
            entries.append(Entry(name, shape, colour, colour if filled else CLEAR, colour, dash))
        if len(self._bands.data["p"]):
            entries.append(Entry("±2 standard errors" if kinds else "oscillation", "square", CLEAR, f"{usual}40"))
        if any(mark.shape == SIMULATED for mark in marks):
            entries.append(Entry("plain simulation", SIMULATED, usual, usual))
        if any(mark.flagged for mark in marks):
            entries.append(Entry("flagged", "x", RED, RED))
        self._key.draw(entries + others)


def _hover(renderer: Any, tooltips: list[tuple[str, str]]) -> HoverTool:
    fields = ("tau", "sigma")
    formatters: Any = {f"@{name}": "printf" for name in fields}
    return HoverTool(renderers=[renderer], tooltips=tooltips, formatters=formatters, visible=False, limit=1)


def diagram(
    *results: Any,
    overlays: Any = None,
    labels: Sequence[str] | None = None,
    component: Any = 0,
    title: str = "",
    height: int = 360,
    horizon: float | None = None,
) -> Any:
    """Draw a bifurcation diagram, with bars of one standard error.

    Stable points are filled circles on a solid line, unstable ones open squares on a dashed line, and
    undetermined ones open diamonds. A point whose status is not ``"ok"`` is crossed out in red. A curve in
    two parameters is drawn in their plane, with a band of two standard errors. An oscillation is drawn as its
    least and its greatest value.

    Parameters
    ----------
    *results
        Diagrams, runs or branches. The first gives the labels of the axes.
    overlays
        A dictionary from label to overlay, or a single overlay. A function of p, or a pair ``(p, x)`` of
        arrays, is drawn as a line. A DataFrame is drawn as markers, from its columns ``p``, ``x`` and ``x_se``,
        or else from its first two numeric ones.
    labels
        A name for each branch.
    component
        What is on the vertical axis: the number or label of a component of x, the name of a recorded quantity,
        ``"norm"``, or a function of x.
    title, height
        The height is in pixels.
    horizon
        The time for which the system will be watched. If a diagram has lifetimes, it is marked where a state tips
        within that time. `lifetimes` draws the lifetimes themselves.

    Returns
    -------
    bokeh.plotting.figure

    Examples
    --------
    >>> branch = scl.Continuation(models.Ising(32), (1.6, 0.98), (1.6, 1.7), seed=1).run(progress=False)
    >>> figure = plots.diagram(branch, labels=["32 × 32"])
    """
    branches, labels, vertical = to_draw(results, labels, component)
    if not labels and len(branches) > 1:
        labels = [f"branch {b + 1}" for b in range(len(branches))]
    log_p = on_log_axis(branches)
    ps = [math.log(q.p) if log_p else q.p for branch in branches for q in branch] or [0.0, 1.0]
    low, high = min(ps) - 0.03 * (max(ps) - min(ps)), max(ps) + 0.03 * (max(ps) - min(ps))
    span = (math.exp(low), math.exp(high)) if log_p else (low, high)
    log_x = all(isinstance(branch, Plane) and branch.log_q for branch in branches)
    view = DiagramView(branches[0].parameter, vertical, height, log_p=log_p, log_x=log_x)
    traces = [trace(*item, span, vertical, log_p) for item in named(overlays).items()]
    view.draw(branches, labels if any(labels) else None, traces, lifetimes=lifetime_picture(results, horizon))
    view.figure.title.text = plain(title)
    return view.figure
