"""The progress report of `Continuation.run`: a bar for a person, and a few lines for a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from typing import TextIO

from .._results.events import Event, Point, Progress, StopReason
from .._results.lifetime import Lifetime

_LAYOUT = "{desc} |{bar:20}| {elapsed}{postfix}"
_FIRST_LINE = 10.0  # seconds
_LINE_SPACING = 1.25  # each line comes this much later than the last, which makes 40 in a day


def reported(
    events: Iterator[Event],
    label: str,
    fraction: Callable[[float], float],
    reason: Callable[[], StopReason | None],
    calls: Callable[[], str],
) -> Iterator[Event]:
    """Pass on ``events``. A branch has no known length, so the bar shows the ``fraction`` of the bounds at a p.

    ``calls`` says how many calls have been spent, and how many are left.
    """
    # A notebook shows standard error in red, as if something had gone wrong.
    notebook = type(sys.stdout).__module__.startswith(("ipykernel", "google.colab"))
    if (stream := sys.stdout if notebook else sys.stderr) is None:
        return events
    if notebook or (hasattr(stream, "isatty") and stream.isatty()):
        return _with_bar(events, stream, label, fraction, reason, calls)
    return _with_lines(events, stream, label, reason, calls)


def _with_bar(
    events: Iterator[Event],
    stream: TextIO,
    label: str,
    fraction: Callable[[float], float],
    reason: Callable[[], StopReason | None],
    calls: Callable[[], str],
) -> Iterator[Event]:
    from tqdm import tqdm

    with tqdm(total=1000, bar_format=_LAYOUT, file=stream, mininterval=0.5, miniters=0) as bar:
        for event in events:
            if isinstance(event, Point | Lifetime):
                bar.n = round(1000 * fraction(event.p))
                bar.set_description_str(_place(event, label), refresh=False)
            elif isinstance(event, Progress):
                bar.set_postfix_str(f"{calls()}; {event.activity}", refresh=event.activity.startswith("compiling"))
            bar.update(0)
            yield event
        bar.set_postfix_str(f"{calls()}; {_ending(reason())}")


def _with_lines(
    events: Iterator[Event],
    stream: TextIO,
    label: str,
    reason: Callable[[], StopReason | None],
    calls: Callable[[], str],
) -> Iterator[Event]:
    began, due, place = time.monotonic(), _FIRST_LINE, "no new point"

    def write(text: str) -> None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        line = f"{time.monotonic() - began:.0f} s: {place}; {calls()}; {text}"
        print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)

    for event in events:
        if isinstance(event, Point | Lifetime):
            place = _place(event, label)
        elif isinstance(event, Progress) and (elapsed := time.monotonic() - began) > due:
            write(event.activity)
            due = _LINE_SPACING * elapsed
        yield event
    write(_ending(reason()))


def _place(point: Point | Lifetime, label: str) -> str:
    if isinstance(point, Lifetime):
        return f"lifetime {point.lifetime:.3g} at {label} = {point.p:.5g}"
    return f"{point.index + 1} points, {label} = {point.p:.5g}"


def _ending(reason: StopReason | None) -> str:
    return "done" if reason == "bound" else str(reason)
