"""Hand jobs to threads of this process, or to the user's executor."""

from __future__ import annotations

import os
import pickle
import queue
import threading
import traceback
from collections.abc import Callable, Generator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle

from .._simulators.managed import managed
from .._simulators.model import ExecutorError, Model, ModelError
from .._simulators.owning import Keeper
from .._support.limits import whole
from .jobs import Runnable, work
from .threads import REPORT_SECONDS, run_here

_REMOTE_SECONDS = 2.0  # for which another process works before it reports back


def checked_executor(executor: Any) -> Any:
    """Return ``executor`` if work can be sent to it, or refuse it."""
    usable = executor is None or isinstance(executor, Executor) or hasattr(executor, "get_executor")
    if not usable or isinstance(executor, type):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}")
    return executor


class Dispatcher:
    """Runs jobs. Nothing new is started while the generator `run` is suspended, which is how a run pauses."""

    def __init__(self, model: Model, workers: int | None, executor: Any) -> None:
        self.model = managed(model)
        self.workers = None if workers is None else whole("workers", workers)
        self.executor = checked_executor(executor)
        self.keeper = Keeper()

    def __copy__(self) -> Dispatcher:
        """Return one for another run, whose states have a keeper of their own."""
        return Dispatcher(self.model, self.workers, self.executor)

    def for_model(self, model: Model) -> Dispatcher:
        """Return one that runs ``model`` wherever this one runs its own, also after the executor is replaced."""
        return self if model is self.model else _Borrowed(self, managed(model))

    @property
    def serial(self) -> bool:
        """Whether all jobs run on the calling thread."""
        return self.executor is None and (self.workers == 1 if self.workers else not self.model.thread_safe)

    def run(self, jobs: list[Runnable]) -> Generator[None, None, None]:
        """Finish ``jobs``, yielding from time to time. Entries of the list may be replaced by their results."""
        if self.executor is not None:
            return self._send_out(jobs, self.executor)
        threads = self.workers or (_cores() if self.model.thread_safe else 1)
        return run_here(self.model, jobs, min(threads, len(jobs)))

    def _send_out(self, jobs: list[Runnable], executor: Any) -> Generator[None, None, None]:
        try:
            if isinstance(executor, Executor):
                pool, width = executor, getattr(executor, "_max_workers", None) or _cores()
            else:
                # A cluster that is still in the queue has no workers yet.
                threads = _in_background(executor.nthreads)
                while not wait([threads], 2 * REPORT_SECONDS).done:
                    _require_open(executor)
                pool, width = executor.get_executor(pure=False), max(2, sum(threads.result().values()))
            for _ in self._spread(jobs, min(self.workers or width, len(jobs)), pool):
                _require_open(executor)
                yield
        except ModelError:
            raise
        except Exception as error:
            raise ExecutorError(
                f"the executor failed with {error!r}: it was shut down, or a worker was killed or crashed. "
                "To go on, set run.executor or diagram.executor to a new one, or to None"
            ) from error

    def _spread(self, jobs: list[Runnable], width: int, pool: Executor) -> Generator[None, None, None]:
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
                        future = pool.submit(work, self.model, share, REPORT_SECONDS)
                    running[future] = waiting.pop()
                    future.add_done_callback(done.put)
                try:
                    future = done.get(timeout=2 * REPORT_SECONDS)
                except queue.Empty:
                    pass
                else:
                    indices, share = running.pop(future), future.result()
                    for i, job in zip(indices, pickle.loads(share) if parcel else share, strict=True):
                        jobs[i] = job
                    if left := [i for i in indices if not jobs[i].finished]:
                        waiting.append(left)
                yield
        finally:
            if running:
                _in_background(lambda: [future.cancel() for future in running])


class _Borrowed(Dispatcher):
    def __init__(self, owner: Dispatcher, model: Model) -> None:
        self._owner, self.model, self.workers, self.keeper = owner, model, owner.workers, owner.keeper

    @property
    def executor(self) -> Any:  # type: ignore[override]
        return self._owner.executor


def _in_background(call: Callable[[], Any]) -> Future[Any]:
    """Make a call on a thread of its own, since one that asks Dask never returns if the client closes meanwhile."""
    future: Future[Any] = Future()

    def answer() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(RuntimeError(repr(error)))

    threading.Thread(target=answer, name="stochcont-executor", daemon=True).start()
    return future


def _require_open(executor: Any) -> None:
    """A Dask client that is closed may leave its futures pending for ever."""
    if getattr(executor, "status", None) in ("closing", "closed"):
        raise RuntimeError("the client was closed")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
    try:
        return _pack(work(*unpacked, _REMOTE_SECONDS))
    except ModelError as error:
        # Dask sends the cause of an exception along, and the model's own may not survive pickling.
        bare = ModelError(str(error))
        bare.add_note("On the worker:\n" + "".join(traceback.format_exception(error.__cause__ or error)))
    raise bare
