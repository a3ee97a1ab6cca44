"""Small charts of τ, M, σ, θ and Δ along a branch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from bokeh.layouts import row
from bokeh.models import BasicTicker, CustomJSTicker, HoverTool

from .._engine.events import Point
from .._engine.journal import Intervention
from .._engine.paper import DEFAULT_TOL
from .._engine.rounds import NOISY_TOL
from .._results.branch import as_branch
from .._results.colours import BLUE, GREEN, PURPLE
from . import _style as style
from ._style import fill, source

SYMBOLS = {"tau": "τ", "M": "M", "sigma": "σ", "theta": "|θ|", "delta": "Δ"}
_STEERED = {"theta": "|ln μ|", "delta": "error"}


class StripView:
    """Five charts against the index of the point, which can be redrawn in place."""

    def __init__(self, height: int = 120) -> None:
        self._values = source("settings", "row " + " ".join(SYMBOLS))
        self._steered = source("steered", "row theta delta")
        self._marks = source("interventions", "row text")
        self._bands = {name: source(f"{name}_band", "left right low high") for name in SYMBOLS}
        self.figures = [self._chart(name, height) for name in SYMBOLS]
        for figure in self.figures[1:]:
            figure.x_range = self.figures[0].x_range

    def _chart(self, name: str, height: int) -> Any:
        fig = style.blank(f"{name}_strip", height, title=SYMBOLS[name], y_axis_type="log")
        fig.title.text_font_size = "11px"
        fig.xaxis.ticker = BasicTicker(desired_num_ticks=3, min_interval=1)
        fig.yaxis.ticker = CustomJSTicker(major_code=style.asset("log_ticks.js"))
        fig.yaxis.formatter = style.short_ticks(3)
        fig.y_range.range_padding = 0.25
        fig.xgrid.visible = False
        fig.quad("left", "right", "high", "low", source=self._bands[name], color=GREEN, alpha=0.16)
        marks = fig.vspan(x="row", source=self._marks, color=PURPLE, line_width=2, alpha=0.8)
        if name in _STEERED:
            fig.scatter("row", name, source=self._steered, marker="triangle", color=GREEN, size=5)
        fig.line("row", name, source=self._values, color=BLUE)
        dots = fig.scatter("row", name, source=self._values, color=BLUE, size=3.5)
        numbers = [("point", "@row"), (SYMBOLS[name], f"@{name}{{%.4g}}")]
        fig.add_tools(
            HoverTool(renderers=[dots], tooltips=numbers, formatters={f"@{name}": "printf"}, mode="vline", limit=1),
            HoverTool(renderers=[marks], tooltips=[("by hand", "@text")]),
        )
        style.lighten(fig)
        return fig

    def draw(self, result: Any) -> None:
        """Show the settings of a branch. A run also has target bands, and a mark before each intervention."""
        branch = as_branch(result)
        is_run, count = result is not branch, len(branch)
        fill(self._values, [(q.index, *(_loggable(getattr(q, name)) for name in SYMBOLS)) for q in branch])
        fill(self._marks, [(at - 0.5, text) for at, text in _marks(result.interventions)] if is_run and count else [])
        bands = target_bands(result) if is_run and count else {}
        for name, band in self._bands.items():
            fill(band, [(-1, max(count, 4), *bands[name])] if name in bands else [])
        # The settled method steers other quantities than θ and Δ, so those are drawn with the bands.
        settled = is_run and branch.method == "settled"
        fill(self._steered, [(q.index, *_steered(q, result.scale)) for q in branch] if settled else [])
        for figure, (name, symbol) in zip(self.figures, SYMBOLS.items(), strict=True):
            figure.title.text = f"{symbol}, and ▵ {_STEERED[name]}" if settled and name in _STEERED else symbol


def _steered(point: Point, scale: tuple[float, Any]) -> tuple[float, float]:
    """Return |ln μ|, and the standard error across the branch in the units of ``tol``."""
    x_scale = np.ravel(scale[1])
    error = math.hypot(point.p_se / scale[0], *(np.ravel(point.x_se) / x_scale)) * float(x_scale[0])
    return _loggable(math.log(_loggable(point.multiplier))), _loggable(error)


def _marks(interventions: Sequence[Intervention]) -> list[tuple[int, str]]:
    """Say what was done before each point. What was done at a point since dropped moves back with the rewind."""
    marks: list[tuple[int, str]] = []
    for entry in interventions:
        at = entry.point - (entry.rewind or 0)
        marks = [*((min(old, at), text) for old, text in marks), (at, _described(entry))]
    return [(at, "; ".join(text for _, text in group)[-200:]) for at, group in groupby(marks, lambda mark: mark[0])]


def _loggable(value: float) -> float:
    return abs(value) if math.isfinite(value) and value != 0 else math.nan


def _described(intervention: Intervention) -> str:
    """Say in a few words what was done by hand."""
    if intervention.rewind is not None:
        return f"rewound {intervention.rewind}" if intervention.rewind else "tried again"
    return ", ".join(
        f"{SYMBOLS.get(name, name)} = {f'{value:.4g}' if isinstance(value, float) else value}"
        for name, value in intervention.changes.items()
    )


def target_bands(run: Any) -> dict[str, tuple[float, float]]:
    """Return the intervals that suit θ and Δ; or, under the settled method, |ln μ| and the standard error."""
    settings = run.settings
    paper = settings.method == "paper"
    usual = np.multiply(DEFAULT_TOL if paper else NOISY_TOL, run.scale[1])
    tol = float(np.ravel(usual if settings.tol is None else settings.tol)[0])
    if paper:
        return {"theta": (0.8 * settings.theta_target, 1.2 * settings.theta_target), "delta": (tol / 2, tol)}
    return {"theta": (0.4, 2.5), "delta": (tol / 10, tol)}


def settings(result: Any, *, height: int = 140) -> Any:
    """Chart τ, M, σ, |θ| and Δ against the index of the point.

    Parameters
    ----------
    result
        A branch, or a run. A run adds its target bands in green, and a purple mark for each intervention.
    height
        In pixels.

    Returns
    -------
    bokeh.models.Row
    """
    view = StripView(height)
    view.draw(result)
    return row(view.figures, sizing_mode="stretch_width")
