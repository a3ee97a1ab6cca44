"""Clocks and tables for speed.py."""

import statistics
import time
from dataclasses import dataclass, field
from functools import partial


@dataclass
class Table:
    """Named rows. Each is a label and a function from the number of repeats to the remaining cells."""

    title: str
    columns: tuple[str, ...]
    rows: dict = field(default_factory=dict)

    def row(self, name, label, **arguments):
        """Register the decorated function, with these arguments, as a row."""

        def register(measure):
            self.rows[name] = (label, partial(measure, **arguments))
            return measure

        return register


def seconds(work):
    """Return the wall time of a call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(first, second, repeats):
    """Time two calls alternately, so that a drift in the machine's speed falls on both. Return the pairs."""
    return [(seconds(first), seconds(second)) for _ in range(repeats)]


def spread(values, unit=""):
    """Format the median of ``values`` and their range."""
    low, middle, high = (f"{v:#.3g}".rstrip(".") for v in (min(values), statistics.median(values), max(values)))
    return f"{middle}{unit} ({low} to {high})" if len(values) > 1 else middle + unit


def finish(run):
    """Drive a run to its end, without a progress bar."""
    for _ in run:
        pass
    return run.branch
