"""The cloud of G̃ and its straight line."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from bokeh.models.annotations.geometry import Span

from .._results.colours import BLUE, GREY, RED
from .._results.events import Fit
from . import _style as style
from ._style import fill, plain, source

_SHORT_NAME = 4  # letters; a longer one gets its own line, or a low figure would cut it off


class CloudView:
    """The cloud's figure, which can be redrawn in place with another fit. Its axes are in units of ``observable``."""

    def __init__(self, height: int = 260, observable: str = "x") -> None:
        label = ("\n" if len(observable) > _SHORT_NAME else " ").join(["change G̃ in", plain(observable)])
        self.figure = fig = style.blank("cloud", height, y_axis_label=label)
        fig.xaxis.ticker.desired_num_ticks = fig.yaxis.ticker.desired_num_ticks = 4
        fig.title.text_font_size = "11px"
        fig.axis.formatter = style.short_ticks(6)
        self._dots, self._line = source("cloud_points", "u g"), source("cloud_fit", "u g")
        self._old_dots, self._old_line = source("last_cloud_points", "u g"), source("last_cloud_fit", "u g")
        self._root = source("cloud_root", "root low high g")
        fig.add_layout(Span(location=0, dimension="width", line_color=GREY, line_alpha=0.6))
        fig.line("u", "g", source=self._old_line, color=GREY, line_dash="dashed")
        fig.scatter("u", "g", source=self._old_dots, color=GREY, fill_color=None, size=5)
        fig.line("u", "g", source=self._line, color=BLUE, line_width=1.5)
        fig.scatter("u", "g", source=self._dots, color=BLUE, size=5, alpha=0.85)
        fig.segment("low", "g", "high", "g", source=self._root, color=RED, line_width=3.5)
        fig.scatter("root", "g", source=self._root, marker="diamond", color=RED, size=11)
        style.lighten(fig)

    def draw(self, fit: Fit | None, last: Fit | None = None, title: str = "") -> None:
        """Show ``fit``, with an earlier cloud ``last`` behind it in grey."""
        _draw_cloud(self._dots, self._line, fit)
        _draw_cloud(self._old_dots, self._old_line, last)
        roots = []
        if fit is not None and abs(fit.root - fit.u.mean()) < (reach := 1.5 * np.ptp(fit.u)):
            # A nearly flat line has its root and bar far away, where they would shrink the cloud to a speck.
            bar = min(fit.delta, reach)
            roots.append((fit.root, fit.root - bar, fit.root + bar, 0.0))
        fill(self._root, roots)
        # σ is a fraction of the scale of x, so the axis says what it comes to. Under feedback it is no width.
        width = "" if fit is None or fit.trace is not None else f" (σ: ±{np.ptp(fit.u) / 2:.2g})"
        self.figure.xaxis.axis_label = f"across the branch{width}"
        known = () if fit is None else (("θ", fit.theta, 2), ("|μ|", fit.multiplier, 3), ("Δ", fit.delta, 2))
        numbers = ", ".join(f"{name} = {value:.{digits}g}" for name, value, digits in known if not math.isnan(value))
        self.figure.title.text = plain(": ".join(filter(None, [title, numbers])) or "No cloud yet")


def _draw_cloud(dots: Any, line: Any, fit: Fit | None) -> None:
    if fit is None:
        fill(dots, [])
        fill(line, [])
        return
    fill(dots, zip(fit.u.tolist(), fit.g.tolist(), strict=True))
    ends = [float(fit.u.min()), float(fit.u.max())]
    if math.isfinite(fit.root):
        fill(line, [(u, fit.theta * (u - fit.root)) for u in ends])
    else:
        fill(line, [(u, float(fit.g.mean())) for u in ends])


def cloud(fit: Fit, *, last: Fit | None = None, title: str = "", height: int = 260) -> Any:
    """Draw a cloud of G̃ with its line, and the root with a red bar of ±Δ.

    Parameters
    ----------
    fit
        From `probe`, from `Continuation.events`, or ``point.fit``.
    last
        Another cloud, drawn behind in grey for comparison.
    title, height
        The height is in pixels.

    Returns
    -------
    bokeh.plotting.figure

    Examples
    --------
    >>> fit = scl.probe(models.Ising(32), at=(3.1, 0), tau=20, M=4, sigma=0.1, n_fit=10, seed=1)
    >>> figure = plots.cloud(fit, title="above the critical point")
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a Fit, not {type(fit).__name__}")
    view = CloudView(height)
    view.draw(fit, last, title)
    return view.figure
