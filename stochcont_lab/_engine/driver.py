"""The state of a run, and the one loop that moves it on."""

from __future__ import annotations

import itertools
import math
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._coordinates import BrokenLawError, Coordinates, survey, wound_up
from .._ensembles.dispatch import Dispatcher
from .._ensembles.ensemble import SURVEY_KEY, Ensembles, ancestors, key_of
from .._ensembles.meter import Meter, OutOfBudget
from .._methods.interface import Method
from .._methods.node import Node
from .._methods.scaling import first_scale
from .._methods.settings import ADAPTABLE, Knobs, Settings, first_knobs, turned
from .._methods.table import METHODS
from .._methods.work import Work
from .._results.cost import Cost
from .._results.events import Event, Fit, Progress, Steps, StopReason
from .._sampling.sampler import Sampler
from .._simulators.copying import available, offspring
from .._simulators.fingerprint import fingerprint
from .._simulators.managed import held_by, managed
from .._simulators.missing import MissingModel, NotSavedError
from .._simulators.model import Floats, Model, ModelError, States, System
from .._simulators.owning import are_owned, are_usable, at_rest, holds_resources, stored_bytes
from .._support.limits import memory_budget, whole
from .arguments import names_in, require_ensembles_fit, tuned
from .journal import Intervention, Journal, folded
from .stepping import advance, finished

REWIND_DEPTH = 10  # points for which microstates are kept
_REWIND_BYTES = 256 * 2**20  # or fewer, if they would take more than this

History = tuple[States, ...]


@dataclass(frozen=True)
class Record:
    """A run at one moment. The point in progress is a pure function of it, so it can always be begun again.

    A run moves on by swapping its record for a new one. So an interrupt can strike anywhere, and any thread
    can read or save the run at any time.

    Attributes
    ----------
    opening, settings
        The settings with the journal's closed tunings, and with all of them.
    nodes, shown
        The accepted points in the method's coordinates, and in the user's.
    histories
        The microstates with which to go on, by the number of points. Those that are gone have no entry.
    failure
        Why the point in progress failed, if it did.
    interrupted
        Whether an exception broke off the point in progress.
    emitted, knobs
        How many events of the point in progress have been handed out, and its τ, M, σ and ds at the last.
    outbox
        The events of the last point that have not.
    spent
        The calls that count as made before the point in progress, from which a method plans. Unlike `Driver.cost`, it
        is the same in a replay, and however often the run was interrupted.
    """

    opening: Settings
    settings: Settings
    journal: Journal
    nodes: tuple[Node, ...] = ()
    histories: Mapping[int, History] = field(default_factory=dict)
    failure: StopReason | None = None
    interrupted: bool = False
    emitted: int = 0
    knobs: Knobs | None = None
    outbox: tuple[Event, ...] = ()
    shown: tuple[Node, ...] = ()
    spent: int = 0

    @property
    def place(self) -> tuple[int, int]:
        """Tells each point in progress from every other, and seeds its random streams."""
        return self.journal.rewinds, len(self.nodes)


@dataclass
class _Attempt:
    """The work on one point, on the survey before the first, or on a refinement.

    Attributes
    ----------
    seen
        Counts its events, apart from progress.
    refining
        For a refinement, the journal with which it began.
    """

    place: tuple[int, int]
    work: Work | None
    steps: Steps[tuple[Node, States] | StopReason | Coordinates]
    meter: Meter
    seen: int = 0
    refining: Journal | None = None


