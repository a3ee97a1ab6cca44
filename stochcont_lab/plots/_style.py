"""What all figures share: colours, fonts, and text that stays text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, CustomJSTickFormatter
from bokeh.plotting import figure

from .._results.colours import GREY

_LONG = 100  # rows


def asset(name: str, package: str = "stochcont_lab.plots") -> str:
    """Return the text of a script or style sheet that is shipped in ``package``."""
    return files(package).joinpath(name).read_text(encoding="utf-8")


def plain(text: object) -> str:
    """Break up TeX delimiters with an invisible space, since Bokeh would typeset what lies between them."""
    return re.sub(r"\$(?=\$)|\\(?=[\[(])", "\\g<0>\u200b", str(text))


def blank(name: str, height: int, tools: str = "", **options: Any) -> Any:
    """Make an empty figure in the house style, as wide as its container."""
    fig: Any = figure(
        name=name,
        height=height,
        sizing_mode="stretch_width",
        toolbar_location="right" if tools else None,
        **{"title": "", "tools": tools, **options},
    )
    fig.toolbar.logo = None
    fig.title.update(text_font_size="12px", text_font_style="normal", standoff=2)
    for axis in fig.axis:
        axis.update(
            axis_label_text_font_style="normal",
            axis_label_text_font_size="12px",
            axis_label_standoff=2,
            major_label_text_font_size="10px",
            major_tick_in=0,
            major_tick_out=3,
            minor_tick_line_color=None,
            axis_line_color=GREY,
            major_tick_line_color=GREY,
        )
    for grid in fig.grid:
        grid.update(grid_line_color=GREY, grid_line_alpha=0.15)
    fig.update(outline_line_color=GREY, outline_line_alpha=0.3, min_border_right=10, min_border_top=18)
    return fig


def lighten(fig: Any) -> None:
    """Drop the spare glyphs that Bokeh makes for selected and muted data. The page would update them all."""
    for renderer in fig.renderers:
        renderer.update(selection_glyph=None, nonselection_glyph=None, muted_glyph=None)


def short_ticks(digits: int) -> CustomJSTickFormatter:
    """Make tick labels such as 0.002 and 3e-5, which take less room than Bokeh's 2.000e-3."""
    return CustomJSTickFormatter(
        code=f"const t = Number(tick.toPrecision({digits})), size = Math.abs(t);"
        "return (t && (size < 1e-3 || size >= 1e5) ? t.toExponential() : String(t)).replaceAll('-', '−')"
    )


def source(name: str, columns: str) -> ColumnDataSource:
    """Make an empty data source with the space-separated ``columns``."""
    return ColumnDataSource({column: [] for column in columns.split()}, name=name)


def fill(target: ColumnDataSource, rows: Iterable[Sequence[Any]]) -> None:
    """Replace the data of ``target`` by ``rows``, whose entries follow the order of its columns."""
    columns = list(zip(*rows, strict=True)) or [()] * len(target.data)
    data: Any = {name: list(column) for name, column in zip(target.data, columns, strict=True)}
    if len(columns[0]) > _LONG:
        # Arrays travel as bytes, while Bokeh encodes a list an element at a time.
        target.data = {name: np.array(c) if isinstance(c[0], int | float) else c for name, c in data.items()}
    elif repr(data) != repr(dict(target.data)):  # by repr, since NaN differs from itself; a change costs a redraw
        target.data = data
