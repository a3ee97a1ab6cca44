"""A model made of plain functions."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .copying import deep_copy
from .managed import require_hooks
from .model import Floats, Model, ModelError, States
from .records import real_numbers, require_record_names
from .snapshot import Snapshot, default_snapshot

_VECTORIZED_BLOCK = 1024


class FunctionModel(Model):
    """Wrap your own simulator.

    Parameters
    ----------
    initial
        ``initial(p, rng)`` returns a new microstate from which the simulator settles: any Python object.
    lift
        ``lift(x, p, rng)`` returns a new microstate whose observable is ``x``. Give this, ``initial``, or both.
    evolve
        ``evolve(state, p, tau, rng)`` returns the state after time ``tau``. It may change ``state`` in place.
    restrict
        ``restrict(state)`` returns ``x``: a number, or a short vector.
    relift
        ``relift(history, x, p, rng)`` returns a state at ``x`` made from this replica's earlier final states,
        newest first. They are deep copies, so it may change them.
    vectorized
        Whether ``x``, ``p`` and the states have a leading replica axis.
    limits
        The range ``(low, high)`` that ``x`` can take. Nothing is lifted outside it.
    integer_tau
        Whether the simulator counts steps, so that ``tau`` must be an ``int``.
    integer_p
        Whether p is a whole number. The functions then get it as an ``int``.
    period
        If x is an angle, its period; or one value or None for each component.
    parameter, observable
        Labels; a list of them for a vector.
    snapshot
        ``snapshot(state)`` returns a `Snapshot`, or an array to draw, for one replica.
    record
        Functions of a state, by name, that each return one number. They are averaged at each point, and not steered.
        With ``vectorized=True`` each takes a batch of states, and returns a number for each.
    copy
        ``copy(state)`` returns an independent simulator in the same state. False says that there is no way to. By
        default a run tests whether a deep copy will do.
    close
        ``close(state)`` is called once for every state that a run has made or copied, when it is done with it.
    dump, restore
        ``dump(state)`` returns bytes, and ``restore(data)`` a new simulator in that state. They serve files and other
        processes, and for copies too.

    Examples
    --------
    >>> def evolve(n, p, tau, rng):  # molecules are made at the rate p, and each decays at the rate 1
    ...     return rng.binomial(n, np.exp(-tau)) + rng.poisson(p * (1 - np.exp(-tau)))
    >>> model = scl.FunctionModel(initial=lambda p, rng: 0, evolve=evolve, restrict=float)
    >>> round(float(scl.simulate(model, 300, [10], replicas=20, seed=1).x.mean()), -2)
    300.0
    """

    def __init__(
        self,
        lift: Callable[..., Any] | None = None,
        evolve: Callable[..., Any] | None = None,
        restrict: Callable[..., Any] | None = None,
        *,
        relift: Callable[..., Any] | None = None,
        vectorized: bool = False,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        integer_tau: bool = False,
        parameter: str = "p",
        observable: str | Sequence[str] = "x",
        snapshot: Callable[[Any], Any] | None = None,
        initial: Callable[..., Any] | None = None,
        integer_p: bool = False,
        period: float | Sequence[float | None] | None = None,
        record: Mapping[str, Callable[[Any], Any]] | None = None,
        copy: Callable[[Any], Any] | Literal[False] | None = None,
        close: Callable[[Any], Any] | None = None,
        dump: Callable[[Any], bytes] | None = None,
        restore: Callable[[bytes], Any] | None = None,
    ) -> None:
        if lift is None and (initial is None or relift is not None):
            need = "relift needs a lift too" if relift else "give initial=, or a lift"
            raise TypeError(f"lift must be a function, not None: {need}")
        optional = {"initial": initial, "lift": lift, "relift": relift, "snapshot": snapshot}
        given: dict[str, Any] = {name: f for name, f in optional.items() if f is not None}
        given |= {"evolve": evolve, "restrict": restrict}
        if not isinstance(record := {} if record is None else record, Mapping):
            raise TypeError(f'record must be a dictionary of functions, such as {{"rate": rate}}, not {record!r}')
        require_record_names(tuple(record))
        if (dump is None) != (restore is None):
            raise TypeError("dump and restore go together: give both, or neither")
        hooks = {"copy": copy, "close": close, "dump": dump, "restore": restore}
        hooks = {name: f for name, f in hooks.items() if f is not None and (name, f) != ("copy", False)}
        for name, function in (given | hooks | {f"record[{name!r}]": f for name, f in record.items()}).items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}")
        self._functions, self._records = given, dict(record)
        vars(self).update(hooks | ({"copy": False} if copy is False else {}))
        require_hooks(self, hooks)
        self.vectorized = bool(vectorized)
        self.limits, self.period = limits, period
        self.integer_tau, self.integer_p = bool(integer_tau), bool(integer_p)
        self.parameter = parameter
        self.observable = observable
        self.max_lifting = math.inf if relift else 0
        self.block = _VECTORIZED_BLOCK if vectorized else 1

    def __repr__(self) -> str:
        roles = ("lift" if self._has("lift") else "initial", "evolve", "restrict")
        names = (getattr(self._functions[role], "__name__", role) for role in roles)
        return f"FunctionModel({', '.join(names)})"

    @property
    def record_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._records)

    def _has(self, name: str) -> bool:
        return {"create": "initial"}.get(name, name) in self._functions

    @property
    def _takes_any_block(self) -> bool:  # type: ignore[override]
        return not self.vectorized

    def _apply(self, function: Callable[[Any], Any], states: States) -> Any:
        return function(states) if self.vectorized else super()._apply(function, states)

    def _interval(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> tuple[States, Any]:
        if self.vectorized or len(states) > 1:
            return super()._interval(states, p, tau, rng)
        states[0] = state = self._functions["evolve"](
            states[0], round(p.item()) if self.integer_p else p.item(), tau, rng
        )
        return states, self._functions["restrict"](state)

    def _own(self, p: Floats) -> NDArray[Any]:
        """Return a copy of ``p`` for the user's functions, in the type that they expect."""
        return np.rint(p).astype(np.int64) if self.integer_p else np.array(p, dtype=float)

    def create(self, p: Floats, rng: np.random.Generator) -> States:
        initial = self._functions["initial"]
        if self.vectorized:
            return _block("initial", initial(self._own(p), rng))
        return _objects("initial", (initial(pi, rng) for pi in self._own(p).tolist()))

    def lift(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        lift = self._functions["lift"]
        if self.vectorized:
            return _block("lift", lift(x.copy(), self._own(p), rng))
        return _objects("lift", (lift(_one(xi), pi, rng) for xi, pi in zip(x, self._own(p).tolist(), strict=True)))

    def relift(self, history: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        return self._relift_copies([_copied(past) for past in history], x, p, rng)

    def _relift_copies(self, own: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        relift = self._functions["relift"]
        if self.vectorized:
            return _block("relift", relift(own, x.copy(), self._own(p), rng))
        made = (relift([past[i] for past in own], _one(x[i]), pi, rng) for i, pi in enumerate(self._own(p).tolist()))
        return _objects("relift", made)

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        evolve = self._functions["evolve"]
        if self.vectorized:
            return _block("evolve", evolve(states, self._own(p), tau, rng))
        return _objects(
            "evolve", (evolve(s, pi, tau, rng) for s, pi in zip(states, self._own(p).tolist(), strict=True))
        )

    def restrict(self, states: States) -> Floats:
        restrict = self._functions["restrict"]
        x = np.array(restrict(states) if self.vectorized else [restrict(s) for s in states])
        if x.dtype == object and any(part is None for part in x.flat):
            raise ModelError("restrict returned None; it must return a number or a short vector")
        return x

    def read_records(self, states: States) -> Floats:
        values = np.empty((len(states), len(self._records)))
        for j, (name, function) in enumerate(self._records.items()):
            what = f"record[{name!r}]"
            try:
                read = self._apply(function, states)
            except Exception as error:
                raise ModelError(f"{what} raised {error!r}") from error
            if self.vectorized:
                values[:, j] = real_numbers(what, read, (len(states),))
            else:
                values[:, j] = [real_numbers(what, value, ()) for value in read]
        return values

    def adopt(self, state: Any) -> States:
        own = deep_copy(state)
        if self.vectorized and isinstance(own, np.ndarray | np.number | float | int):
            return super().adopt(own)
        return _objects("state", [own])

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        picture = states[len(states) // 2]
        if "snapshot" in self._functions:
            picture = self._functions["snapshot"](picture)
        if isinstance(picture, Snapshot):
            return picture
        if isinstance(picture, list | tuple) or hasattr(picture, "__array__"):
            with contextlib.suppress(ValueError, TypeError):  # ragged, so it is no field
                picture = np.asarray(picture)
        return default_snapshot(picture, x)


def _one(x: Any) -> Any:
    return float(x) if np.ndim(x) == 0 else x.copy()


def _copied(states: States) -> States:
    # One by one, since replicas that descend from the same state must not share its copy.
    return np.fromiter(map(deep_copy, states), dtype=object) if states.dtype == object else states.copy()


def _objects(name: str, states: Iterable[Any]) -> States:
    block = np.fromiter(states, dtype=object)
    if any(state is None for state in block):
        raise ModelError(f"{name} returned None; it must return the state, even one that it changed in place")
    return block


def _block(name: str, states: Any) -> States:
    if isinstance(states, list):
        return _objects(name, states)
    if not isinstance(states, np.ndarray) or states.ndim == 0:
        raise ModelError(
            f"with vectorized=True, {name} must return an array or a list with one entry for each replica, "
            f"not {type(states).__name__}"
        )
    return states
