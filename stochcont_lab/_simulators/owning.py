"""The life of a state that is not plain data, such as a child process or a handle: who copies it, and who closes it.

The engine holds such a state only inside an `Owned`, which `managed.Managed` puts round it. A run's `Keeper` closes the
state once the engine has let go of it, or when the run is closed.
"""

from __future__ import annotations

import atexit
import contextlib
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.limits import footprint
from .model import ModelError, States

_LAST_CALL_SECONDS = 5.0  # for which closing waits for a call that another thread is still making


@dataclass(frozen=True)
class Hooks:
    """A model's functions for one state. Each is None if the model has not given it."""

    copy: Callable[[Any], Any] | None = None
    close: Callable[[Any], Any] | None = None
    dump: Callable[[Any], bytes] | None = None
    restore: Callable[[bytes], Any] | None = None
    copyable: bool = False

    def call(self, name: str, argument: Any) -> Any:
        try:
            result = getattr(self, name)(argument)
        except Exception as error:
            raise ModelError(f"the model's {name} raised {error!r}") from error
        if name == "dump" and not isinstance(result, bytes | bytearray | memoryview):
            raise ModelError(f"dump must return bytes, not {type(result).__name__}")
        if name in ("copy", "restore") and result is None:
            raise ModelError(f"{name} returned None; it must return the new state")
        return bytes(result) if name == "dump" else result


class Owned:
    """One replica's simulator: running, or only as the bytes from which it can be restored, or both.

    Attributes
    ----------
    running
        The user's state, in a list that is empty if there is none.
    data
        What ``dump`` gave for the present state, or None.
    borrowed
        Whether the user made the state, who then also closes it.
    in_use
        Held while the model works on it.
    """

    def __init__(
        self, hooks: Hooks, running: Iterable[Any] = (), data: bytes | None = None, keeper: Keeper | None = None
    ) -> None:
        self.hooks, self.running, self.data, self.borrowed = hooks, list(running), data, False
        self.keeper: Keeper | None = None
        self.in_use = threading.RLock()
        if keeper is not None:
            keeper.keep(self)

    def state(self) -> Any:
        """Return the user's state, which is restored if need be."""
        if not self.running:
            if self.data is None or self.hooks.restore is None:
                raise ModelError("a state was closed, or was saved by a model with dump= and restore=")
            if self.keeper:
                self.keeper.close_dropped()
            self.running.append(self.hooks.call("restore", self.data))
        return self.running[0]

    def dumped(self) -> bytes:
        if self.data is None:
            self.data = self.hooks.call("dump", self.state())
        return self.data

    def __deepcopy__(self, memo: Any) -> Owned:
        if not self.hooks.copyable:
            raise ModelError(
                "more replicas are needed than there are simulators, and a state cannot be copied: give the model "
                "copy=, or dump= and restore="
            )
        if not (self.running and self.hooks.copy):
            return Owned(self.hooks, (), self.dumped(), self.keeper)
        if self.keeper:
            self.keeper.close_dropped()
        return Owned(self.hooks, [self.hooks.call("copy", self.state())], None, self.keeper)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.hooks.dump is None:
            raise TypeError("they are not plain data, and the model has no dump= and restore=")
        return Owned, (self.hooks, (), self.dumped())

    def close(self) -> None:
        """End the running simulator, if there is one."""
        waited = self.in_use.acquire(timeout=_LAST_CALL_SECONDS)
        try:
            if self.running:
                state = self.running.pop()
                if self.hooks.close and not self.borrowed:
                    self.hooks.call("close", state)
        finally:
            if waited:
                self.in_use.release()

    def __del__(self) -> None:
        # The garbage collector may strike in the middle of a call of the model, so closing waits for the keeper.
        if self.running and self.hooks.close and not self.borrowed:
            if self.keeper and self.keeper.active:
                self.keeper.dropped.append((self.hooks, self.running.pop()))
            else:
                self.close()


class Keeper:
    """Closes the states of one run. It is a context manager.

    Attributes
    ----------
    dropped
        The states that the engine has let go of, and that have yet to be closed.
    made_early
        States that were made before the run began, by the random key of the block that they stand for.
    """

    def __init__(self) -> None:
        self.dropped: deque[tuple[Hooks, Any]] = deque()
        self.made_early: dict[tuple[int, ...], States] = {}
        self.active = True
        self._kept: weakref.WeakValueDictionary[int, Owned] = weakref.WeakValueDictionary()
        _KEEPERS.add(self)

    def keep(self, owned: Owned) -> None:
        if owned.keeper is not self:
            owned.keeper, self._kept[id(owned)] = self, owned

    def claim(self, states: Any) -> None:
        """Take charge of a block of ``states``, whoever had them before."""
        for owned in states if are_owned(states) else ():
            self.keep(owned)

    def hold(self, made_early: Mapping[tuple[int, ...], States]) -> None:
        self.made_early.update(made_early)
        for states in made_early.values():
            self.claim(states)

    def close_dropped(self) -> None:
        """Close what the engine has let go of. One state that fails to close does not keep the others open."""
        if self.dropped:
            with contextlib.ExitStack() as calls, contextlib.suppress(IndexError):
                while True:
                    hooks, state = self.dropped.popleft()
                    calls.callback(hooks.call, "close", state)

    def close(self) -> None:
        """Close every state. Those that have been dumped can be restored later."""
        self.made_early.clear()
        with contextlib.ExitStack() as calls:
            calls.callback(self.close_dropped)
            for reference in self._kept.valuerefs():
                if (owned := reference()) is not None and owned.keeper is self:
                    calls.callback(owned.close)

    def __enter__(self) -> Keeper:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        self.active = False
        self.close_dropped()


_KEEPERS: weakref.WeakSet[Keeper] = weakref.WeakSet()


@atexit.register
def _close_all() -> None:
    with contextlib.ExitStack() as calls:
        for keeper in list(_KEEPERS):
            calls.callback(keeper.close)


def are_owned(states: Any) -> bool:
    return isinstance(states, np.ndarray) and states.dtype == object and isinstance(next(states.flat, None), Owned)


def are_usable(states: States) -> bool:
    """Whether none of ``states`` has been closed for good."""
    return not are_owned(states) or all(owned.running or owned.data is not None for owned in states)


def can_copy(states: States) -> bool:
    return not are_owned(states) or states[0].hooks.copyable


def as_block(items: Iterable[Any]) -> States:
    return np.fromiter(items, dtype=object)


def at_rest(states: States) -> States:
    """Return ``states`` as a run keeps them between points: dumped if they can be, and then closed if they may be."""
    if not (are_owned(states) and states[0].hooks.dump):
        return states
    dumps = as_block(Owned(owned.hooks, (), owned.dumped(), owned.keeper) for owned in states)
    return dumps if can_copy(states) else states


def stored_bytes(states: States) -> int:
    """Estimate the memory that keeping ``states`` takes in this process."""
    return sum(len(owned.data or b"") for owned in states) if are_owned(states) else footprint(states)


def holds_resources(states: States) -> bool:
    """Whether keeping ``states`` keeps simulators open."""
    return are_owned(states) and bool(states[0].running)


@contextlib.contextmanager
def using(states: States) -> Iterator[None]:
    """Keep other threads from closing ``states`` for a while."""
    with contextlib.ExitStack() as locks:
        for owned in states:
            locks.enter_context(owned.in_use)
        yield
