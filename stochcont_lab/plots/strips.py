"""Small charts of τ, M, σ, θ and Δ along a branch."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bokeh.layouts import row
from bokeh.models import BasicTicker, CustomJSTickFormatter, HoverTool

from ..engine.branch import Branch
from . import style
from .branches import as_branch
from .style import fill, source

SYMBOLS = {"tau": "τ", "M": "M", "sigma": "σ", "theta": "|θ|", "delta": "Δ"}
Bands = Mapping[str, tuple[float, float]]


class StripView:
    """Five charts against the index of the point, which can be redrawn in place."""

    def __init__(self, height: int = 120) -> None:
        self._values = source("settings", "row " + " ".join(SYMBOLS))
        self._marks = source("interventions", "row text")
        self._bands = {name: source(f"{name}_band", "left right low high") for name in SYMBOLS}
        self.figures = [self._chart(name, height) for name in SYMBOLS]

    def _chart(self, name: str, height: int) -> Any:
        fig = style.blank(f"{name}_strip", height, title=SYMBOLS[name], y_axis_type="log")
        fig.title.text_font_size = "11px"
        fig.xaxis.ticker = BasicTicker(desired_num_ticks=3, min_interval=1)
        fig.yaxis.ticker.desired_num_ticks = 3
        fig.yaxis.formatter = CustomJSTickFormatter(
            code="const t = Number(tick.toPrecision(3));"
            "return t < 1e-3 || t >= 1e5 ? t.toExponential() : String(t)"
        )
        fig.y_range.range_padding = 0.25
        fig.xgrid.visible = False
        fig.quad("left", "right", "high", "low", source=self._bands[name], color=style.GREEN, alpha=0.16)
        marks = fig.vspan(x="row", source=self._marks, color=style.PURPLE, line_width=2, alpha=0.8)
        fig.line("row", name, source=self._values, color=style.BLUE)
        dots = fig.scatter("row", name, source=self._values, color=style.BLUE, size=3.5)
        numbers = [("point", "@row"), (SYMBOLS[name], f"@{name}{{%.4g}}")]
        fig.add_tools(
            HoverTool(
                renderers=[dots], tooltips=numbers, formatters={f"@{name}": "printf"}, mode="vline", limit=1
            ),
            HoverTool(renderers=[marks], tooltips=[("by hand", "@text")]),
        )
        return fig

    def draw(self, branch: Branch | None, bands: Bands, interventions: Sequence[Any] = ()) -> None:
        """Show the settings of ``branch``, the target ``bands``, and a mark before each intervention."""
        points = () if branch is None else branch.points
        fill(self._values, [(q.index, *(_loggable(getattr(q, name)) for name in SYMBOLS)) for q in points])
        fill(self._marks, [(min(i.point, len(points)) - 0.5, describe(i)) for i in interventions])
        for name, band in self._bands.items():
            fill(band, [(-1, max(len(points), 4), *bands[name])] if name in bands and points else [])


def _loggable(value: float) -> float:
    return abs(value) if math.isfinite(value) and value != 0 else math.nan


def describe(intervention: Any) -> str:
    """Say in a few words what was done by hand."""
    if intervention.rewind is not None:
        return f"rewound {intervention.rewind}" if intervention.rewind else "tried again"
    return ", ".join(
        f"{SYMBOLS.get(name, name)} = {f'{value:.4g}' if isinstance(value, float) else value}"
        for name, value in intervention.changes.items()
    )


def target_bands(run: Any) -> Bands:
    """Return the intervals in which a run's own rules try to keep θ and Δ."""
    return {}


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
    branch, view = as_branch(result), StripView(height)
    if result is branch:
        view.draw(branch, {})
    else:
        view.draw(branch, target_bands(result), result.interventions)
    return row(view.figures, sizing_mode="stretch_width")
