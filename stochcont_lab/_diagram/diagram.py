"""The whole diagram, as users drive it."""

from __future__ import annotations

import functools
import itertools
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast
from weakref import WeakSet

import numpy as np

from .._engine.arguments import checked_budget, chosen
from .._engine.driver import Driver
from .._ensembles.meter import Meter, OutOfBudget
from .._methods.settings import ADAPTABLE
from .._results.cost import Cost, calls_in_words
from .._results.events import Event, Point, Progress, Steps, StopReason
from .._runs.continuation import Continuation
from .._runs.diagram_lifetimes import lifetimes_of
from .._runs.lifetimes import Lifetimes
from .._runs.progress import reported
from .._runs.saving import Saving
from .._simulators.contract import require_model, require_whole_p
from .._simulators.model import ExecutorError, Model, ModelError
from .._support.files import PathLike, located
from .._support.limits import numbers_in, one_of, real, whole
from . import sharing
from .growing import MOST_BRANCHES, grown, reviewed
from .keeping import document, saved_lifetimes, saved_plan
from .plan import SEARCH, Member, Plan, related
from .search import search
from .tables import Results

if TYPE_CHECKING:
    from .._storage import Document, SavedFile

_SEARCHED = 9  # values of p, so that a state is found if it lasts for a ninth of the bounds
_MOST_SEARCHED = 1000


