"""A still picture that stands in for live figures when their notebook is opened without its kernel."""

from __future__ import annotations

from base64 import b64encode
from html import escape
from typing import Any

import numpy as np
from bokeh.models import LogScale

from .._results import svg
from .._results.colours import AMBER, GREY

_WIDTH, _HEIGHT, _LEFT, _BELOW, _EDGE, _KEY = 560, 330, 62, 42, 10, 190  # pixels
_MOST_MARKS = 300  # beyond which markers run together, and would only swell the notebook
# It follows the live figures as an output of its own. Each is hidden where the other is of use.
_STYLE = """<style>
.jp-OutputArea-child:has(.scl-pane) + .jp-OutputArea-child:has(.scl-still),
.jp-OutputArea-child:not(:has(.scl-pane)):has(+ .jp-OutputArea-child .scl-still) {display: none}
</style>"""


class Still:
    """An output with ``caption``, and a picture of those of ``figures`` that are diagrams."""

    def __init__(self, figures: Any, caption: str) -> None:
        pictures = [_svg(figure).encode() for figure in figures if figure.name == "diagram"]
        images = "".join(
            f'<img alt="The diagram" src="data:image/svg+xml;base64,{b64encode(image).decode()}">'
            for image in filter(None, pictures)
        )
        self.html = f'{_STYLE}<div class="scl-still mathjax_ignore">{images}<p>{escape(caption)}</p></div>'

    def _repr_html_(self) -> str:
        return self.html

    def __repr__(self) -> str:
        return "<a still picture>"


def _svg(figure: Any) -> str:
    sources = {renderer.data_source.name: renderer.data_source.data for renderer in figure.renderers}
    log_p, log_x = (isinstance(scale, LogScale) for scale in (figure.x_scale, figure.y_scale))

    def rows(source: str, columns: str) -> list[tuple[Any, ...]]:
        return list(zip(*(sources[source][column] for column in columns.split()), strict=True))

    def seen(p: Any, x: Any) -> Any:
        with np.errstate(invalid="ignore", divide="ignore"):
            spots = np.column_stack([np.log10(p) if log_p else p, np.log10(x) if log_x else x])
        return spots[np.isfinite(spots).all(axis=1)]

    lines, points = rows("lines", "p x colour dash"), rows("points", "p x marker colour face")
    spots = np.vstack([seen(sources["points"]["p"], sources["points"]["x"]), *(seen(*line[:2]) for line in lines)])
    if not len(spots):
        return ""
    margin = 0.05 * np.where(np.ptp(spots, axis=0) > 0, np.ptp(spots, axis=0), 1)
    low, high = spots.min(axis=0) - margin, spots.max(axis=0) + margin
    corner, size = np.array([_LEFT, _HEIGHT - _BELOW]), np.array([_WIDTH - _LEFT, _EDGE + _BELOW - _HEIGHT])

    def pixels(spots: Any) -> list[list[float]]:
        return list(np.round(corner + (spots - low) / (high - low) * size, 1).tolist())

    parts = [f'<path d="M{_LEFT} {_EDGE}H{_WIDTH}V{corner[1]}H{_LEFT}z" fill="none" stroke="{GREY}"/>']
    for p, x, colour, dash in lines:
        path = " ".join(f"{a},{b}" for a, b in pixels(seen(p, x)))
        parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-dasharray="{svg.DASHES[dash]}"/>')
    for p, x, shape, colour, face in points[:: 1 + len(points) // _MOST_MARKS]:
        parts += [svg.marker(a, b, shape, colour, face == colour) for a, b in pixels(seen(p, x))]
    flags, stars = (pixels(seen(sources[name]["p"], sources[name]["x"])) for name in ("flags", "special_points"))
    parts += [svg.flag(a, b) for a, b in flags] + [_text(a, b + 4, "★", f'fill="{AMBER}"') for a, b in stars]
    for p in _ticks(low[0], high[0]):
        parts.append(
            _text(pixels(np.array([[p, low[1]]]))[0][0], corner[1] + 15, f"{10**p:.3g}" if log_p else f"{p:g}")
        )
    for x in _ticks(low[1], high[1]):
        parts.append(
            _text(
                _LEFT - 4,
                pixels(np.array([[low[0], x]]))[0][1] + 4,
                f"{10**x:.3g}" if log_x else f"{x:g}",
                'text-anchor="end"',
            )
        )
    parts.append(_text((_LEFT + _WIDTH) / 2, _HEIGHT - 6, figure.xaxis.axis_label))
    parts.append(_text(-corner[1] / 2, 12, figure.yaxis.axis_label, 'transform="rotate(-90)"'))
    for row, (label, colour, dash) in enumerate(entry for entry in rows("key", "label stroke dash")):
        if any(line[2] == colour for line in lines) or (colour == GREY and label.endswith("stable")):
            up = _EDGE + 8 + 16 * row
            parts.append(f'<path d="M{_WIDTH + 10} {up}h24" stroke="{colour}" stroke-dasharray="{svg.DASHES[dash]}"/>')
            parts.append(_text(_WIDTH + 40, up + 4, label, 'text-anchor="start"'))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH + _KEY}" height="{_HEIGHT}" fill="{GREY}" '
        f'font-family="sans-serif" font-size="12" text-anchor="middle" stroke-width="1.3">{"".join(parts)}</svg>'
    )


def _text(across: float, up: float, text: str, style: str = "") -> str:
    return f'<text x="{across}" y="{up}" {style}>{escape("".join(filter(str.isprintable, text)))}</text>'


def _ticks(low: float, high: float) -> list[float]:
    """Return three to seven round numbers."""
    unit = 10 ** np.floor(np.log10((high - low) / 3))
    step = next(unit * factor for factor in (5, 2, 1) if 3 * unit * factor <= high - low or factor == 1)
    return list((step * np.arange(np.ceil(low / step), high / step) + 0.0).tolist())
