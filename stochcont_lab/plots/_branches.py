"""The bifurcation diagram."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain, cycle, groupby, pairwise
from typing import Any

import numpy as np
from bokeh.models import HoverTool

from .._results.branch import Branch, on_log_axis, to_draw
from .._results.colours import AMBER, BLUE, CLEAR, GREEN, GREY, PINK, RED, SERIES, SKY
from .._results.curve import Plane
from .._results.envelope import lines
from .._results.events import Fit, Point, SpecialPoint
from .._results.overlays import Trace, named, trace
from .._results.reprs import with_error
from .._results.vertical import Vertical
from .._simulators.model import Floats
from . import _style as style
from ._key import MARKER, Entry, Key, line_entry
from ._labels import offsets
from ._style import STABILITY, fill, plain, source
from ._words import nature, special_name, verdict

_BAND, _SWEPT = 0.25, 0.08  # opacities
_SIMULATED = "triangle"  # marks an oscillation that only plain simulation has shown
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
        self._specials = source("special_points", "p x p_text kind text right down")
        self._curves = source("overlay_curves", "p x colour")
        self._marks = source("overlay_points", "p x low high colour marker")
        self._guides = source("guides", "p x colour dash")
        self._chosen = source("chosen", "p x")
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
        stars = fig.scatter("p", "x", source=self._specials, marker="star", color=AMBER, size=15)
        fig.text(
            "p", "x", text="text", source=self._specials, x_offset="right", y_offset="down", name="ink",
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
    ) -> None:
        """Show ``branches`` over ``traces``, with at least ``span`` of p in view.

        With ``labels`` each branch has one of the ``colours``; without, each kind of stability has.
        """
        keyed = list(zip(labels or (), cycle(colours)))
        rows: dict[Any, list[tuple[Any, ...]]] = {s: [] for s in (self.points, self._lines, self._errors, self._bands)}
        edges = [lines(branch, self._vertical) for branch in branches]
        for b, branch in enumerate(branches):
            label, own = keyed[b] if keyed else (f"{branch.method} method", None)
            rows[self._bands] += [(*outline, own or BLUE, alpha) for *outline, alpha in self._shades(edges[b])]
            for edge in edges[b]:
                self._add_line(rows, edge, b, label, own)
        for target, content in rows.items():
            fill(target, content)
        points = [q for edge in chain(*edges) for q in edge]
        fill(self._flags, [(q.p, self._x(q)) for q in points if q.status != "ok"])
        self._draw_specials([s for edge in chain(*edges) for s in edge.specials])
        self._ends = span or ()
        known = [
            *[x for x in self.points.data["x"] if math.isfinite(x)][:1],
            *(x for t in traces for x in t.x[np.isfinite(t.x)][:1].tolist()),
            float(self._logs[1]),
        ]
        fill(self._span, [(p, known[0]) for p in self._ends])
        drawn = list(chain(*edges)) if self._vertical.record else branches
        self._draw_key(drawn, keyed, self._draw_traces(traces) + _LIVE_KEYS.get(self._live, []))

    def _add_line(self, rows: dict[Any, list[Any]], line: Branch, b: int, label: str, own: str | None) -> None:
        """Add the ``rows`` for the markers, error bars and stretches of one line of branch ``b``."""
        xs = [q.x for q in line]
        values, values_se = self._vertical.values(xs), self._vertical.errors(xs, [q.x_se for q in line])
        for q, x, x_se in zip(line, values.tolist(), values_se.tolist(), strict=True):
            marker, _, colour = _look(q.stability, own)
            look = (_SIMULATED if _simulated(q) else marker), colour, colour if q.stability == "stable" else CLEAR
            texts = with_error(q.p, q.p_se), with_error(x, x_se), nature(q), q.stability, verdict(q.status)
            rows[self.points].append((q.p, x, q.p_se, x_se, *texts, q.tau, q.M, q.sigma, b, q.index, label, *look))
            if math.isfinite(x_se + q.p_se) and not isinstance(line, Plane):
                rows[self._errors] += [
                    (q.p, x - x_se, q.p, x + x_se, colour),
                    (q.p - q.p_se, x, q.p + q.p_se, x, colour),
                ]
        for stability, stretch in _stretches(line):
            _, dash, colour = _look(stability, own)
            rows[self._lines].append((*self._outline(stretch), colour, dash))

    def _shades(self, edges: list[Branch]) -> Iterator[tuple[list[float], list[float], float]]:
        """Yield the outline and opacity of a curve's error band, or of what an oscillation sweeps."""
        if isinstance(plane := edges[0], Plane) and plane:
            near, far = plane.band()
            p, q = np.concatenate([near, far[::-1]]).T.tolist()
            yield p, q, _BAND
        for upper, lower in zip(edges[::2], edges[1::2], strict=False):
            for _, stretch in _stretches(upper):
                below = {q.index: q for q in lower}
                back = [below[q.index] for q in reversed(stretch) if q is not upper.origin]
                yield *self._outline([*stretch, *back]), _SWEPT

    def _outline(self, points: Sequence[Any]) -> tuple[list[float], list[float]]:
        return [q.p for q in points], self._vertical.values([q.x for q in points]).tolist()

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

    def _draw_specials(self, specials: Sequence[SpecialPoint]) -> None:
        """Star them all, and name those that have room."""
        names, spots = [special_name(s.kind) for s in specials], [(s.p, self._x(s)) for s in specials]
        drawn = [self._seen(p, x).T for p, x in zip(self._lines.data["p"], self._lines.data["x"], strict=True)]
        others = [np.empty((0, 2)), *drawn, *((line[1:] + line[:-1]) / 2 for line in drawn)]
        ways = offsets(self._seen(*np.reshape(spots, (-1, 2)).T).T, names, np.vstack(others))
        rows = [
            (*spot, with_error(s.p, s.p_se), name, *((name, way[0], -way[1]) if way else ("", 0, 0)))
            for s, spot, name, way in zip(specials, spots, names, ways, strict=True)
        ]
        fill(self._specials, rows)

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

    def _draw_key(self, branches: Sequence[Branch], labels: Sequence[tuple[str, str]], overlays: list[Entry]) -> None:
        entries = [line_entry(*pair) for pair in labels]
        points, kinds = [q for b in branches for q in b], {b.kind for b in branches if isinstance(b, Plane)}
        present, followed = {q.stability for q in points}, " or ".join(sorted(map(special_name, kinds)))
        usual = GREY if labels else BLUE
        for stability in filter(present.__contains__, STABILITY):
            marker, dash, colour = _look(stability, GREY if labels else None)
            name = stability if not kinds else followed if stability == "stable" else f"other modes {stability}"
            entries.append(Entry(name, marker, colour, colour if stability == "stable" else CLEAR, colour, dash))
        if (kinds and points) or (any(q.cycle for q in points) and not self._vertical.record):
            entries.append(Entry("±2 standard errors" if kinds else "oscillation", "square", CLEAR, f"{usual}40"))
        if any(map(_simulated, points)):
            entries.append(Entry("plain simulation", _SIMULATED, usual, usual))
        if any(q.status != "ok" for q in points):
            entries.append(Entry("flagged", "x", RED, RED))
        self._key.draw(entries + overlays)


def _simulated(point: Point) -> bool:
    return point.cycle is not None and point.cycle.source == "simulation"


def _look(stability: str, colour: str | None) -> tuple[str, str, str]:
    marker, dash, usual = STABILITY[stability]
    return marker, dash, colour or usual


def _stretches(branch: Branch) -> Iterator[tuple[str, list[Any]]]:
    """Cut a branch, from its origin on, into lines of one stability. A step between unlike points is undetermined."""

    def stability(step: tuple[Any, Any]) -> str:
        return (
            step[1].stability if step[0] is branch.origin or step[0].stability == step[1].stability else "undetermined"
        )

    for kind, group in groupby(pairwise(filter(None, (branch.origin, *branch.points))), stability):
        steps = list(group)
        yield kind, [steps[0][0], *(end for _, end in steps)]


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
    view.draw(branches, labels, [trace(*item, span, vertical, log_p) for item in named(overlays).items()])
    view.figure.title.text = plain(title)
    return view.figure
