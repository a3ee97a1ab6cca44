"""Oscillations as loops in the phase plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import HoverTool

from .._results.branch import to_draw
from .._results.colours import GREEN, OF_STABILITY
from .._results.events import Point
from .._results.picture import LOOKS
from .._results.vertical import Vertical
from .._support.limits import pair
from . import _style as style
from ._style import fill, plain, source
from ._words import nature

_MOST_LOOPS = 24  # more run together


class LoopView:
    """The cycles of some points, which can be redrawn in place. With no ``across``, ``up`` is drawn against time."""

    def __init__(self, parameter: str, across: Vertical | None, up: Vertical, height: int = 260) -> None:
        self._across, self._up = across, up
        title, label = ("Phase plane", across.label) if across else ("One period", "time")
        self.figure = fig = style.blank(
            "loops", height, title=title, x_axis_label=plain(label), y_axis_label=plain(up.label)
        )
        self._loops, self._bold = source("cycles", "u v p nature colour dash"), source("bold_cycle", "u v")
        thin = fig.multi_line("u", "v", source=self._loops, color="colour", line_dash="dash", alpha=0.7)
        fig.multi_line("u", "v", source=self._bold, color=GREEN, line_width=3)
        fig.add_tools(HoverTool(renderers=[thin], tooltips=[(parameter, "@p"), ("cycle", "@nature")], limit=1))
        style.lighten(fig)

    def draw(self, points: Sequence[Point]) -> None:
        """Show the loops of ``points``, coloured by stability."""
        cycling = [point for point in points if point.cycle is not None]
        some = cycling[:: -1 - len(cycling) // _MOST_LOOPS]
        rows = [
            (*self._path(q), f"{q.p:.6g}", nature(q), OF_STABILITY[q.stability], LOOKS[q.stability].dash) for q in some
        ]
        fill(self._loops, rows)

    def embolden(self, point: Point | None) -> None:
        """Draw the loop of ``point`` over the others."""
        fill(self._bold, [self._path(point)] if point and point.cycle else [])

    def _path(self, point: Point) -> tuple[list[float], list[float]]:
        assert point.cycle is not None
        closed = np.concatenate([point.cycle.loop, point.cycle.loop[:1]])
        across = self._across.values(closed) if self._across else np.linspace(0, point.cycle.period, len(closed))
        return across.tolist(), self._up.values(closed).tolist()


def loops(*results: Any, components: tuple[Any, Any] = (0, 1), height: int = 360) -> Any:
    """Draw oscillations as loops in the phase plane: stable ones solid and blue, unstable ones dashed and orange.

    Parameters
    ----------
    *results
        Diagrams, runs or branches that hold cycles.
    components
        What is on the two axes, each as ``component`` of `diagram`. A scalar x is drawn against time instead.
    height
        In pixels.

    Returns
    -------
    bokeh.plotting.figure
    """
    branches, _, first = to_draw(results, None, 0)
    if not (points := [point for branch in branches for point in branch if point.cycle is not None]):
        raise ValueError("there are no cycles to draw; run.switch(k) at a Hopf point follows them")
    labels, vector = branches[0].observables, branches[0].vector
    if len(labels) == 1:
        view = LoopView(branches[0].parameter, None, first, height)
    else:
        across, up = (Vertical.of(choice, labels, vector) for choice in pair("components", components, "(across, up)"))
        view = LoopView(branches[0].parameter, across, up, height)
    view.draw(points)
    return view.figure
