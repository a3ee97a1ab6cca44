"""Hand jobs to this thread, to a thread pool, or to the user's executor."""

from __future__ import annotations

import os
import pickle
import queue
from collections.abc import Generator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle

from .jobs import Job, work
from .limits import whole
from .model import Model, ModelError

# How long work goes on before it reports back. A pause waits this long, plus the call in progress.
_LOCAL_SECONDS = 0.05
_REMOTE_SECONDS = 2.0


def checked_executor(executor: Any) -> Any:
    """Return ``executor`` if work can be sent to it, or refuse it."""
    usable = executor is None or isinstance(executor, Executor) or hasattr(executor, "get_executor")
    if not usable or isinstance(executor, type):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}")
    return executor


class Dispatcher:
    """Runs jobs. Nothing new is started while the generator `run` is suspended, which is how a run pauses."""

    def __init__(self, model: Model, workers: int | None, executor: Any) -> None:
        self.model = model
        self.workers = None if workers is None else whole("workers", workers)
        self.executor = checked_executor(executor)

    def run(self, jobs: list[Job]) -> Generator[float, None, list[Job]]:
        """Finish ``jobs``, yielding the fraction that is done from time to time."""
        if self.executor is not None:
            return (yield from self._send_out(jobs, self.executor))
        width = min(self.workers or (_cores() if self.model.thread_safe else 1), len(jobs))
        if width == 1:
            while not work(self.model, jobs, _LOCAL_SECONDS)[-1].finished:
                yield _fraction(jobs)
            return jobs
        pool = ThreadPoolExecutor(width, thread_name_prefix="stochcont-block")
        try:
            return (yield from self._spread(jobs, width, pool))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _send_out(self, jobs: list[Job], executor: Any) -> Generator[float, None, list[Job]]:
        try:
            if isinstance(executor, Executor):
                pool, width = executor, getattr(executor, "_max_workers", None) or _cores()
            else:
                # A cluster that is still in the queue has no workers yet.
                pool, width = executor.get_executor(pure=False), max(2, sum(executor.nthreads().values()))
            return (yield from self._spread(jobs, min(self.workers or width, len(jobs)), pool))
        except ModelError:
            raise
        except Exception as error:
            raise ModelError(
                f"the executor failed with {error!r}: it was shut down, or a worker was killed or crashed. "
                "To go on, set run.executor to a new one, or to None"
            ) from error

    def _spread(self, jobs: list[Job], width: int, pool: Executor) -> Generator[float, None, list[Job]]:
        """Give each worker one share of the jobs, and send what is left of a share back until it is finished."""
        parcel = None if isinstance(pool, ThreadPoolExecutor) else _pack(self.model)
        # Shares interleave, since neighbouring replicas of a cloud tend to cost the same.
        waiting = [list(range(first, len(jobs), width)) for first in range(width)]
        running: dict[Future[Any], list[int]] = {}
        # Unlike concurrent.futures.wait, a queue also hears of futures that a shutdown has cancelled.
        done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            while waiting or running:
                while waiting:
                    share = [jobs[i] for i in waiting[-1]]
                    if parcel:
                        future: Future[Any] = pool.submit(_work_remotely, parcel, _pack(share))
                    else:
                        future = pool.submit(work, self.model, share, _LOCAL_SECONDS)
                    running[future] = waiting.pop()
                    future.add_done_callback(done.put)
                try:
                    future = done.get(timeout=2 * _LOCAL_SECONDS)
                except queue.Empty:
                    pass
                else:
                    indices, share = running.pop(future), future.result()
                    for i, job in zip(indices, pickle.loads(share) if parcel else share, strict=True):
                        jobs[i] = job
                    if left := [i for i in indices if not jobs[i].finished]:
                        waiting.append(left)
                yield _fraction(jobs)
        finally:
            for future in running:
                future.cancel()
        return jobs


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _fraction(jobs: list[Job]) -> float:
    return sum(job.elapsed for job in jobs) / (len(jobs) * sum(jobs[0].legs) or 1)


def _pack(thing: Any) -> bytes:
    # cloudpickle carries functions that were defined in a notebook, which plain pickle cannot.
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise ModelError(
            f"the model or its states cannot be sent to another process ({error}); use workers= for threads"
        ) from error


def _work_remotely(model: bytes, jobs: bytes) -> bytes:
    try:
        unpacked = pickle.loads(model), pickle.loads(jobs)
    except Exception as error:
        raise ModelError(
            f"a worker could not rebuild the model or its states ({error!r}); it needs the modules that they use"
        ) from error
    return _pack(work(*unpacked, _REMOTE_SECONDS))
