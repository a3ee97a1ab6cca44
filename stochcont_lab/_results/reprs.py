"""How fits, branches and runs look in a notebook: plain escaped HTML, with no scripts and no Bokeh."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from . import svg
from .branch import Branch, on_log_axis, to_draw
from .colours import BLUE, GREY, OF_STABILITY
from .cost import calls_in_words
from .curve import NAMES, Curve, CurvePoint
from .events import Fit, Point
from .picture import picture

_END_ROWS = 5  # of a long branch, from each end
_SKETCH_POINTS = 200
_WIDTH, _HEIGHT, _MARGIN = 190, 120, 7


def with_error(value: float, error: float) -> str:
    """Write a number to the second digit of its error, or to six digits if it has none."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}" + f" ± {error}" * (error != 0)
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(digits, 12)}g}".rstrip(".") + f" ± {error:.2g}"


def fit_html(fit: Fit) -> str:
    """Return a sketch of the cloud beside its numbers."""
    ends = np.array([fit.u.min(), fit.u.max()])
    line = fit.theta * (ends - fit.root) if math.isfinite(fit.root) else np.full(2, fit.g.mean())
    across, up = _pixels([*ends, *fit.u], [*line, *fit.g, 0.0])
    shapes = [
        f'<path d="M0 {up[-1]}H{_WIDTH}" stroke="{GREY}" stroke-width="0.6"/>',
        f'<path d="M{across[0]} {up[0]}L{across[1]} {up[1]}" stroke="{BLUE}"/>',
        *(
            svg.marker(a, b, "circle", BLUE, True)
            for a, b in list(zip(across[2:], up[2:-1], strict=True))[:_SKETCH_POINTS]
        ),
    ]
    facts = [
        ("slope θ", f"{fit.theta:.3g}"),
        ("root", f"{fit.root:.3g}"),
        ("scatter Δ", f"{fit.delta:.3g}"),
        ("settings", f"τ = {fit.tau:.4g}, M = {fit.M}, σ = {fit.sigma:.3g}, n_fit = {len(fit.u)}"),
    ]
    return _card("Fit", _sketch(shapes, "G̃ against u"), facts)


def branch_html(branch: Branch) -> str:
    """Return a sketch and a summary of the branch, and its first and last points."""
    second = [branch.second] if isinstance(branch, Curve) else []
    header = [
        "",
        *second,
        branch.parameter,
        *branch.observables,
        *(records := branch.record_names),
        "stability",
        "τ",
        "M",
        "status",
    ]
    rows = [_row(point, records) for point in branch]
    if len(rows) > 2 * _END_ROWS + 1:
        rows[_END_ROWS:-_END_ROWS] = [["⋮"] * len(header)]
    lines = [_cells("th", header), *(_cells("td", row) for row in rows)]
    table = f"<table>{''.join(lines)}</table>" if rows else ""
    return _card(_heading("Branch", branch), _branch_sketch(branch), _summary(branch), table)


def run_html(run: Any) -> str:
    """Return the model, the settings in force and the state of a `Continuation`, which lies above this layer."""
    settings, now, branch = run.settings, run.current, run.branch
    knobs = [
        f"{symbol} = {getattr(now, name):.4g}" + " (auto)" * (name in settings.adapt)
        for name, symbol in (("tau", "τ"), ("M", "M"), ("sigma", "σ"), ("ds", "ds"))
    ]
    facts = [
        ("model", repr(run.model)[:200]),
        ("bounds", f"{run.model.parameter} from {settings.bounds[0]:.6g} to {settings.bounds[1]:.6g}"),
        ("settings", ", ".join([*knobs, f"n_fit = {settings.n_fit}", f"lifting = {settings.lifting}"])),
        ("cost", calls_in_words(run.cost, settings.budget)),
        *_summary(branch),
    ]
    return _card(_heading("Continuation", branch), _branch_sketch(branch), facts)


def diagram_html(diagram: Any) -> str:
    """Return a sketch of a `Diagram`, its special points, what it could not do, and a row for each branch."""
    branches, overview = diagram.branches.values(), diagram.overview.drop(columns="advice")
    facts = [(s.kind, _place(b, s)) for b in branches for s in b.specials]
    lines = [_cells("th", overview.columns), *(_cells("td", map(str, row)) for row in overview.to_numpy())]
    sketch = _branch_sketch(*drawn) if (drawn := [branch for _, branch in diagram._drawn()]) else ""
    return _card("Diagram", sketch, facts + [("note", n) for n in diagram.notes], f"<table>{''.join(lines)}</table>")