class Diagram(Results, Saving):
    """Follow every branch that can be reached from the starts. Nothing is computed until it is driven.

    Parameters
    ----------
    model, bounds
        As in `Continuation`.
    start
        As in `Continuation`, or a list of such. Each is followed both ways.
    depth
        How many switches in a row may lead to a branch; 0 for none.
    search
        Whether to look for stable states that no branch has reached: True for nine values of p spread over the
        bounds, or how many, or a list of them.
    cycles
        Whether to follow the oscillation that is born at each Hopf point.
    checkpoint, resume
        As in `Continuation`, for one file that holds all branches.
    budget
        The most calls of the model's ``evolve``, for all branches and the search together. `tune` changes it.
    **options
        The other arguments of `Continuation`, for every branch.

    Examples
    --------
    >>> def evolve(x, p, tau, rng):  # x relaxes to p
    ...     return p + (x - p) * np.exp(-tau) + 0.01 * rng.standard_normal()
    >>> model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x)
    >>> diagram = scl.Diagram(model, start=(1.5, 1.5), bounds=(1, 2), ds=0.3, seed=1).run(progress=False)
    >>> diagram.to_frame().p.agg(["min", "max"]).tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        model: Model,
        start: Any,
        bounds: tuple[float, float],
        depth: int = 2,
        *,
        search: bool | int | Iterable[float] = False,
        cycles: bool = False,
        checkpoint: PathLike | None = None,
        resume: bool = False,
        budget: int | None = None,
        **options: Any,
    ) -> None:
        first, *others = _starts(model, start)
        if others and (own := [name for name in ("state", "heading") if options.get(name) is not None]):
            raise ValueError(f"{own[0]} belongs to one start, and there are {1 + len(others)}")
        run = Continuation(model, first, bounds, **options)
        self._begin(Plan())
        for one in (run, *(run.spawn(other, options.get("direction")) for other in others)):
            self._plan = self._plan.with_member(Member(one, self._plan.free_name()))
        self.depth, self.search, self.cycles = depth, search, cycles
        self.tune(budget=budget)
        if one_of("resume", resume, (True, False)) and checkpoint is None:
            raise ValueError("resume=True goes on from a file, so it needs checkpoint=")
        if resume and checkpoint is not None and located(checkpoint).exists():
            self._resume(checkpoint, run, {"start": first, "bounds": bounds, **options})
        self.checkpoint = checkpoint

    def _begin(self, plan: Plan, identity: str = "", lifetimes: Lifetimes | None = None) -> None:
        self._plan, self._identity = plan, identity or uuid.uuid4().hex
        self._changing = threading.RLock()
        self._lifetimes = lifetimes
        if lifetimes is not None:
            lifetimes._diagram = self
        self._former: WeakSet[Driver] = WeakSet()  # were dropped, and may not have been collected yet
        for driver in self._drivers():
            self._limit(driver)

    def _resume(self, path: PathLike, first: Continuation, given: Mapping[str, Any]) -> None:
        """Take up the diagram in a file. ``depth``, ``search``, ``cycles`` and any ``budget`` stay as just given."""
        from .._storage import read

        if "opens_as" in ((file := read(path)).diagram or {}):
            raise ValueError(f"{path} is a checkpoint of lifetimes: use load, or choose another checkpoint")
        if file.diagram is None:
            raise ValueError(f"{path} holds one run: use Diagram.of(load(path, model)), and another checkpoint")
        arguments, dispatcher = chosen(first.settings, given), first._driver.dispatcher
        if "runs/0" in file.runs:
            file.runs["runs/0"].require_beginning({name: v for name, v in arguments.items() if not callable(v)})
        schedules = {name: arguments[name] for name in ADAPTABLE if callable(arguments.get(name))}
        plan = saved_plan(file, first.model, schedules, dispatcher.workers, dispatcher.executor)
        kept = ("depth", "search", "cycles", *(("budget", "shares") if self._plan.shares else ()))
        lifetimes = saved_lifetimes(file, plan, dispatcher.workers, dispatcher.executor)
        self._begin(replace(plan, **{name: getattr(self._plan, name) for name in kept}), file.identity, lifetimes)

    @classmethod
    def _from_file(
        cls, file: SavedFile, model: Any, schedules: Any, workers: Any, executor: Any, family: Any
    ) -> Diagram:
        diagram, plan = cls.__new__(cls), saved_plan(file, model, schedules, workers, executor, family)
        diagram._begin(plan, file.identity, saved_lifetimes(file, plan, workers, executor))
        return diagram

    @classmethod
    def of(cls, runs: Continuation | Iterable[Continuation] | Mapping[str, Continuation], depth: int = 2) -> Diagram:
        """Make a diagram of runs that you have: one, a list, or a dictionary by name. `run` then completes it."""
        diagram = cls.__new__(cls)
        diagram._begin(Plan(depth=whole("depth", depth, 0)))
        listed: Any = runs if np.iterable(runs) and not isinstance(runs, Continuation) else [runs]
        for name, run in runs.items() if isinstance(runs, Mapping) else ((None, run) for run in listed):
            diagram.add(run, name)
        if not diagram._plan.members:
            raise ValueError("a diagram needs at least one run")
        return diagram

    @classmethod
    def _joined(cls, diagrams: Sequence[Diagram], names: Iterable[str]) -> Diagram:
        """Return several diagrams as one for a file, with these ``names`` for their runs and the first lifetimes."""
        plan, joined = functools.reduce(Plan.joined, (one._plan for one in diagrams)), cls.__new__(cls)
        for number, name in zip([n for n, member in plan.members.items() if member.name], names, strict=True):
            plan = plan.changed(number, name=name)
        joined._begin(replace(plan, budget=None))
        joined._lifetimes = next((one._lifetimes for one in diagrams if one._lifetimes is not None), None)
        return joined

    def _change(self, rule: Callable[[Plan], Plan]) -> None:
        """Swap the plan for the next, and write that down."""
        with self._changing:
            if (plan := rule(before := self._plan)) is before:
                return
            drivers = [member.driver for member in plan.members.values()]
            gone = [member.driver for member in before.members.values() if member.driver not in drivers]
            other_cost = sum((driver.cost for driver in gone), plan.other_cost)
            self._plan = replace(plan, revision=before.revision + 1, other_cost=other_cost)
            self._former.update(gone)
            for driver in (*drivers, *gone):
                self._watch(driver, driver in drivers)
                self._limit(driver, driver in drivers)
        if self._checkpoint:
            self._checkpoint.write()

    def close(self) -> None:
        """Close the simulators of every branch, as `Continuation.close` does."""
        with ExitStack() as calls:
            for driver in (*self._drivers(), *self._former):
                calls.callback(driver.close)
            if self._lifetimes is not None:
                calls.callback(self._lifetimes.close)

    def _document(self) -> Document:
        plan = self._plan
        ended = all(member.driver.stop_reason(member.driver.record) for member in plan.members.values())
        return document(self._identity, plan, ended and plan.active is None and self.complete, self._lifetimes)

    def _drivers(self) -> list[Driver]:
        return [member.driver for member in self._plan.members.values()]

    @property
    def runs(self) -> dict[str, Continuation]:
        """The runs by name, in the order in which they were found. Each can be tuned, rewound and driven alone."""
        return {member.name: member.run for member in self._plan.members.values() if member.name}

    @property
    def active(self) -> str | None:
        """The name of the branch that `events` is working on, if any."""
        plan = self._plan
        return None if plan.active is None else plan.members[plan.active].name

    @property
    def complete(self) -> bool:
        """Whether `events` has nothing left to do."""
        ways = self._due({}), grown(self._plan), self._search_due(), sharing.next_topped_up(self._plan)
        return all(way is None for way in ways)

    @property
    def cost(self) -> Cost:
        """What all branches and the search have spent, including branches that were dropped or removed."""
        return sharing.cost(self._plan)

    @property
    def budget(self) -> int | None:
        """The most calls for the whole diagram, or None. `tune` changes it."""
        return self._plan.budget

    def tune(self, *, budget: int | None) -> None:
        """Set the most calls for the whole diagram since its start, or None for no limit.

        Branches that had stopped as ``"budget"`` then go on at the next `run`. Other settings are tuned on `runs`.
        """
        if (budget := checked_budget(budget)) != self.budget:
            self._change(lambda plan: replace(plan, budget=budget, shares=True))
            if (active := self._plan.active) is not None and self._plan.members[active].run.branch.stop_reason is None:
                self._give_share(active)

    def _limit(self, driver: Driver, limited: bool = True) -> None:
        """Hold ``driver`` to this diagram's budget, or no longer. A run may be in other diagrams too."""
        if limited and self.budget is not None:
            driver.shared_budgets[id(self)] = self._calls_left
        else:
            driver.shared_budgets.pop(id(self), None)

    def _calls_left(self) -> float:
        return sharing.calls_left(self._plan)

    def _calls_in_words(self) -> str:
        return calls_in_words(self.cost, self.budget)

    def _give_share(self, number: int) -> None:
        run = self._plan.members[number].run
        if (share := sharing.share(self._plan, number)) != run.settings.budget or run.branch.stop_reason == "budget":
            run.tune(budget=share)

    def _charge_search(self, cost: Cost) -> None:
        with self._changing:
            self._plan = replace(self._plan, other_cost=self._plan.other_cost + cost)

    @property
    def model(self) -> Model:
        """The model of the first branch."""
        return cast(Model, self._drivers()[0].model)

    @property
    def executor(self) -> Any:
        """Where the model runs. Set it to replace one that has failed, in every run."""
        return self._drivers()[0].dispatcher.executor

    @executor.setter
    def executor(self, executor: Any) -> None:
        for member in self._plan.members.values():
            member.run.executor = executor

    @property
    def depth(self) -> int:
        """How many switches in a row may lead to a branch. Raise it and `run` again to go further."""
        return self._plan.depth

    @depth.setter
    def depth(self, depth: int) -> None:
        self._change(lambda plan: replace(plan, depth=whole("depth", depth, 0)))

    @property
    def search(self) -> Any:
        """The values of p at which other states are looked for. It can be set as the argument can."""
        return self._plan.search

    @search.setter
    def search(self, wanted: Any) -> None:
        self._change(lambda plan: replace(plan, search=_searched(self._drivers()[0], wanted)))

    @property
    def cycles(self) -> bool:
        """Whether the oscillation from each Hopf point is followed."""
        return self._plan.cycles

    @cycles.setter
    def cycles(self, wanted: bool) -> None:
        self._change(lambda plan: replace(plan, cycles=bool(one_of("cycles", wanted, (True, False)))))

    @property
    def hidden(self) -> tuple[str, ...]:
        """The names of the branches that figures leave out."""
        return tuple(member.name for member in self._plan.members.values() if member.hidden)

    def _number(self, name: str) -> int:
        numbers = {member.name: number for number, member in self._plan.members.items() if member.name}
        return numbers[one_of("branch", name, numbers)]

    def _checked(self, name: Any) -> str:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"the name of a branch must be some text, not {name!r}")
        if name in self.runs:
            raise ValueError(f"there is already a branch named {name!r}")
        return name

    def add(self, run: Continuation, name: str | None = None) -> str:
        """Add a run unless the diagram has it, and return its name."""
        if not isinstance(run, Continuation):
            raise TypeError(f"a diagram is made of Continuation objects, not of {type(run).__name__}")
        with self._changing:
            if known := [known for known, other in self.runs.items() if other is run]:
                return known[0]
            own = self._plan.free_name() if name is None else self._checked(name)
            self._change(lambda plan: plan.with_member(replace(related(plan, run), name=own)))
        return own

    def rename(self, name: str, new: str) -> None:
        """Give a branch another name."""
        self._change(
            lambda plan: plan.changed(
                self._number(name), name=new if new == name else self._checked(new), on_trial=False
            )
        )

    def hide(self, name: str, hidden: bool = True) -> None:
        """Leave a branch out of figures, or show it again. Tables and files keep it."""
        self._change(lambda plan: plan.changed(self._number(name), hidden=bool(hidden)))

    def remove(self, name: str) -> Continuation:
        """Take a branch out, and return its run. The diagram does not follow it again; those switched from it stay."""
        with self._changing:
            run = self._plan.members[number := self._number(name)].run
            if len(self.runs) == 1:
                raise ValueError("the only branch cannot be removed")
            self._change(lambda plan: plan.without(number))
        return run

    def lifetimes(self, at: Any = None, tol: float = 0.2, **options: Any) -> Lifetimes:
        """Return the `Lifetimes` of the metastable states. Each lasts until it reaches the next stable state.

        By default ``at`` is a spread over each range where a state is metastable, and then the p at which two seem to
        coexist. The ``options`` are those of `Lifetimes`. The diagram keeps the last that it has returned as
        `measured_lifetimes`, and draws and saves them with its branches.
        """
        first = next((m.run for m in self._plan.members.values() if m.steady and m.driver.record.nodes), None)
        self._lifetimes = lifetimes_of(self, first, at, tol, options)
        return self._lifetimes

    @property
    def measured_lifetimes(self) -> Lifetimes | None:
        """What `lifetimes` last returned, also before the diagram was saved and loaded; or None."""
        return self._lifetimes

    def events(self, progress: bool = False) -> Iterator[Event]:
        """Go on from where the diagram is, yielding the events of one run after another. See `Continuation.events`.

        Raises
        ------
        ModelError
            If the executor fails, or if the model has failed and no branch has a point. Otherwise a branch whose model
            fails is left for the next time, and the diagram is not `complete`.
        """
        return (event for event in self._work() if progress or not isinstance(event, Progress))

    def _work(self) -> Steps[None]:
        errors: dict[int, ModelError] = {}
        while True:
            self._review()
            if (number := self._due(errors)) is not None:
                try:
                    yield from self._follow(number)
                except ExecutorError:
                    raise
                except ModelError as error:
                    errors[number] = error
            elif grown(self._plan):
                self._change(lambda plan: grown(plan) or plan)
            elif (number := sharing.next_topped_up(self._plan)) is not None:
                self._give_share(number)
                self._change(lambda plan: replace(plan, active=number))
            elif due := self._search_due():
                yield from self._search(*due)
            else:
                break
        self._change(lambda plan: plan if plan.active is None else replace(plan, active=None))
        if errors and not self._has_points():
            raise next(iter(errors.values()))

    def _has_points(self) -> bool:
        return any(driver.record.nodes for driver in self._drivers())

    def _due(self, failed: Mapping[int, ModelError]) -> int | None:
        """Return the first member with work to do. One whose model failed gets another try whenever it is driven."""
        unfinished = None, "model error"
        drivers = ((number, member.driver) for number, member in self._plan.members.items() if number not in failed)
        return next((n for n, d in drivers if d.record.outbox or d.stop_reason(d.record) in unfinished), None)

    def _follow(self, number: int) -> Steps[None]:
        member = self._plan.members[number]
        # A branch that is taken up again after a pause keeps the share that it has planned with.
        if self._plan.active != number or (self._plan.shares and not member.driver.cost.calls):
            self._give_share(number)
        self._change(lambda plan: replace(plan.changed(number, name=member.name or plan.free_name()), active=number))
        for event in member.run.events(progress=True):
            yield event
            if isinstance(event, Point):
                self._review()
            if member.run not in self.runs.values():
                return

    def _review(self) -> None:
        """Stop or drop the active member, if it has come onto a branch that the diagram has."""
        with self._changing:
            if (number := self._plan.active) is not None:
                plan, reason = reviewed(self._plan, number)
                if reason:
                    plan.members[number].driver.stop(reason)
                self._change(lambda _: plan)

    def _search_due(self) -> tuple[float, int] | None:
        """Return the next value of p to search, and the member that lends its settings."""
        plan = self._plan
        # A search would take the missing part of a branch that has stopped at its budget for a new one.
        p = None if plan.search_halt in plan.tried or sharing.stopped(plan) else plan.next_search()
        first = next((n for n, member in plan.members.items() if member.steady and member.driver.record.nodes), None)
        return None if p is None or first is None else (p, first)

    def _search(self, p: float, first: int) -> Steps[None]:
        plan, meter = self._plan, Meter(lambda _: self._calls_left(), self._charge_search)
        steps = search([plan.members[first].run, *(m.run for m in plan.kin(first).values())], p, meter)
        try:
            runs = yield from _timed(steps, self._charge_search)
        except OutOfBudget:
            self._change(lambda plan: replace(plan, tried=plan.tried | {plan.search_halt}))
            return
        except ExecutorError:
            raise
        except ModelError as error:
            runs, note = [], f"The search for other states at {self.model.parameter} = {p:.5g} failed: {error}."
            self._change(lambda plan: plan.noting(note))

        def added(plan: Plan) -> Plan:
            for run in runs[: max(0, MOST_BRANCHES - len(plan.members))]:
                plan = plan.with_member(Member(run, "", SEARCH, on_trial=True))
            return replace(plan, tried=plan.tried | {f"search {p!r}"})

        self._change(added)

    def run(self, progress: bool = True) -> Diagram:
        """Go on to the end, reporting progress unless ``progress`` is false, and return the diagram."""
        events = self.events(progress=True)
        if progress:
            events = reported(events, self.model.parameter, self._fraction, self._ending, self._calls_in_words)
        for _ in events:
            pass
        return self

    def _fraction(self, p: float) -> float:
        return run._fraction(p) if (run := self.runs.get(self.active or "")) else 0.0

    def _ending(self) -> StopReason:
        return StopReason("done", " ".join([f"{len(self.runs)} branches.", *self.notes]))


