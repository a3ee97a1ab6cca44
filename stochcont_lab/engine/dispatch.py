"""Hand jobs to this thread, to a thread pool, or to the user's executor."""

from __future__ import annotations

import os
import pickle
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle

from .jobs import Job, work
from .limits import whole
from .model import Model, ModelError

# How long work goes on before it reports back. A pause waits this long, plus the call in progress.
_LOCAL_SECONDS = 0.05
_REMOTE_SECONDS = 1.0


class Dispatcher:
    """Runs jobs. Nothing new is started while the generator `run` is suspended, which is how a run pauses."""

    def __init__(self, model: Model, workers: int | None, executor: Any) -> None:
        if (
            executor is not None
            and not isinstance(executor, Executor)
            and not hasattr(executor, "get_executor")
        ):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}"
            )
        self.model = model
        self.workers = None if workers is None else whole("workers", workers)
        self.executor = executor

    def run(self, jobs: list[Job]) -> Generator[float, None, list[Job]]:
        """Finish ``jobs``, yielding the fraction that is done from time to time."""
        width = min(self._width(), len(jobs))
        if self.executor is None and width == 1:
            while not work(self.model, jobs, _LOCAL_SECONDS)[-1].finished:
                yield _fraction(jobs)
            return jobs
        if self.executor is not None:
            own = isinstance(self.executor, Executor)
            return (yield from self._spread(jobs, width, self.executor if own else self._dask()))
        pool = ThreadPoolExecutor(width, thread_name_prefix="stochcont-block")
        try:
            return (yield from self._spread(jobs, width, pool))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _dask(self) -> Executor:
        return self.executor.get_executor(pure=False)

    def _width(self) -> int:
        if self.workers is not None:
            return self.workers
        if self.executor is None:
            return _cores() if self.model.thread_safe else 1
        if isinstance(self.executor, Executor):
            return getattr(self.executor, "_max_workers", None) or _cores()
        # A cluster that is still in the queue has no workers yet.
        return max(2, sum(self.executor.nthreads().values()))

    def _spread(self, jobs: list[Job], width: int, pool: Executor) -> Generator[float, None, list[Job]]:
        """Give each worker one share of the jobs, and send a share back until it is finished."""
        remote = not isinstance(pool, ThreadPoolExecutor)
        # Shares interleave, since neighbouring replicas of a cloud tend to cost the same.
        waiting = deque(range(width))
        running: dict[Future[Any], int] = {}
        try:
            while waiting or running:
                while waiting:
                    share = jobs[(first := waiting.popleft()) :: width]
                    if remote:
                        future = pool.submit(_work_remotely, _pack(self.model, share))
                    else:
                        future = pool.submit(work, self.model, share, _LOCAL_SECONDS)
                    running[future] = first
                for future in wait(running, 2 * _LOCAL_SECONDS, FIRST_COMPLETED).done:
                    first = running.pop(future)
                    share = pickle.loads(future.result()) if remote else future.result()
                    jobs[first::width] = share
                    if not share[-1].finished:
                        waiting.append(first)
                yield _fraction(jobs)
        finally:
            for future in running:
                future.cancel()
        return jobs


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _fraction(jobs: list[Job]) -> float:
    return sum(job.elapsed for job in jobs) / (len(jobs) * sum(jobs[0].legs) or 1)


def _pack(*things: Any) -> bytes:
    # cloudpickle carries functions that were defined in a notebook, which plain pickle cannot.
    try:
        return cloudpickle.dumps(things)
    except (TypeError, AttributeError, pickle.PicklingError) as error:
        raise ModelError(
            f"the model or its states cannot be sent to another process ({error}); use workers= for threads"
        ) from error


def _work_remotely(parcel: bytes) -> bytes:
    model, jobs = pickle.loads(parcel)
    return _pack(*work(model, jobs, _REMOTE_SECONDS))
