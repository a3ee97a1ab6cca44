"""The legend of a figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from bokeh.models.annotations.legends import Legend, LegendItem

from .._results.colours import CLEAR
from ._style import fill, source

_LONGEST = 28  # letters of a label, so that the diagram keeps its room
MARKER = {"marker": "marker", "line_color": "colour", "fill_color": "face", "line_width": 1.4, "size": 7}


class Entry(NamedTuple):
    """A marker of ``colour``, filled with ``face``, on a line of the colour ``stroke``."""

    label: str
    marker: str
    colour: str
    face: str
    stroke: str = CLEAR
    dash: str = "solid"


def line_entry(label: str, colour: str, dash: str = "solid") -> Entry:
    return Entry(label, "dot", CLEAR, CLEAR, colour, dash)


class Key:
    """A legend beside the diagram. Its glyphs lie nowhere, so that it can change without new renderers."""

    def __init__(self, fig: Any, name: str = "key") -> None:
        self._entries = source(name, " ".join(Entry._fields) + " p x ps xs")
        samples = [
            fig.multi_line("ps", "xs", source=self._entries, color="stroke", line_dash="dash", line_width=1.5),
            fig.scatter("p", "x", source=self._entries, **MARKER),
        ]
        self._legend: Any = Legend(
            items=[LegendItem(label={"field": "label"}, renderers=samples)],  # type: ignore[arg-type]
            location="top_left",
            label_text_font_size="11px",
            glyph_height=14,
            glyph_width=22,
            label_height=14,
            spacing=0,
            padding=0,  # type: ignore[arg-type]
            margin=6,
            background_fill_alpha=0,
            border_line_alpha=0,
        )
        fig.add_layout(self._legend, "right")

    def draw(self, entries: Sequence[Entry]) -> None:
        self._legend.visible = bool(entries)
        nowhere = (math.nan, math.nan, [math.nan], [math.nan])
        fill(self._entries, [(_shortened(entry.label), *entry[1:], *nowhere) for entry in entries])


def _shortened(label: str) -> str:
    """Cut out the middle, since names tend to differ at their ends."""
    return label if len(label) <= _LONGEST else f"{label[: _LONGEST // 2]}…{label[1 - _LONGEST // 2 :]}"