class Driver:
    """Owns a run's `Record`, and works on its next point.

    Attributes
    ----------
    initial, given
        The settings and the history (from ``state=``) with which the run began; None if a file could not hold it.
    found_state
        Whether ``given`` comes from a simulation of ours, so that the user does not have it.
    identity, first_code
        Tell this run's files from any other's, and its model, as it was before it ran, from any other.
    coordinates, surveyed
        Those in which the method works, and whether the trials that complete them have been made.
    on_point
        By their owners, what is called after each point is stored and before it is handed out; again, if one raises.
    cost
        All that the run has spent, up to this moment.
    shared_budgets
        By their owners, what returns the calls that are left in each budget that the run shares with others.
    """

    def __init__(
        self,
        model: System,
        initial: Settings,
        given: History | None,
        dispatcher: Dispatcher,
        script: Iterable[Intervention] = (),
    ) -> None:
        self.model, self.initial, self.dispatcher = model, initial, dispatcher
        self.given = given = given and tuple(map(self._own, given))
        histories = {} if given is None else {0: given}
        self.record = Record(initial, initial, Journal(script=tuple(script)), histories=histories)
        self.identity, self.first_code = uuid.uuid4().hex, fingerprint(model)
        self.coordinates, self.surveyed = Coordinates(initial.log_p), False
        self.on_point: dict[int, Callable[[], None]] = {}
        self.cost, self.found_state = Cost(), False
        self.shared_budgets: dict[int, Callable[[], float]] = {}
        self._unreported = self._warned = False
        self._attempt: _Attempt | None = None
        self._swapping = threading.RLock()  # held for an instant, to change the record
        self._driving = threading.RLock()  # held while the model runs

    def _own(self, states: States) -> States:
        """Return given ``states`` as this run's own, so that it does not matter when the run that gave them closes."""
        if are_owned(states):
            self.dispatcher.keeper.claim(states := offspring(states, available(states, np.arange(len(states)))))
        return states

    def close(self) -> None:
        """Close every state that is still running. The point in progress is begun again if the run goes on."""
        with self._driving:
            attempt, self._attempt = self._attempt, None
            try:
                if attempt:
                    attempt.steps.close()
                self.dispatcher.keeper.close()
            finally:
                with self._swapping:
                    self.record = _without_closed(self.record)
                    self.given = self.given if all(map(are_usable, self.given or ())) else None

    def take_over(self, dispatcher: Dispatcher) -> None:
        """Run on ``dispatcher`` from now on, whose keeper then closes the states that were read from a file."""
        self.dispatcher = dispatcher
        for block in itertools.chain(self.given or (), *self.record.histories.values()):
            dispatcher.keeper.claim(held_by(dispatcher.model, block) if are_owned(block) else block)

    @property
    def method(self) -> Method:
        return METHODS[self.initial.method]

    def stop_reason(self, record: Record) -> StopReason | None:
        """Return why the run has ended at ``record``, if it has."""
        if record.journal.due(0):
            return None
        # A point that is begun gets finished, whatever is tuned meanwhile.
        if record.failure or record.journal.tick:
            return record.failure
        usual = finished(record.settings, wound_up(record.shown, self.model))
        return self.method.ending(record.settings, record.shown, usual)

    def shown(self, nodes: Iterable[Node], journal: Journal) -> tuple[Node, ...]:
        """Map ``nodes`` to the user's coordinates."""
        tunings = (p for entry in journal.entries for p in entry.changes.get("bounds", ()))
        landmarks = {self.initial.start[0], *self.initial.bounds, *self.initial.at, *tunings}
        return tuple(self.coordinates.node(node, self.model, landmarks) for node in nodes)

    def inner(self) -> tuple[Settings, Floats, tuple[Node, ...]]:
        """Return the settings, the scale and the points in the method's coordinates, for its advice and its charts."""
        record, settings = self.record, self.coordinates.settings(self.record.settings)
        if record.nodes:
            return settings, record.nodes[-1].scale, record.nodes
        return settings, first_scale(self.coordinates.system(self.model, record.settings, None), settings), ()

    def _states_kept(self, settings: Settings) -> int:
        """Return for how many points back microstates are kept. Structure lifting may be turned on later."""
        return max(self.method.states_used(settings), self.model.max_lifting > 0)

    @property
    def work(self) -> Work | None:
        """The working state of the point in progress, if it is under way."""
        attempt = self._attempt
        return attempt.work if attempt and attempt.place == self.record.place else None

    @property
    def knobs(self) -> Knobs:
        """τ, M, σ and ds as the next cloud will have them, unless they adapt first."""
        record = self.record
        journal, nodes, knobs = record.journal, record.nodes, record.knobs
        unread = [entry for entry in journal.open if knobs is None or entry.tick >= journal.tick]
        changed = {name: value for entry in unread for name, value in entry.changes.items()}
        if knobs and not changed:
            return knobs
        knobs = knobs or (nodes[-1].knobs if nodes else None)
        try:
            knobs = knobs or first_knobs(self.model, record.settings)
            p = record.shown[-1].point.p if nodes else record.settings.start[0]
            return turned(self.model, knobs, record.settings, changed, p)
        except NotSavedError:
            return knobs or Knobs(np.nan, 0, np.nan, record.settings.ds)

    def tune(self, changes: dict[str, Any]) -> None:
        if "adapt" in changes:
            changes["adapt"] = names_in(changes["adapt"])
        with self._swapping:
            record = self.record
            after = tuned(self.model, record.settings, changes)
            if record.nodes and not after.bounds[0] <= (p := record.shown[-1].point.p) <= after.bounds[1]:
                raise ValueError(f"bounds={after.bounds} leave out the last point, p={p:g}")
            checked = {name: getattr(after, name) for name in changes}
            if "adapt" in changes:
                # A knob that stops adapting, or leaves its schedule to adapt, does so from its present value.
                held = {*record.settings.adapt, *changes["adapt"]} - {*after.adapt, *changes}
                present = {name: getattr(self.knobs, name) for name in ADAPTABLE if name in held}
                checked = present | checked | {"adapt": changes["adapt"]}
                after = tuned(self.model, record.settings, checked)
            folded(self.model, after, record.journal.script)  # refuses what the rest of a replay contradicts
            record = replace(record, settings=after, journal=record.journal.tune(checked))
            # Begun again as it was, the point would repeat the very cloud that failed or took too long.
            again = record.failure or record.interrupted or (self._lacks_states(record) and self.work is not None)
            self.record = self._rewound(record, 0) if again else record

    def _lacks_states(self, record: Record) -> bool:
        """Say whether the next point is made from microstates that a file did not hold."""
        return len(record.nodes) not in record.histories and self.method.states_used(record.settings) > 0

    def stop(self, reason: StopReason) -> None:
        """End the run at its last point. A tuning or a rewind lets it go on."""
        with self._swapping:
            self.record, self._attempt, self._unreported = replace(self.record, failure=reason), None, True

    def rewind(self, n: int) -> None:
        n = whole("the number of points to rewind", n, 0)
        with self._swapping:
            self.record = self._rewound(_scripted(self.record, ()), n)

    def swap(self, record: Record) -> Record:
        """Go back to an earlier ``record`` of this run, and return the one that it replaces."""
        with self._swapping:
            replaced, self.record = self.record, replace(_without_closed(record), outbox=())
            self._attempt, self._unreported = None, True
        return replaced

    def refine(self, k: int, tol: float) -> None:
        """Abandon the point in progress, and narrow the special point ``k``. A run that has ended stays so."""
        with self._driving:
            with self._swapping:
                before, entry = self.record, Intervention(len(self.record.nodes), refine=(k, tol))
                record = self._rewound(before, 0) if before.journal.tick else before
                self.record = replace(_scripted(record, (entry,)), failure=before.failure)
            try:
                attempt = self._attempt = self._begin()
                while attempt and self._attempt is attempt:
                    self._pull(attempt)
            finally:
                with self._swapping:
                    self.record, self._attempt = _scripted(self.record, ()), None
            self._report()

    def _report(self) -> None:
        if self._unreported:
            for call in list(self.on_point.values()):
                call()
            self._unreported = False

    def _rewound(self, record: Record, n: int, afresh: bool = False, abandoned: int | None = None) -> Record:
        if abandoned is None:
            abandoned = 0 if record.settings.budget is None else max(self.cost.calls - record.spent, 0)
        keep = len(record.nodes) - n
        afresh = afresh or (keep >= 0 and keep not in record.histories and self._states_kept(record.settings) > 0)
        journal = record.journal.rewind(n, afresh, abandoned)
        histories = {k: past for k, past in record.histories.items() if k < keep or k == 0}
        histories[keep] = () if afresh else record.histories.get(keep, ())
        outbox = () if n else record.outbox
        nodes, shown = record.nodes[:keep], record.shown[:keep]
        spent = record.spent + abandoned
        return Record(
            record.opening, record.settings, journal, nodes, histories, outbox=outbox, shown=shown, spent=spent
        )

    def next_event(self) -> Event | None:
        """Work until there is an event, and return it; or None at the end."""
        with self._driving:
            while True:
                self.dispatcher.keeper.close_dropped()
                self._report()
                with self._swapping:
                    if outbox := self.record.outbox:
                        self.record = replace(self.record, outbox=outbox[1:])
                        return outbox[0]
                    if self._attempt is None or self._attempt.place != self.record.place:
                        self._attempt = self._begin()
                    if (attempt := self._attempt) is None:
                        return None
                if (event := self._pull(attempt)) is not None:
                    return event

    def _begin(self) -> _Attempt | None:
        record = self.record
        while (entry := (record := self._noted(record, record.journal.follow_script(0))).journal.due(0)) is not None:
            if entry.refine:
                return self._begin_refining(record, *entry.refine)
            record = _scripted(record, record.journal.script[1:])
            record = self._rewound(record, entry.rewind or 0, entry.afresh, entry.abandoned)
        if record.failure == "model error":
            record = replace(record, failure=None)
        if self.stop_reason(record) is not None:
            self.record = record
            return None
        if isinstance(self.model, MissingModel):
            self.model.refuse()
        require_ensembles_fit(self.model, record.settings)  # a loaded run may come from a larger machine
        if self._lacks_states(record):
            record = self._rewound(record, 0, afresh=True)
        meter = Meter(self._allowance, self._charge, record.spent)
        if not self.surveyed and not record.nodes and isinstance(self.model, Model):
            self.record, key = record, (*key_of(self.initial.seed), *SURVEY_KEY)
            ensembles = Ensembles(self.dispatcher, key, np.shape(self.initial.start[1]), meter)
            return _Attempt(record.place, None, survey(self.model, record.settings, self.given or (), ensembles), meter)
        work = self._work(record, meter)
        self.record = replace(record, journal=record.journal.reach(0), interrupted=False)
        return _Attempt(record.place, work, self.method.next_point(work, advance), meter)

    def _begin_refining(self, record: Record, k: int, tol: float) -> _Attempt:
        if isinstance(self.model, MissingModel):
            self.model.refuse()
        specials = [special for node in record.shown for special in node.specials]
        if k >= len(specials):
            raise IndexError(f"there is no special point {k} to refine: the branch has {len(specials)}")
        low, high = self.coordinates.inner_p(np.array([specials[k].p, specials[k].p + tol]))
        self.record, meter = record, Meter(self._allowance, self._charge, record.spent)
        work = self._work(replace(record, opening=record.settings), meter, listening=False)
        return _Attempt(record.place, work, self.method.refine(work, k, high - low), meter, refining=record.journal)

    def _allowance(self, position: int) -> float:
        """Return how many calls may still be made. A budget that is tuned holds at once, not from the next cloud."""
        budget = self.record.settings.budget
        own = math.inf if budget is None else budget - max(position, self.cost.calls)
        return min([own, *(left() for left in list(self.shared_budgets.values()))])

    def _charge(self, cost: Cost) -> None:
        with self._swapping:
            self.cost += cost

    def _out_of_budget(self, error: OutOfBudget) -> StopReason:
        if self.shared_budgets:
            whose, how = "The branch has used up its share of the diagram's budget", "diagram.tune(budget=...)"
        else:
            whose, how = f"The run has made {self.cost.calls:,} calls, which uses up its budget", "tune(budget=...)"
        return StopReason("budget", f"{whose}: {error}. To go on, raise the total with {how}.")

    def _work(self, record: Record, meter: Meter, listening: bool = True) -> Work:
        """Return the working state for the next point. All that it holds is in the method's coordinates."""
        coordinates, outer, ticks = self.coordinates, record.opening, itertools.count()
        model = coordinates.system(self.model, outer, record.shown[-1].point.x if record.shown else None)
        settings, key = coordinates.settings(outer), (*key_of(self.initial.seed), *record.place)
        ensembles = coordinates.ensembles(
            self.dispatcher.for_model(model._simulator()), key, np.shape(settings.start[1]), meter
        )

        def tunings(inner: Settings) -> tuple[Settings, Mapping[str, Any]]:
            nonlocal outer
            outer, changed = self._read(outer, record.place, next(ticks)) if listening else (outer, {})
            return coordinates.tuned(model, inner, outer, changed) if changed else inner, changed

        simulator, sampler = (
            managed(self.model._simulator(), coordinates.copyable),
            Sampler(model, ensembles, bool(record.nodes)),
        )
        history = [held_by(simulator, block) for block in record.histories.get(len(record.nodes), ())]
        return Work(model, settings, record.nodes, history, sampler, self.method.memory(), tunings)

    def _noted(self, record: Record, journal: Journal) -> Record:
        """Put in a ``journal`` that may have taken tunings over from its script."""
        settings = folded(self.model, record.settings, journal.open[len(record.journal.open) :])
        return replace(record, journal=journal, settings=settings)

    def _read(self, settings: Settings, place: tuple[int, int], tick: int) -> tuple[Settings, Mapping[str, Any]]:
        """Apply the changes that take effect at ``tick`` to ``settings``, and return both."""
        with self._swapping:
            if place != self.record.place:
                return settings, {}
            self.record = self._noted(self.record, self.record.journal.reach(tick))
            due = [entry for entry in self.record.journal.open if entry.tick == tick]
        return folded(self.model, settings, due), {
            name: value for entry in due for name, value in entry.changes.items()
        }

    def _pull(self, attempt: _Attempt) -> Event | None:
        """Work on to the next event, and return it unless it was handed out before or a rewind has voided it."""
        # The inner handler is covered too: a generator that has ended must never be pulled again.
        began = time.monotonic()
        try:
            try:
                event = next(attempt.steps)
            except StopIteration as end:
                self._end(attempt, end.value)
                return None
            except OutOfBudget as error:
                self._end(attempt, self._out_of_budget(error))
                return None
            finally:
                self._charge(Cost(seconds=time.monotonic() - began))
            with self._swapping:
                if attempt.place != self.record.place:
                    return None
                attempt.seen += not (progress := isinstance(event, Progress))
                if (new := attempt.seen + progress > self.record.emitted) and attempt.work:
                    self.record = replace(self.record, emitted=attempt.seen, knobs=attempt.work.knobs)
                event = self.coordinates.fit(event) if isinstance(event, Fit) else event
                return event if new or progress else None
        except BaseException as error:
            self._attempt = None
            with self._swapping:
                if isinstance(error, BrokenLawError) and not self.record.nodes:
                    # The first point has found the time scale, on which the survey's laws do not last.
                    self.coordinates, self.record = (
                        replace(self.coordinates, laws=None),
                        replace(self.record, emitted=0, spent=attempt.meter.position),
                    )
                    return None
                if attempt.place == self.record.place:
                    # A model that fails at the first point may have failed in the survey too.
                    self.surveyed &= bool(self.record.nodes) or not isinstance(error, ModelError)
                    reason = StopReason("model error", f"{error}. The accepted points are kept.")
                    failure = reason if isinstance(error, ModelError) else self.record.failure
                    self.record = replace(self.record, failure=failure, interrupted=True)
                elif isinstance(error, ModelError):
                    return None
            raise

    def _end(self, attempt: _Attempt, result: tuple[Node, States] | StopReason | Coordinates | None) -> None:
        """Store what an attempt found. It found None if an interrupt had ended it."""
        self._attempt = None
        if isinstance(result, tuple):
            result = result[0], at_rest(result[1])
        with self._swapping:
            if result is None or attempt.place != self.record.place:
                return
            if isinstance(result, Coordinates):
                self.record = replace(self.record, spent=attempt.meter.position)
                self.coordinates, self.surveyed = result, True
                return
            self._unreported = True
            if attempt.refining and attempt.work:
                self.record = self._refined(self.record, attempt.work, len(attempt.refining.open), result)
            elif isinstance(result, StopReason):
                self.record = replace(self.record, failure=result)
            elif attempt.work:
                self.record = self._with_point(self.record, attempt.work, *result)
        if not self._warned and isinstance(result, tuple):
            for note in self.model._notes([node.point for node in self.record.shown], self.record.settings.bounds):
                self._warned = True
                warnings.warn(note, stacklevel=2)

    def _with_point(self, record: Record, work: Work, node: Node, states: States) -> Record:
        depth = self._states_kept(work.settings)
        older = (past if len(past) == len(states) else past[ancestors(len(states), len(past))] for past in work.history)
        history = tuple(itertools.islice(itertools.chain([states], older), depth))
        count, room = len(record.nodes) + 1, min(_REWIND_BYTES, memory_budget() // 4)
        kept = min(REWIND_DEPTH, room // max(1, stored_bytes(states))) if depth and not holds_resources(states) else 0
        histories = {k: past for k, past in record.histories.items() if k >= count - kept or k == 0}
        journal = record.journal.accept()
        opening = folded(self.model, record.opening, journal.closed[len(record.journal.closed) :])
        nodes, shown = (*work.nodes, node), self._amended(record, work.nodes) + self.shown([node], journal)
        outbox: tuple[Event, ...] = (shown[-1].point, *shown[-1].specials)
        histories, spent = histories | {count: history}, work.sampler.calls
        return Record(opening, record.settings, journal, nodes, histories, outbox=outbox, shown=shown, spent=spent)

    def _refined(self, record: Record, work: Work, read: int, result: tuple[Node, States] | StopReason) -> Record:
        """Store a refinement that had ``read`` open tunings. One that ran out of budget changes no point."""
        journal = record.journal.refined(read)
        opening = folded(self.model, record.opening, record.journal.open[:read])
        spent = work.sampler.calls
        record = replace(record, journal=journal, opening=opening, spent=spent, emitted=0, knobs=None)
        if isinstance(result, StopReason):
            return record
        nodes, histories = (*work.nodes, result[0]), {**record.histories, len(record.nodes): (result[1],)}
        return replace(record, nodes=nodes, shown=self._amended(record, nodes), histories=histories)

    def _amended(self, record: Record, nodes: Iterable[Node]) -> tuple[Node, ...]:
        """Map the record's ``nodes`` anew where a method has amended them.

        The others stay the same objects, which views and files go by.
        """
        both = zip(nodes, record.nodes, record.shown, strict=True)
        return tuple(mapped if now is before else self.shown([now], record.journal)[0] for now, before, mapped in both)


def _without_closed(record: Record) -> Record:
    return replace(record, histories={k: past for k, past in record.histories.items() if all(map(are_usable, past))})


def _scripted(record: Record, script: tuple[Intervention, ...]) -> Record:
    return replace(record, journal=replace(record.journal, script=script))