def lifetimes_html(lifetimes: Any) -> str:
    """Return the table of `Lifetimes`, where two states coexist, and what is wrong with those that are flagged."""
    name, frame = lifetimes.model.parameter, lifetimes.to_frame()
    facts = [("coexistence", f"{name} = {with_error(p, se)}") for p, se in lifetimes.coexistence.to_numpy().tolist()]
    facts += [("cost", calls_in_words(lifetimes.cost, lifetimes.budget)), *(("note", n) for n in lifetimes.notes)]
    rows = ([f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in frame.to_numpy(object))
    lines = [_cells("th", frame.columns), *(_cells("td", row) for row in rows)]
    return _card("Lifetimes", "", facts, f"<table>{''.join(lines)}</table>")


def _heading(name: str, branch: Branch) -> str:
    if isinstance(branch, Curve):
        return f"Curve of a {NAMES[branch.kind]}, in {branch.parameter} and {branch.second}"
    return f"{name}, by the {branch.method} method"


def _place(branch: Branch, special: Any) -> str:
    second = f", {branch.second} = {with_error(special.q, special.q_se)}" if isinstance(branch, Curve) else ""
    return f"{branch.parameter} = {with_error(special.p, special.p_se)}{second}"


def _summary(branch: Branch) -> list[tuple[str, str]]:
    def tally(words: Iterable[str]) -> str:
        return ", ".join(f"{count} {word}" for word, count in Counter(words).items())

    facts = [
        ("points", tally(point.stability for point in branch) or "none yet"),
        ("flagged", tally(point.status for point in branch if point.status != "ok")),
        *((s.kind, _place(branch, s)) for s in branch.specials),
        ("stopped", str(branch.stop_reason or "")),
    ]
    return [(name, text) for name, text in facts if text]


def _row(point: Point, records: Sequence[str]) -> list[str]:
    xs = map(with_error, np.ravel(point.x), np.ravel(point.x_se))
    recorded = (with_error(point.recorded[n], point.recorded_se[n]) if n in point.recorded else "" for n in records)
    made = [point.stability, f"{point.tau:.4g}", str(point.M), point.status]
    second = [with_error(point.q, point.q_se)] if isinstance(point, CurvePoint) else []
    return [str(point.index), *second, with_error(point.p, point.p_se), *xs, *recorded, *made]


def _branch_sketch(branch: Branch, *others: Branch) -> str:
    curves = isinstance(branch, Curve)
    (branch, *rest), _, vertical = to_draw(
        [branch, *(one for one in others if isinstance(one, Curve) == curves)], None, 0
    )
    marks = [mark for one in (branch, *rest) for mark in picture(one, vertical).marks]
    if not (marks := marks[:: 1 + len(marks) // _SKETCH_POINTS]):
        return ""
    log_p = on_log_axis([branch, *rest])
    across, up = _pixels([np.log(m.point.p) if log_p else m.point.p for m in marks], [m.x for m in marks])
    shapes = (
        svg.marker(a, b, m.shape, OF_STABILITY[m.point.stability], m.filled) + svg.flag(a, b) * m.flagged
        for a, b, m in zip(across, up, marks, strict=True)
    )
    return _sketch(shapes, f"{branch.observables[0]} against {branch.parameter}")


def _pixels(across: Sequence[float], up: Sequence[float]) -> tuple[list[float], list[float]]:
    def spread(values: Sequence[float], first: float, last: float) -> list[float]:
        return np.interp(values, [min(values), max(values)], [first, last]).round(1).tolist()

    return spread(across, _MARGIN, _WIDTH - _MARGIN), spread(up, _HEIGHT - _MARGIN, _MARGIN)


def _sketch(shapes: Iterable[str], title: str) -> str:
    frame = f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="none" stroke="{GREY}" stroke-opacity="0.5"/>'
    return f'<svg width="{_WIDTH}" height="{_HEIGHT}"><title>{escape(title)}</title>{frame}{"".join(shapes)}</svg>'


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"


def _card(heading: str, sketch: str, facts: Iterable[tuple[str, str]], below: str = "") -> str:
    lines = "".join(
        f'<div><span style="opacity:0.7">{escape(name)}:</span> {escape(text)}</div>' for name, text in facts
    )
    # The class keeps MathJax off labels that hold dollar signs.
    return (
        '<div class="mathjax_ignore"><div style="display:flex;flex-wrap:wrap;gap:4px 16px;margin-bottom:6px">'
        f'{sketch}<div style="flex:1 1 240px"><b>{escape(heading)}</b>{lines}</div></div>{below}</div>'
    )
