"""Lifetimes against the parameter, and the walkers on their way out of a state."""

from __future__ import annotations

from itertools import cycle
from typing import Any

from bokeh.models import HoverTool

from .._results.colours import AMBER, BLUE, BROWN, GREEN, GREY, RED, SKY, VIOLET
from .._results.lifetime import Front
from .._results.lifetime_picture import LifetimePicture, bars, lifetime_picture
from .._results.reprs import with_error
from . import _style as style
from ._key import Entry, Key, line_entry
from ._style import fill, plain, source

TIPPING = "inverted_triangle", VIOLET, VIOLET  # the marker, its outline and its face
_COLOURS = (BLUE, BROWN, SKY, GREY)
_LEFT, _RIGHT = 64, 190  # pixels beside the frame, which a diagram above then shares


class LifetimeView:
    """The panel of lifetimes, redrawn in place. It shares the axis of p of a figure it stands ``under``."""

    def __init__(self, parameter: str, log_p: bool, height: int = 240, under: Any = None) -> None:
        self.figure = fig = style.blank(
            "lifetimes",
            height,
            x_axis_label=plain(parameter),
            x_axis_type="log" if log_p else "linear",
            y_axis_type="log",
            y_axis_label="lifetime",
            **({} if under is None else {"x_range": under.x_range}),
        )
        fig.min_border_top, fig.yaxis.ticker.desired_num_ticks = 6, 4
        for one in (fig, under) if under is not None else ():
            one.update(min_border_left=_LEFT, min_border_right=_RIGHT)
        self._points = source("lifetime_points", "p time low high colour text status")
        self._lines, self._flags = source("lifetime_lines", "p time colour"), source("lifetime_flags", "p time")
        self._equal, self._horizon = source("coexistence", "p low high text"), source("horizon", "time")
        self._tipping = source("lifetime_tipping", "p time text")
        fig.vstrip("low", "high", source=self._equal, color=AMBER, alpha=0.25)
        equal = fig.vspan(x="p", source=self._equal, color=AMBER, line_width=1.5)
        fig.hspan(y="time", source=self._horizon, color=VIOLET, line_dash="dashed")
        fig.multi_line("p", "time", source=self._lines, color="colour", line_width=1.3)
        fig.segment("p", "low", "p", "high", source=self._points, color="colour", line_width=1.5)
        dots = fig.scatter("p", "time", source=self._points, color="colour", size=6)
        fig.scatter("p", "time", source=self._flags, marker="x", color=RED, size=14, line_width=1.5)
        tips = fig.scatter("p", "time", source=self._tipping, marker=TIPPING[0], color=TIPPING[1], size=11)
        numbers = [(parameter, "@p"), ("lifetime", "@text"), ("status", "@status")]
        fig.add_tools(
            HoverTool(renderers=[dots], tooltips=numbers, limit=1),
            HoverTool(renderers=[equal, tips], tooltips=[(parameter, "@text")], limit=1),
        )
        self._key = Key(fig, "lifetime_key")
        style.lighten(fig)

    def draw(self, drawn: LifetimePicture) -> None:
        points, lines, entries = [], [], []
        for (name, rows), colour in zip(drawn.series, cycle(_COLOURS)):
            columns = [column.tolist() for column in bars(rows)]
            texts = [(f"{q.lifetime:.3g} ± {q.log_se:.0%}", f"{q.status}: {q.advice}".strip(": ")) for q in rows]
            points += [(*row, colour, *text) for *row, text in zip(*columns, texts, strict=True)]
            lines.append((*columns[:2], colour))
            entries.append(Entry(name, "circle", colour, colour, colour))
        fill(self._points, points)
        fill(self._lines, lines)
        fill(self._flags, flagged := [row[:2] for row in points if row[-1] != "ok"])
        fill(self._equal, [(p, p - se, p + se, with_error(p, se)) for p, se in drawn.coexistence])
        fill(self._horizon, [(drawn.horizon,)] if drawn.horizon else [])
        fill(self._tipping, [(p, drawn.horizon, with_error(p, se)) for p, se, _ in drawn.tipping])
        entries += [line_entry("coexistence", AMBER)] * bool(drawn.coexistence)
        entries += [Entry(drawn.tipping_label, *TIPPING, VIOLET, "dashed")] if drawn.horizon else []
        self._key.draw(entries + [Entry("flagged", "x", RED, RED)] * bool(flagged))


class FrontView:
    """The weight of the walkers against their progress, which can be redrawn in place."""

    def __init__(self, parameter: str) -> None:
        self._parameter, self._bins = parameter, source("front_bins", "progress weight")
        self.figure = fig = style.blank(
            "front", 240, x_axis_label="progress out of the state", y_axis_label="weight", y_axis_type="log"
        )
        fig.xaxis.ticker.desired_num_ticks = fig.yaxis.ticker.desired_num_ticks = 4
        fig.line("progress", "weight", source=self._bins, color=GREEN)
        fig.scatter("progress", "weight", source=self._bins, color=GREEN, size=4)
        style.lighten(fig)

    def draw(self, front: Front) -> None:
        self.figure.title.text = plain(f"The walkers at {self._parameter} = {front.p:.4g}")
        fill(self._bins, zip(front.progress.tolist(), front.weight.tolist(), strict=True))


def lifetimes(result: Any, *, horizon: float | None = None, height: int = 240) -> Any:
    """Draw lifetimes against p on a logarithmic axis, with bars of one standard error and with coexistence marked.

    Parameters
    ----------
    result
        `Lifetimes`, or a diagram that has some.
    horizon
        The time for which the system will be watched. It is marked where a state lasts just so long.
    height
        In pixels.

    Returns
    -------
    bokeh.plotting.figure

    Examples
    --------
    >>> magnet = models.Ising(8, parameter="field", temperature=2.0)
    >>> figure = plots.lifetimes(scl.Lifetimes(magnet, at=[-0.1], until=-0.5, seed=1).run(progress=False))
    """
    if (drawn := lifetime_picture([result], horizon)) is None:
        raise TypeError(
            f"expected Lifetimes, or a diagram whose lifetimes have been measured, not {type(result).__name__}"
        )
    view = LifetimeView(drawn.parameter, drawn.log_p, height)
    view.draw(drawn)
    return view.figure
