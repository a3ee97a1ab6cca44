"""Small charts of τ, M, σ, θ, Δ and the growth rates along a branch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from bokeh.layouts import row
from bokeh.models import BasicTicker, CustomJSTicker, HoverTool

from .._engine.journal import Intervention
from .._methods.advice import SYMBOLS
from .._methods.table import METHODS
from .._results.branch import as_branch
from .._results.colours import BLUE, GREEN, GREY, PURPLE, VERMILION
from .._results.events import Point
from .._results.reprs import with_error
from . import _style as style
from ._style import fill, source

_FASTER = 10  # than the leading mode ever is
_TITLES = {"tau": "time τ", "M": "replicas M", "sigma": "spread σ", "theta": "slope |θ|", "delta": "scatter Δ"}


class StripView:
    """Six charts against the index of the point, which can be redrawn in place."""

    def __init__(self, height: int = 120) -> None:
        self._values = source("settings", "row " + " ".join(SYMBOLS))
        self._rates = source("growth_rates", "row rate text marker colour")
        self._marks = source("interventions", "row text")
        self._bands = {name: source(f"{name}_band", "left right low high") for name in SYMBOLS}
        self.figures = [self._chart(name, height) for name in SYMBOLS] + [self._spectrum(height)]
        for figure in self.figures[1:]:
            figure.x_range = self.figures[0].x_range

    def _spectrum(self, height: int) -> Any:
        fig = _small("growth", height, title="growth rates")
        fig.yaxis.ticker.desired_num_ticks = 3
        fig.hspan(y=[0], color=GREY)
        dots = fig.scatter("row", "rate", source=self._rates, marker="marker", color="colour", size=4)
        fig.add_tools(HoverTool(renderers=[dots], tooltips=[("point", "@row"), ("rate", "@text")], limit=3))
        style.lighten(fig)
        return fig

    def _chart(self, name: str, height: int) -> Any:
        fig = _small(name, height, y_axis_type="log")
        fig.yaxis.ticker = CustomJSTicker(major_code=style.asset("log_ticks.js"))
        fig.quad("left", "right", "high", "low", source=self._bands[name], color=GREEN, alpha=0.16)
        marks = fig.vspan(x="row", source=self._marks, color=PURPLE, line_width=2, alpha=0.8)
        fig.line("row", name, source=self._values, color=BLUE)
        dots = fig.scatter("row", name, source=self._values, color=BLUE, size=3.5)
        numbers = [("point", "@row"), ("value", f"@{name}{{%.4g}}")]
        fig.add_tools(
            HoverTool(renderers=[dots], tooltips=numbers, formatters={f"@{name}": "printf"}, mode="vline", limit=1),
            HoverTool(renderers=[marks], tooltips=[("by hand", "@text")]),
        )
        style.lighten(fig)
        return fig

    @property
    def empty(self) -> dict[str, bool]:
        """Which of the charts that a method may have no values for have none."""
        own = {name: not np.isfinite(self._values.data[name]).any() for name in ("theta", "delta")}
        return own | {"growth": not len(self._rates.data["row"])}

    def draw(self, result: Any) -> None:
        """Show the settings of a branch. A run also has target bands, and a mark before each intervention."""
        branch = as_branch(result)
        is_run, count, method = result is not branch, len(branch), METHODS[branch.method]
        settings, scale, nodes = result._driver.inner() if is_run and count else (None, None, ())
        values, titles = [[getattr(q, name) for name in SYMBOLS] for q in branch], _TITLES
        if scale is not None and method.charts:  # it aims at other quantities than θ and Δ, so those are shown
            values = [[*row[:3], *method.readings(node.point, scale)] for row, node in zip(values, nodes, strict=False)]
            titles = {**_TITLES, **method.charts}
        fill(self._values, [(i, *map(_loggable, row)) for i, row in enumerate(values)])
        fill(self._marks, [(at - 0.5, text) for at, text in _marks(result.interventions)] if nodes else [])
        fill(self._rates, _rates(branch.points))
        bands = method.bands(settings, scale) if settings and scale is not None else {}
        for figure, (name, band) in zip(self.figures, self._bands.items(), strict=False):
            fill(band, [(-1, max(count, 4), *bands[name])] if name in bands else [])
            figure.title.text = titles[name]


def _small(name: str, height: int, **options: Any) -> Any:
    fig = style.blank(f"{name}_strip", height, **options)
    fig.title.text_font_size = "11px"
    fig.xaxis.ticker = BasicTicker(desired_num_ticks=3, min_interval=1)
    fig.yaxis.formatter = style.short_ticks(3)
    fig.y_range.range_padding = 0.25
    fig.xgrid.visible = False
    return fig


def _rates(points: Sequence[Point]) -> list[tuple[Any, ...]]:
    """Return a row for each real growth rate and each complex pair, but for modes that die out far too fast."""
    leading = [abs(rate.real) for point in points for rate in point.growth_rates[:1] if math.isfinite(rate.real)]
    lowest, rows = -_FASTER * max(leading, default=0), []
    for point in points:
        for k, (rate, se) in enumerate(zip(point.growth_rates.tolist(), point.growth_rates_se.tolist(), strict=True)):
            if rate.real >= lowest and rate.imag >= 0:
                text = with_error(rate.real, se) + f", turning at {rate.imag:.3g}" * bool(rate.imag)
                look = "triangle" if rate.imag else "circle", VERMILION if k < point.n_unstable else BLUE
                rows.append((point.index, rate.real, text, *look))
    return rows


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
    if intervention.refine:
        return f"refined special point {intervention.refine[0]}"
    if intervention.rewind is not None:
        return f"rewound {intervention.rewind}" if intervention.rewind else "tried again"
    return ", ".join(
        f"{SYMBOLS.get(name, name)} = {f'{value:.4g}' if isinstance(value, float) else value}"
        for name, value in intervention.changes.items()
    )


def settings(result: Any, *, height: int = 140) -> Any:
    """Chart τ, M, σ, two gauges of the fit and the growth rates against the index of the point.

    Parameters
    ----------
    result
        A branch, or a run. A run adds its target bands in green, and a purple mark for each intervention.
    height
        In pixels.

    Returns
    -------
    bokeh.models.Row

    Examples
    --------
    >>> branch = scl.Continuation(models.Ising(32), (1.6, 0.98), (1.6, 1.7), seed=1).run(progress=False)
    >>> charts = plots.settings(branch)
    """
    view = StripView(height)
    view.draw(result)
    return row(view.figures, sizing_mode="stretch_width")
