"""What the accuracy benchmarks share: the figures of a run, a limit on CPU time, and worker processes."""

import contextlib
import multiprocessing
import os
import signal
import traceback
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Outcome:
    """What a case found, in words and in the figures that two commits are compared by.

    Attributes
    ----------
    misses
        How many of the case's requirements failed, such as a fold not found or a label that is wrong.
    z
        Deviations from the right answers, in standard errors.
    errors
        The distances of the special points from the right answers.
    simulated, calls
        The simulated time and the calls of ``evolve``, where counted. A batch of n replicas counts n times.
    """

    text: str
    misses: int = 0
    z: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    simulated: float = 0.0
    calls: int = 0

    def __post_init__(self):
        self.misses, self.simulated, self.calls = int(self.misses), float(self.simulated), int(self.calls)
        self.z, self.errors = np.ravel(self.z).tolist(), np.abs(np.ravel(self.errors)).tolist()

    def __add__(self, other):
        return Outcome(
            "; ".join(filter(None, (self.text, other.text))),
            self.misses + other.misses,
            self.z + other.z,
            self.errors + other.errors,
            self.simulated + other.simulated,
            self.calls + other.calls,
        )

    def __str__(self):
        return self.text


class OutOfTime(BaseException):
    """The CPU time is used up. This is no `Exception`, which a run would report as a fault of the simulator."""


@contextlib.contextmanager
def cpu_limit(seconds):
    """Raise `OutOfTime` once the block has used ``seconds`` of CPU time."""

    def expire(*_):
        raise OutOfTime

    previous = signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1.0)  # It repeats, since Python drops what a finalizer raises.
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def finish(run, seconds, until=lambda point: False):
    """Run to the end, or until a point meets ``until``. Return why it stopped, and whether that is a failure."""
    try:
        with cpu_limit(seconds):
            next(filter(until, run), None)
    except OutOfTime:
        return "out of CPU time", True
    except Exception as error:
        return f"raised {error!r}", True
    reason = run.branch.stop_reason
    return reason.name if reason else "cut off", False


def attempt(case, *arguments):
    """Return the outcome of a case. An exception is one miss, so that the other cases still run."""
    try:
        return case(*arguments)
    except Exception as error:
        traceback.print_exc()
        return Outcome(f"raised {error!r}", misses=1)


def in_parallel(function, tasks, jobs):
    """Yield ``function(task)`` for each task in order, from ``jobs`` processes with one thread each."""
    if jobs == 1:
        yield from map(function, tasks)
        return
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(function, tasks)


def share(flags):
    """Return the share of ``flags`` that are true, as a percentage."""
    return f"{np.mean(flags):.1%}" if len(flags) else "none"


def covered(z):
    return np.abs(z) < 1.96
