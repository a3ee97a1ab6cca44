"""Taking up a saved run or diagram."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .._ensembles.dispatch import Dispatcher
from .._methods.settings import Schedule
from .._runs import lifetime_files
from .._runs.continuation import Continuation
from .._runs.lifetimes import Lifetimes
from .._simulators.model import Model
from .._support.files import PathLike
from .diagram import Diagram


def load(
    path: PathLike,
    model: Model | Callable[[float], Model] | Mapping[str, Any] | None = None,
    *,
    family: Callable[[float], Model] | None = None,
    tau: Schedule | Sequence[Schedule] | None = None,
    M: Schedule | Sequence[Schedule] | None = None,
    sigma: Schedule | Sequence[Schedule] | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | bool | None = None,
) -> Any:
    """Read the run, diagram or lifetimes that ``save`` or ``checkpoint=`` wrote. It goes on as the saved one would.

    A file holds no code. Without your own model and schedules, the results can be read but the run cannot go on.

    Parameters
    ----------
    path
        The file.
    model
        Your own model. A built-in one is rebuilt from the file. For a diagram with several of your own, a dictionary
        from the name of one branch of each to its model. For a curve in two parameters, its family.
    family
        The family of a diagram's curves. If they have several, name each curve in ``model``.
    tau, M, sigma
        The run's schedules. If a knob has had several, give the last, or a list of all for `Continuation.replay`.
    workers, executor
        As in `Continuation`.
    checkpoint
        By default a checkpoint goes on being written, and a file from ``save`` is left alone. True writes to
        ``path`` after every point, False to nothing, and another path to that new file.

    Raises
    ------
    ValueError
        If the file is not a saved run, is damaged, or is of a newer format.

    Examples
    --------
    >>> run = scl.Continuation(models.Ising(32), (1.6, 0.98), (1.6, 1.7), seed=1)
    >>> first = run.step()
    >>> _ = run.save("run.h5")
    >>> scl.load("run.h5").branch[0].x == first.x
    True
    """
    from .._storage import read

    file, schedules = read(path), {"tau": tau, "M": M, "sigma": sigma}
    loaded: Any
    if file.diagram is None:
        driver = file.runs[""].revived(family if model is None else model, schedules)
        driver.take_over(Dispatcher(driver.model._simulator(), workers, executor))
        loaded = Continuation._around(driver)
    elif not file.runs and "lifetimes" in file.diagram:
        loaded = lifetime_files.revived(Lifetimes, file, model, workers, executor)
    else:
        loaded = Diagram._from_file(file, model, schedules, workers, executor, family)
        loaded = (file.diagram.get("opens_as") and loaded.measured_lifetimes) or loaded
    if checkpoint is None and file.checkpoint:
        # Not checked for writing yet: a checkpoint in a read-only archive must still open.
        loaded._write_to(path, check=False)
    elif checkpoint is not None and checkpoint is not False:
        loaded.checkpoint = path if checkpoint is True else checkpoint
    return loaded
