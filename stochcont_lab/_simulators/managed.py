"""A model whose states are not plain data, as the engine sees it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .copying import offspring
from .model import Floats, Model, ModelError, States
from .owning import Hooks, Owned, are_owned, as_block, at_rest, using
from .snapshot import Snapshot

_SHARED = (
    *("parameter", "limits", "parameter_limits", "period", "integer_tau", "integer_p", "max_lifting", "block"),
    *("thread_safe", "embodies_p", "record_names", "_lifts_exactly", "_takes_any_block"),
)


class Passing(Model):
    """Passes every call on to ``model``. A subclass watches the calls, or changes the states on the way."""

    def __init__(self, model: Model) -> None:
        self.model, self.observable = model, model.labels()
        vars(self).update({name: getattr(model, name) for name in _SHARED})

    def __repr__(self) -> str:
        return repr(self.model)

    def _make(self, how: str, *arguments: Any) -> States:
        return getattr(self.model, how)(*arguments)

    def _read(self, how: str, states: States, *arguments: Any) -> Any:
        return getattr(self.model, how)(states, *arguments)

    def create(self, p: Floats, rng: np.random.Generator) -> States:
        return self._make("create", p, rng)

    def lift(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        return self._make("lift", x, p, rng)

    def initial(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        return self._make("initial", x, p, rng)

    def relift(self, history: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        return self._make("relift", history, x, p, rng)

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        return self.model.evolve(states, p, tau, rng)

    def restrict(self, states: States) -> Floats:
        return self._read("restrict", states)

    def read_records(self, states: States) -> Floats:
        return self._read("read_records", states)

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        return self._read("snapshot", states, x)

    def adopt(self, state: Any) -> States:
        return self.model.adopt(state)

    def defaults(self, method: str) -> Mapping[str, Any]:
        return self.model.defaults(method)

    def longest_call(self, p: Floats) -> float:
        return self.model.longest_call(p)

    def prepare(self) -> Iterator[str]:
        return self.model.prepare()

    def replica_bytes(self) -> int:
        return self.model.replica_bytes()

    def _has(self, name: str) -> bool:
        return self.model._has(name)

    def _advice(self, *arguments: Any) -> dict[str, Any]:
        return self.model._advice(*arguments)


class Managed(Passing):
    """Its states are those of ``model``, each in an `Owned` with these ``hooks``."""

    def __init__(self, model: Model, hooks: Hooks) -> None:
        super().__init__(model)
        self.hooks = hooks

    def _theirs(self, states: States) -> States:
        """Return the block that the model gave. A file may hold it as it is, from before the model had hooks."""
        if not are_owned(states):
            return states
        for owned in states:
            owned.hooks = self.hooks  # a file holds none
        block = as_block(owned.state() for owned in states)
        # The entries of an array of numbers are NumPy's own scalars or rows.
        numeric = self.block > 1 and all(isinstance(state, np.generic | np.ndarray) for state in block)
        return np.array(block.tolist()) if numeric and len({state.shape for state in block}) == 1 else block

    def ours(self, states: States, borrowed: bool = False) -> States:
        """Put an `Owned` round each of the model's ``states``, unless they have one."""
        block = states if are_owned(states) else as_block(Owned(self.hooks, [state]) for state in states)
        for owned in block:
            owned.hooks, owned.borrowed = self.hooks, owned.borrowed or borrowed
        return block

    def _make(self, how: str, *arguments: Any) -> States:
        return self.ours(super()._make(how, *arguments))

    def _read(self, how: str, states: States, *arguments: Any) -> Any:
        return super()._read(how, self._theirs(states), *arguments)

    def _apply(self, function: Callable[[Any], Any], states: States) -> Any:
        return self.model._apply(function, self._theirs(states))

    def relift(self, history: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """The model gets copies. One that it returns lives on, and the others are closed."""
        copies = [offspring(self.ours(past), np.arange(len(past))) for past in history]
        made = self.model._relift_copies([self._theirs(past) for past in copies], x, p, rng)
        return as_block(
            next((past[i] for past in copies if _is_same(past[i].state(), state)), None) or Owned(self.hooks, [state])
            for i, state in enumerate(made)
        )

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        """What the model returns is the same simulator, even if it is a new object."""
        with using(states := self.ours(states)):
            block = self._theirs(states)
            for owned in states:
                owned.data = None
            if len(after := self.model.evolve(block, p, tau, rng)) != len(states):
                raise ModelError(f"evolve must return {len(states)} states along the first axis, not {len(after)}")
            for owned, state in zip(states, after, strict=True):
                owned.running[:] = [state]
        return states

    def adopt(self, state: Any) -> States:
        """Take a copy of the user's state if there is a way to, and else the state itself."""
        given = self.ours(as_block([state]), borrowed=True)
        return at_rest(offspring(given, np.zeros(1, int)))


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (np.isscalar(a) and np.isscalar(b) and bool(a == b))


def is_built_in(thing: object) -> bool:
    """Whether it is one of the package's own models, whose states are plain data; or a family of them."""
    return type(thing).__module__.startswith("stochcont_lab.models.")


def hooks_of(model: Model) -> Hooks | None:
    """Return what the model has said of its states, or None if it has said nothing."""
    copy, close, dump, restore = (_hook(model, name) for name in ("copy", "close", "dump", "restore"))
    if not (dump and restore):
        dump = restore = None
    refuses = model.copy is False
    if not (copy or close or dump or refuses):
        return None
    return Hooks(copy, close, dump, restore, copyable=bool(copy or dump) and not refuses)


def require_hooks(model: Model, names: Iterable[str]) -> None:
    """Refuse a model whose functions of these ``names`` would not be used as it has been told."""
    for name in names:
        if _hook(model, name) is None:
            raise TypeError(f"{name} must be a function of one argument, and {getattr(model, name)!r} is not")
    if model._has("relift") and (hooks := hooks_of(model)) and not hooks.copyable:
        raise TypeError("relift works on copies of states, so it needs copy=, or dump= and restore=")


def _hook(model: Model, name: str) -> Callable[[Any], Any] | None:
    """Return the model's function ``name``. A subclass may have one that takes no state, for some other purpose."""
    if not callable(function := getattr(model, name)):
        return None
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return None
    except ValueError:  # a compiled function need not tell
        pass
    return function  # type: ignore[no-any-return]


def managed(model: Model, copyable: bool = True) -> Model:
    """Return the model as the engine is to call it. ``copyable`` says whether a deep copy of a state is independent."""
    hooks = hooks_of(model) or (None if copyable or isinstance(model, Managed) else Hooks())
    return model if hooks is None else Managed(model, hooks)


def held_by(model: Model, states: States, borrowed: bool = False) -> States:
    """Return a block from a file or from the user, as a `managed` model takes it."""
    return model.ours(states, borrowed and not are_owned(states)) if isinstance(model, Managed) else states
