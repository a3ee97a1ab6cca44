"""Pictures of microstates."""

from __future__ import annotations

from typing import Any

import numpy as np
from bokeh.models import LinearColorMapper
from bokeh.models.annotations.legends import ColorBar
from bokeh.palettes import Category20, Viridis256, interp_palette

from .._results.colours import BLUE, CLEAR, GREEN, GREY
from .._simulators.snapshot import Snapshot
from . import _style as style
from ._key import Entry, Key
from ._style import fill, plain, source

_SIGNED = interp_palette(("#143f73", "#5a9bd0", "#f3f1ec", "#f8cb80", "#ee9b2e"), 65)
_LIST_PIXELS = 160  # that the lines of a list of counts share
_KINDS = ("#f3f1ec", "#ee9b2e", "#2a6fb0", *Category20[20][4:], "#000000")
_UNSIGNED = Viridis256[::4]


class SnapshotView:
    """The microstate's figure, which can be redrawn in place with another snapshot."""

    def __init__(self, height: int = 260, observable: str = "x") -> None:
        self._observable = plain(observable)
        self.figure = fig = style.blank("snapshot", height)
        fig.xaxis.ticker.desired_num_ticks = fig.yaxis.ticker.desired_num_ticks = 4
        fig.grid.visible = False
        fig.x_range.range_padding = 0
        self._image = source("snapshot_image", "image y dw dh")
        self._profile, self._fitted = source("snapshot_profile", "s v"), source("snapshot_fitted", "s v")
        self._bars = source("snapshot_bars", "left right count")
        self._colours = LinearColorMapper(palette=_SIGNED, low=-1, high=1, nan_color=CLEAR)
        self._field = fig.image(
            "image", x=0, y="y", dw="dw", dh="dh", source=self._image, color_mapper=self._colours
        ).glyph
        fig.quad("left", "right", "count", 0, source=self._bars, color=BLUE, fill_alpha=0.6)
        fig.line("s", "v", source=self._profile, name="ink", line_color="#333333", line_width=1.5)
        fig.line("s", "v", source=self._fitted, color=GREEN, line_width=2.5, line_dash="dashed")
        self._counts = source("snapshot_counts", "y length text")
        fig.hbar("y", 0.85, "length", source=self._counts, color=BLUE, fill_alpha=0.3, line_alpha=0)
        font = {"text_font_size": "11px", "text_baseline": "middle", "text_color": "#333333"}
        self._words = fig.text(0, "y", "text", x_offset=4, source=self._counts, name="ink", **font).glyph
        self._bar = ColorBar(
            color_mapper=self._colours,
            width=7,
            padding=4,
            major_label_text_font_size="10px",
            major_tick_line_color=None,
            background_fill_alpha=0,
        )
        fig.add_layout(self._bar, "right")
        self._key = Key(fig, "kinds")
        style.lighten(fig)
        self._shown: Snapshot | None = Snapshot()

    def draw(self, shot: Snapshot | None, title: str = "") -> None:
        """Show ``shot``."""
        label = "No microstate yet" if shot is None else shot.label
        self.figure.title.text = plain(": ".join(filter(None, [title, label])))
        if shot is self._shown:
            return
        self._shown, shot = shot, shot or Snapshot()
        kinds = shot.names if shot.profile is None else ()
        self._key.draw([Entry(name, "square", GREY, colour) for name, colour in zip(kinds, _KINDS, strict=False)])
        fill(self._counts, _counts(shot))
        self._words.text_font_size = f"{min(12, _LIST_PIXELS // max(len(shot.names), 1))}px"
        shot = Snapshot() if shot.names and not kinds else shot
        for curve, target in ((shot.profile, self._profile), (shot.fitted, self._fitted)):
            curve = np.empty(0) if curve is None else curve
            target.data = {"s": (np.arange(len(curve)) + 0.5) / max(len(curve), 1), "v": curve}
        self._draw_image(shot)
        histogram = shot.image is None and shot.profile is None and shot.values is not None
        fill(self._bars, _bins(shot.values) if histogram else [])
        bare = shot.profile is None and not histogram
        self.figure.axis.visible = not bare
        self.figure.xaxis.axis_label = self._observable if histogram else "position"
        self.figure.update(
            match_aspect=bare and shot.image is not None,
            outline_line_alpha=0 if bare and shot.image is not None else 0.3,
        )
        self.figure.y_range.range_padding = 0 if shot.image is not None else 0.1

    def _draw_image(self, shot: Snapshot) -> None:
        self._bar.visible = shot.image is not None and not shot.names
        if shot.image is None:
            fill(self._image, [])
            return
        low, high = _extent(shot.image)
        if shot.names:
            self._colours.update(palette=_KINDS[: len(shot.names)], low=-0.5, high=len(shot.names) - 0.5)
        elif low < 0:
            reach = max(-low, high)
            self._colours.update(palette=_SIGNED, low=-reach, high=reach)
        else:
            self._colours.update(palette=_UNSIGNED, low=low if low < high else 0, high=high or 1)
        bottom, height = 0.0, shot.image.shape[0] / shot.image.shape[1]
        if shot.profile is not None:
            # The field becomes a faint backdrop, stretched over the range of the curves.
            low, high = _extent(np.concatenate([c for c in (shot.profile, shot.fitted) if c is not None]))
            margin = 0.1 * (high - low) or 1.0
            bottom, height = low - margin, high - low + 2 * margin
        self._field.global_alpha = 1.0 if shot.profile is None else 0.6
        self._image.data = {"image": [shot.image], "y": [bottom], "dw": [1.0], "dh": [height]}


def _extent(array: Any) -> tuple[float, float]:
    finite = array[np.isfinite(array)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def _counts(shot: Snapshot) -> list[tuple[int, float, str]]:
    """Return a bar for each name. Counts differ by decades, so its length is their logarithm."""
    pairs = zip(shot.names, () if shot.profile is None else shot.profile.tolist(), strict=False)
    return [
        (-i, float(np.log10(1 + abs(n))) + 0.01, f"{plain(name)}: {n:{',.0f' if abs(n) >= 100 else '.3g'}}")
        for i, (name, n) in enumerate(pairs)
    ]


def _bins(values: Any) -> list[tuple[float, float, int]]:
    finite = values[np.isfinite(values)].astype(float)
    counts, edges = np.histogram(finite, bins=int(np.clip(np.sqrt(len(finite)) * 1.5, 3, 30)))
    return list(zip(edges[:-1].tolist(), edges[1:].tolist(), counts.tolist(), strict=True))


def snapshot(shot: Snapshot, *, title: str = "", height: int = 260) -> Any:
    """Draw a microstate as an image, a profile, or a histogram of the replicas.

    Parameters
    ----------
    shot
        ``point.snapshot``, ``run.snapshot()``, or a `Snapshot` of your own.
    title, height
        The height is in pixels.

    Returns
    -------
    bokeh.plotting.figure

    Examples
    --------
    >>> branch = scl.Continuation(models.Ising(32), (1.6, 0.98), (1.6, 1.7), seed=1).run(progress=False)
    >>> figure = plots.snapshot(branch[-1].snapshot)
    """
    if not isinstance(shot, Snapshot):
        raise TypeError(f"expected a Snapshot, not {type(shot).__name__}")
    view = SnapshotView(height)
    view.draw(shot, title)
    return view.figure
