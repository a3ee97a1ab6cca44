"""The markers of a diagram as SVG."""

from __future__ import annotations

from .colours import RED

DASHES = {"solid": "none", "dashed": "6 4", "dotted": "2 3"}
_OUTLINES = {
    "square": "m-2 -2h4v4h-4z",
    "diamond": "m0 -3l2.5 3l-2.5 3l-2.5 -3z",
    "triangle": "m0 -3l3 5h-6z",
}


def marker(across: float, up: float, shape: str, colour: str, filled: bool) -> str:
    paint = f'fill="{colour if filled else "none"}" stroke="{colour}"'
    if shape == "circle":
        return f'<circle cx="{across}" cy="{up}" r="2.3" {paint}/>'
    return f'<path d="M{across} {up}{_OUTLINES[shape]}" {paint}/>'


def flag(across: float, up: float) -> str:
    return f'<path d="M{across} {up}m-3 -3l6 6m0 -6l-6 6" stroke="{RED}"/>'
