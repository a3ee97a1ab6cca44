"""Run jobs in this process: on the driving thread, and on helper threads beside it."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Generator

from .._simulators.model import Model
from .jobs import Runnable, work

# How long work goes on before it reports back. A pause waits this long, plus the call in progress.
REPORT_SECONDS = 0.05


def run_here(model: Model, jobs: list[Runnable], threads: int) -> Generator[None, None, None]:
    """Finish ``jobs`` in place, yielding from time to time."""
    if threads == 1:
        while not work(model, jobs, REPORT_SECONDS)[-1].finished:
            yield
        return
    crew = _Crew(model, jobs, threads - 1)
    try:
        while not crew.shift():
            yield
    finally:
        crew.dismiss()


class _Crew:
    """Threads that take turns at the jobs a piece at a time, so that three blocks keep two cores busy.

    The driving thread is one of them. If it only woke others and slept, Linux would often leave those on one core
    for the few milliseconds that an ensemble lasts.
    """

    def __init__(self, model: Model, jobs: list[Runnable], helpers: int) -> None:
        self._model, self._waiting, self._most = model, deque(jobs), helpers
        self._helpers: list[threading.Thread] = []
        self._errors: list[BaseException] = []
        self._helpers_until = math.inf

    def shift(self) -> bool:
        """Work for a while, and return whether all is done. The helpers stop soon unless this is called again."""
        self._helpers_until, deadline = math.inf, time.monotonic() + REPORT_SECONDS
        self._helpers = [helper for helper in self._helpers if helper.is_alive()]
        for _ in range(min(self._most - len(self._helpers), len(self._waiting))):
            # A daemon, so that a model that hangs cannot keep the process alive after Ctrl-C.
            self._helpers.append(threading.Thread(target=self._help, name="stochcont-block", daemon=True))
            self._helpers[-1].start()
        while self._take_turn() and time.monotonic() < deadline:
            pass
        if not self._waiting:
            for helper in self._helpers:
                helper.join(max(deadline - time.monotonic(), 0))
        idle = not any(helper.is_alive() for helper in self._helpers)
        if self._errors:
            raise self._errors[0]
        self._helpers_until = time.monotonic() + REPORT_SECONDS
        return idle and not self._waiting

    def dismiss(self) -> None:
        self._helpers_until = -math.inf

    def _help(self) -> None:
        try:
            while time.monotonic() < self._helpers_until and self._take_turn():
                pass
        except BaseException as error:
            self._errors.append(error)

    def _take_turn(self) -> bool:
        """Advance the job that has waited longest by one piece, and return whether there was one."""
        if self._errors:
            return False
        try:
            job = self._waiting.popleft()
        except IndexError:
            return False
        job.advance(self._model)
        if not job.finished:
            self._waiting.append(job)
        return True
