"""How long metastable states last, as users drive it."""

from __future__ import annotations

import math
import secrets
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._coordinates import copies_are_independent
from .._engine.arguments import checked_budget
from .._engine.driver import Driver
from .._ensembles.dispatch import Dispatcher, checked_executor
from .._ensembles.ensemble import Ensembles, key_of
from .._ensembles.meter import Meter, OutOfBudget
from .._methods.lifetimes.measuring import Request, measure
from .._results import lifetime_tables as tables
from .._results import shortcuts
from .._results.cost import Cost, calls_in_words
from .._results.events import Event, Progress, Steps, StopReason
from .._results.export import write_csv
from .._results.lifetime import Front, Lifetime
from .._results.reprs import lifetimes_html
from .._sampling.sampler import Sampler
from .._simulators.contract import flat, knob
from .._simulators.fingerprint import fingerprint
from .._simulators.managed import hooks_of, is_built_in
from .._simulators.missing import MissingModel, NotSavedError
from .._simulators.model import Model, ModelError
from .._support.files import PathLike, located
from .._support.limits import one_of, positive, whole
from .lifetime_arguments import Record, Wanted, checked_values, wanted_of
from .lifetime_files import document, resume_from
from .progress import reported
from .saving import Saving

if TYPE_CHECKING:
    from .._storage import Document

_NO_COPIES = (
    "a lifetime is measured on copies of states, and this model's cannot be copied: "
    "give it copy=, or dump= and restore="
)


