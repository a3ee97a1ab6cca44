"""The state of a run, and the one loop that moves it on."""

from __future__ import annotations

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np

from .bench import Bench, first_knobs, turned
from .dispatch import Dispatcher
from .ensemble import Ensembles, ancestors
from .events import Event, Progress, Steps, StopReason
from .journal import Intervention, Journal
from .limits import memory_budget, whole
from .model import Model, ModelError, States
from .node import Node
from .settings import ADAPTABLE, Knobs, Settings, names_in, tuned
from .stepping import advance, finished

REWIND_DEPTH = 10  # points for which microstates are kept
_REWIND_BYTES = 256 * 2**20  # or fewer, if they would take more than this

History = tuple[States, ...]


class Driver:
    """Owns all that a run is. A point in progress is a pure function of it, so it can always be begun again.

    Attributes
    ----------
    initial, given
        The settings and the history (from ``state=``) with which the run began.
    histories
        The microstates with which to go on, by the number of points.
    failure
        Why the point in progress failed, if it did.
    emitted
        How many events of the point in progress have been handed out.
    on_point
        Called after each point is stored, and before it is handed out.
    """

    def __init__(
        self,
        model: Model,
        initial: Settings,
        given: History,
        dispatcher: Dispatcher,
        script: Iterable[Intervention],
    ) -> None:
        self.model, self.initial, self.given, self.dispatcher = model, initial, given, dispatcher
        self.journal = Journal(script)
        self.nodes: tuple[Node, ...] = ()
        self.histories: dict[int, History] = {0: given}
        self.failure: StopReason | None = None
        self.emitted = 0
        self.on_point: Callable[[], None] = lambda: None
        self.lock = threading.RLock()
        self.bench: Bench | None = None
        self._steps: Steps[None] | None = None
        self._outbox: deque[Event] = deque()
        self._folded: tuple[tuple[Intervention, ...], Settings] = ((), initial)

    @property
    def settings(self) -> Settings:
        """The settings with every tuning so far."""
        entries, (seen, settings) = self.journal.entries, self._folded
        if entries != seen:
            settings = self._fold(entries)
            self._folded = entries, settings
        return settings

    @property
    def knobs(self) -> Knobs:
        """τ, M, σ and ds as the next cloud will have them, unless they adapt first."""
        with self.journal.lock:
            bench, nodes, settings = self.bench, self.nodes, self.settings
            unread = [
                entry for entry in self.journal.open if bench is None or entry.tick >= self.journal.tick
            ]
        knobs = bench.knobs if bench else nodes[-1].knobs if nodes else first_knobs(self.model, self.initial)
        changed = {name: value for entry in unread for name, value in entry.changes.items()}
        if bench and not changed:
            return knobs
        return turned(self.model, knobs, settings, changed, nodes[-1].point.p if nodes else settings.start[0])

    @property
    def stop_reason(self) -> StopReason | None:
        return self.failure or finished(self.settings, self.nodes)

    def _fold(self, entries: Iterable[Intervention]) -> Settings:
        return reduce(
            lambda settings, entry: tuned(self.model, settings, entry.changes), entries, self.initial
        )

    def tune(self, changes: Mapping[str, Any]) -> None:
        with self.journal.lock:
            before, knobs = self.settings, self.knobs
            after = tuned(self.model, before, changes)
            if self.nodes and not after.bounds[0] <= self.nodes[-1].point.p <= after.bounds[1]:
                raise ValueError(
                    f"bounds={after.bounds} leave out the last point, p={self.nodes[-1].point.p:g}"
                )
            checked = {name: getattr(after, name) for name in changes}
            if "adapt" in changes:
                # A knob that stops adapting, or leaves its schedule to adapt, does so from its present value.
                checked["adapt"] = adapt = names_in(changes["adapt"])
                held = {*before.adapt, *adapt} - {*after.adapt}
                checked = {name: getattr(knobs, name) for name in ADAPTABLE if name in held} | checked
            self.journal.tune(checked)
        if self.failure:
            self.rewind(0)

    def rewind(self, n: int, afresh: bool = False) -> None:
        with self.lock:
            if whole("the number of points to rewind", n, 0) > len(self.nodes):
                raise ValueError(f"cannot rewind {n} points: the run has {len(self.nodes)}")
            keep = len(self.nodes) - int(n)
            afresh = afresh or (keep not in self.histories and keep > 0 and self.model.max_lifting > 0)
            self._abandon()
            with self.journal.lock:
                self.journal.rewind(int(n), afresh)
                self.nodes = self.nodes[:keep]
            history = () if afresh else self.histories.get(keep, self.given)
            self.histories = {k: past for k, past in self.histories.items() if k < keep} | {keep: history}
            self.failure, self.emitted = None, 0
            self._outbox.clear()

    def next_event(self) -> Event | None:
        """Work until there is an event, and return it; or None at the end."""
        with self.lock:
            while not self._outbox:
                if self._steps is None and not self._begin():
                    return None
                assert self._steps is not None
                try:
                    return next(self._steps)
                except StopIteration:
                    self._abandon()
                except BaseException as error:
                    self._abandon()
                    if isinstance(error, ModelError):
                        self.failure = StopReason("model error", f"{error}. The accepted points are kept.")
                    raise
            return self._outbox.popleft()

    def _abandon(self) -> None:
        if self._steps is not None:
            self._steps.close()
        self._steps = self.bench = None

    def _begin(self) -> bool:
        while (scripted := self.journal.follow_script(0)) is not None:
            self.rewind(scripted.rewind or 0, scripted.afresh)
            self.journal.script.popleft()
        if self.failure == "model error":
            self.failure = None
        if self.stop_reason is None:
            self._steps = self._point()
        return self._steps is not None

    def _point(self) -> Steps[None]:
        """Find one point and store it, leaving out events that were handed out before an interruption."""
        ticks, count = itertools.count(), len(self.nodes)
        seed = np.random.SeedSequence(self.initial.seed).generate_state(4).tolist()
        shape = np.shape(self.initial.start[1])
        ensembles = Ensembles(self.dispatcher, (*seed, self.journal.rewinds, count), shape)
        settings, history = self._fold(self.journal.closed), self.histories[count]
        bench = Bench(
            self.model, settings, self.nodes, history, ensembles, lambda: self.journal.read(next(ticks))
        )
        self.bench, results = bench, []

        def steps() -> Iterator[Event]:
            results.append((yield from advance(bench)))

        seen = 0
        for event in steps():
            seen += not isinstance(event, Progress)
            if isinstance(event, Progress) or seen > self.emitted:
                self.emitted = max(self.emitted, seen)
                yield event
        if isinstance(results[0], StopReason):
            self.failure = results[0]
        else:
            self._store(bench, *results[0])
        self.on_point()

    def _store(self, bench: Bench, node: Node, states: States) -> None:
        depth = max(1, bench.settings.lifting) if self.model.max_lifting else 0
        older = (
            past if len(past) == len(states) else past[ancestors(len(states), len(past))]
            for past in bench.history
        )
        history = tuple(itertools.islice(itertools.chain([states], older), depth))
        count = len(self.nodes) + 1
        size = max(states.nbytes, len(states) * getattr(states[0], "nbytes", 0), 1)
        kept = min(REWIND_DEPTH, min(_REWIND_BYTES, memory_budget() // 4) // size)
        histories = {k: past for k, past in self.histories.items() if k >= count - kept} | {count: history}
        with self.journal.lock:
            self.journal.accept()
            self.nodes, self.histories, self.emitted, self.bench = (*self.nodes, node), histories, 0, None
        self._outbox.extend([node.point, *node.specials])