def _timed(steps: Steps[list[Continuation]], report: Callable[[Cost], None]) -> Steps[list[Continuation]]:
    """Pass on ``steps``, and report the seconds for which they work."""
    with closing(steps):
        while True:
            began = time.monotonic()
            try:
                event = next(steps)
            except StopIteration as end:
                return end.value
            finally:
                report(Cost(seconds=time.monotonic() - began))
            yield event


def _starts(model: Model, start: Any) -> list[Any]:
    """Return the starts as a list. A list of numbers holds values of p, if the model can start from p alone."""
    require_model(model)
    if not isinstance(start, list | tuple):
        return [start]
    if not start:
        raise ValueError("start is empty")
    several = isinstance(start[0], list | tuple) or (isinstance(start, list) and model._has("create"))
    if several and len(start) > MOST_BRANCHES:
        raise ValueError(f"a diagram takes up to {MOST_BRANCHES} starts, not {len(start)}")
    return list(start) if several else [start]


def _searched(driver: Driver, wanted: Any) -> tuple[float, ...]:
    """Return the values of p that the argument ``search`` stands for."""
    bounds = driver.record.settings.bounds
    if np.iterable(wanted):
        if len(wanted := list(itertools.islice(wanted, _MOST_SEARCHED + 1))) > _MOST_SEARCHED:
            raise ValueError(f"search takes up to {_MOST_SEARCHED} values of p, and was given more")
        values = np.ravel(numbers_in("search", wanted, real) if wanted else [])
        require_whole_p(driver.model, "search", values)
        if np.any((values < bounds[0]) | (values > bounds[1])):
            raise ValueError(f"search={wanted} must lie within bounds={bounds}")
    else:
        count = _SEARCHED * bool(wanted) if isinstance(wanted, bool | np.bool_) else whole("search", wanted, 0)
        if count > _MOST_SEARCHED:
            raise ValueError(f"search takes up to {_MOST_SEARCHED} values of p, not {count}")
        low, high = driver.coordinates.inner_p(np.array(bounds))
        values = driver.coordinates.outer_p(low + (high - low) * (np.arange(count) + 0.5) / (count or 1))
    return tuple(np.unique(np.rint(values) if driver.model.integer_p else values).tolist())