class Lifetimes(Saving):
    """Measure the mean time for which a metastable state lasts, at several p. Nothing runs until it is driven.

    It uses the weighted ensemble, or plain simulation where that is cheaper. The model's states must be copyable.
    `Diagram.lifetimes` makes one for all the metastable states of a diagram.

    Parameters
    ----------
    model
        The simulator.
    at
        The values of p.
    until
        The x at which the state has ended, or a function of p that gives it. For a vector x, it may be a function of x
        that says whether it has arrived. It must be a place from which the simulator does not soon return.
    x
        Roughly where the state is, or a function of p that says so. By default it is where the simulator settles.
    coordinate
        A function of a state that grows on the way to ``until``, and measures that progress better than x does.
    tol
        The standard error wanted in the natural logarithm of each lifetime.
    seed, budget, workers, executor, checkpoint, resume
        As in `Continuation`. A checkpoint is written after every lifetime.

    Attributes
    ----------
    front
        How far the walkers have come, as of the last event; or None.

    Examples
    --------
    >>> def evolve(x, p, tau, rng):  # a particle in a double well, with noise of the strength p
    ...     for dt in [tau / np.ceil(tau / 0.05)] * int(np.ceil(tau / 0.05)):
    ...         x = x + (x - x**3) * dt + p * np.sqrt(dt) * rng.standard_normal(x.shape)
    ...     return x
    >>> model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True)
    >>> table = scl.Lifetimes(model, at=[0.2], x=-1, until=1, seed=1).run(progress=False).to_frame()
    >>> round(float(np.log10(table.lifetime[0])))
    6
    """

    def __init__(
        self,
        model: Model,
        at: float | Iterable[float],
        until: Any,
        *,
        x: Any = None,
        coordinate: Callable[[Any], float] | None = None,
        tol: float = 0.2,
        seed: int | None = None,
        budget: int | None = None,
        workers: int | None = None,
        executor: Any = None,
        checkpoint: PathLike | None = None,
        resume: bool = False,
    ) -> None:
        wanted = wanted_of(model, at := checked_values(model, at), until, x, coordinate)
        self._begin(wanted, Record(wanted.targets_at(at)), tol, seed, budget, workers, executor)
        self._take_up(checkpoint, resume, seed)

    def _begin(
        self, wanted: Wanted, record: Record, tol: float, seed: Any, budget: Any, workers: Any, executor: Any
    ) -> None:
        if (hooks := hooks_of(wanted.model)) and not hooks.copyable:
            raise ValueError(_NO_COPIES)
        self._wanted, self._record, self._tol = wanted, record, positive("tol", tol)
        self._seed = secrets.randbits(63) if seed is None else whole("seed", seed, 0)
        self._budget, self._cost = checked_budget(budget), Cost()
        self._horizon: float | None = None
        self._dispatcher, self._identity = Dispatcher(wanted.model, workers, executor), uuid.uuid4().hex
        self._first_code, self._revision = fingerprint(wanted.model), 0
        self._steps: Steps[Lifetime] | None = None
        self._halt: StopReason | None = None
        self._diagram: Any = None
        self._driving = threading.RLock()
        self.front: Front | None = None

    def _take_up(self, checkpoint: PathLike | None, resume: bool, seed: int | None) -> None:
        if one_of("resume", resume, (True, False)) and checkpoint is None:
            raise ValueError("resume=True goes on from a file, so it needs checkpoint=")
        if resume and checkpoint is not None and located(checkpoint).exists():
            resume_from(self, checkpoint, seed)
        self.checkpoint = checkpoint

    @property
    def model(self) -> Model:
        return self._wanted.model

    @property
    def cost(self) -> Cost:
        """The ``calls`` of ``evolve``, the time ``simulated`` and the ``seconds`` that it has spent so far."""
        return self._cost

    @property
    def budget(self) -> int | None:
        """The most calls, or None. `tune` changes it."""
        return self._budget

    def tune(self, *, budget: int | None) -> None:
        """Set the most calls since the start, or None for no limit. A run that had used up its budget then goes on."""
        self._budget, self._halt = checked_budget(budget), None

    @property
    def executor(self) -> Any:
        """Where the model runs. Set it to replace an executor that has failed; the numbers stay the same."""
        return self._dispatcher.executor

    @executor.setter
    def executor(self, executor: Any) -> None:
        self._dispatcher.executor = checked_executor(executor)

    @property
    def horizon(self) -> float | None:
        """The time for which the system will be watched, or None. Figures mark where a state lasts just so long."""
        return self._horizon

    @horizon.setter
    def horizon(self, time: float | None) -> None:
        self._horizon = None if time is None else positive("horizon", time)

    @property
    def rows(self) -> tuple[Lifetime, ...]:
        """The lifetimes so far, in the order in which they were measured."""
        record = self._record
        return tuple(row for row, target in zip(record.done, record.targets, strict=False) if target.listed)

    @property
    def stop_reason(self) -> StopReason | None:
        """Why it has stopped: ``"done"``, ``"budget"`` or ``"model error"``; or None while it can go on."""
        record = self._record
        if len(record.done) == len(record.targets):
            return StopReason("done", " ".join([f"{len(self.rows)} lifetimes.", *self.notes]))
        return self._halt

    @property
    def notes(self) -> tuple[str, ...]:
        """What is wrong with the lifetimes that are flagged, and what to try: a sentence or two for each kind."""
        places: dict[str, list[str]] = {}
        for row in self.rows:
            places.setdefault(row.advice, []).append(f"{row.p:.5g}")
        name = self.model.parameter
        return tuple(f"At {name} = {', '.join(ps)}, {advice}." for advice, ps in places.items() if advice)

    def to_frame(self) -> pd.DataFrame:
        """Return the lifetimes as a table. Those from a diagram have their ``branch``, and come state by state."""
        rows, shape = self.rows, self._wanted.shape
        rows = tuple(sorted(rows, key=lambda q: (q._stretch, q.p))) if self._wanted.from_diagram else rows
        return tables.table(rows, shape[0] if shape else None, self._wanted.from_diagram)

    def to_csv(self, path: PathLike) -> None:
        """Write `to_frame` as CSV in UTF-8."""
        write_csv(self.to_frame(), path)

    @property
    def coexistence(self) -> pd.DataFrame:
        """Each ``p``, with its ``p_se``, at which two states last equally long."""
        return pd.DataFrame(tables.coexistence(self.rows, self._wanted.log_p), columns=["p", "p_se"], dtype=float)

    def tipping(self, time: float) -> pd.DataFrame:
        """Return each ``p``, with its ``p_se``, beyond which a state does not last for ``time``; and its ``branch``."""
        found = tables.tipping(self.rows, positive("time", time), self._wanted.log_p)
        return pd.DataFrame([(p, se, branch) for p, se, _, branch in found], columns=["p", "p_se", "branch"])

    def landscape(self, p: float) -> pd.DataFrame:
        """Return the ``potential``, −ln of the stationary density, against the first component of ``x``.

        If only one state is known at ``p``, it is the density while that lasts. A new ``p`` is measured first.
        """
        (p,) = checked_values(self.model, [p])
        with self._driving:
            if all(target.p != p for target in self._record.targets):
                more = (replace(target, listed=False) for target in self._wanted.targets_at([p], every=True))
                self._record = replace(self._record, targets=(*self._record.targets, *more))
            wanted = [i for i, target in enumerate(self._record.targets) if target.p == p]
            while wanted and len(self._record.done) <= wanted[-1]:
                if self._next_event() is None:
                    raise RuntimeError(f"the landscape at p={p:g} was not measured ({self.stop_reason})")
        rows = [self._record.done[i] for i in wanted]
        if flawed := [row for row in rows if row.status not in ("ok", "no state")]:
            raise ValueError(f"there is no sound landscape at p={p:g}, because {flawed[0].advice}")
        if not (rows := [row for row in rows if len(row._density)]):
            raise ValueError(f"no state that lasts is known at p={p:g}")
        return tables.landscape([row for row in rows if math.isinf(row.lifetime)][:1] or rows)

    def events(self, progress: bool = False) -> Iterator[Event]:
        """Go on from where it is, yielding each `Front`, `Adjustment` and `Lifetime`. See `Continuation.events`."""
        while (event := self._next_event()) is not None:
            if progress or not isinstance(event, Progress):
                yield event

    def run(self, progress: bool = True) -> Lifetimes:
        """Go on to the end, reporting progress unless ``progress`` is false, and return itself."""
        events = self.events(progress=True)
        if progress:
            name, calls = self.model.parameter, lambda: calls_in_words(self.cost, self.budget)
            events = reported(events, name, self._fraction, lambda: self.stop_reason, calls)
        for _ in events:
            pass
        return self

    def _fraction(self, p: float) -> float:
        return len(self._record.done) / len(self._record.targets)

    def close(self) -> None:
        """Close the simulators that it holds. The lifetime in progress is begun again if it goes on."""
        with self._driving:
            self._steps = None
            self._dispatcher.keeper.close()

    def _next_event(self) -> Event | None:
        with self._driving:
            if self.stop_reason in ("done", "budget"):
                return None
            steps, self._steps, self._halt, began = self._steps or self._measure(), None, None, time.monotonic()
            try:
                event: Any = next(steps)
            except StopIteration as end:
                self._add(end.value)
                return end.value  # type: ignore[no-any-return]
            except ModelError as error:
                self._halt = StopReason("model error", f"{error}. The lifetimes so far are kept.")
                raise
            finally:
                self._charge(Cost(seconds=time.monotonic() - began))
            self._steps, self.front = steps, event if isinstance(event, Front) else self.front
            if isinstance(event, OutOfBudget):
                self._halt = StopReason("budget", f"The budget is used up: {event}. To go on, raise it with tune.")
                return None
            return event  # type: ignore[no-any-return]

    def _charge(self, cost: Cost) -> None:
        self._cost += cost

    def _measure(self) -> Steps[Lifetime]:
        wanted, record, model = self._wanted, self._record, self._dispatcher.model
        if isinstance(wanted.model, MissingModel):
            wanted.model.refuse()
        if wanted.lacking:
            raise NotSavedError(f"a file holds no code: to go on, pass {wanted.lacking} again, with resume=True")
        target = record.targets[len(record.done)]
        meter = Meter(lambda _: math.inf if self.budget is None else self.budget - self.cost.calls, self._charge)
        key = (*key_of(self._seed), len(record.done))
        ensembles = _Patient(self._dispatcher, key, wanted.shape, meter)
        known = [row.relaxation for row in record.done if row._stretch == target.stretch and row.relaxation > 0]
        tau = knob(model, "tau", known[-1] / 2 if known else wanted.tau)
        if not (record.done or hooks_of(wanted.model) or is_built_in(wanted.model)):
            y = flat((target.p, target.x), math.prod(wanted.shape))
            if not (yield from copies_are_independent(model, ensembles, y, [target.p] * 2, tau)):
                raise ModelError(_NO_COPIES)
        request = Request(model, self._tol, wanted.has_arrived if target.until is None else None, wanted.coordinate)
        found = yield from measure(Sampler(model, ensembles), request, target, tau)
        return replace(found, simulated=float(f"{meter.simulated:.9g}"))  # how it was summed depends on the clock

    def _add(self, found: Lifetime) -> None:
        record = replace(self._record, done=(*self._record.done, found))
        if record.may_add and len(record.done) == len(record.targets):
            places = [p for p, _ in tables.coexistence(record.done, self._wanted.log_p)]
            places = [round(p) for p in places] if self.model.integer_p else places
            more = self._wanted.targets_at(sorted(set(places) - {target.p for target in record.targets}))
            record = replace(record, targets=(*record.targets, *more), may_add=False)
        self._record, self._revision, self.front = record, self._revision + 1, None
        self._dispatcher.keeper.close_dropped()
        if self._checkpoint:
            self._checkpoint.write()
        if self._diagram is not None:
            self._diagram._change(replace)

    def _document(self) -> Document:
        return document(self)

    def _drivers(self) -> list[Driver]:
        return []

    def _drawn(self) -> Sequence[Any]:
        return [] if self._diagram is None else self._diagram._drawn()  # type: ignore[no-any-return]

    @property
    def _lifetimes(self) -> Lifetimes:
        return self

    def save_figure(self, path: PathLike | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw the lifetimes against p, under their diagram if they have one. See `Branch.save_figure`."""
        return shortcuts.save_figure(self, path, ax=ax, **options)

    save_html = shortcuts.save_html

    def _repr_html_(self) -> str:
        return lifetimes_html(self)

    def __repr__(self) -> str:
        found = ", ".join(f"{p:.5g} ± {se:.2g}" for p, se in self.coexistence.to_numpy())
        wanted = sum(target.listed for target in self._record.targets)
        parts = [f"{len(self.rows)} of {wanted}", f"coexistence at {found}" * bool(found), *self.notes]
        return f"<Lifetimes: {'; '.join(filter(None, parts))}>"


class _Patient(Ensembles):
    """Yields `OutOfBudget` rather than raising it, and tries again when it is resumed. So no work is lost."""

    def run_jobs(self, activity: str, jobs: list[Any]) -> Steps[None]:
        while True:
            try:
                return (yield from super().run_jobs(activity, jobs))
            except OutOfBudget as error:
                yield error  # type: ignore[misc]
