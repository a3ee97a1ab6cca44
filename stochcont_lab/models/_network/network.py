"""A published reaction network as a model."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..._simulators.model import Floats, Model, States, System
from ..._simulators.snapshot import MOST_NAMES, Snapshot
from ..._support.limits import one_of, pair, positive, real
from .._jit import compiling
from . import advice, departures, loading, sizes
from .audit import warn_if_drained
from .deterministic import flow, in_log_p
from .formulas import Formulas, essence, leaves
from .kinetics import MOST_FOR_ALGEBRA, Choice, kinetics
from .lanes import LANES
from .scheme import INITIAL, Scheme

Observable = str | Sequence[str] | None
Size = float | Literal["auto"] | None

_EVENTS_A_CALL = 2e7  # about 0.1 s


class Network(Model):
    """A reaction network, simulated exactly by Gillespie's algorithm. Make one with `from_sbml` or `from_antimony`.

    Examples
    --------
    >>> network = models.Network.from_antimony("=> X; k\\n X => ; X\\n X = 1; k = 2", parameter="k", size=1000)
    >>> round(float(scl.simulate(network, 3, [10], replicas=20, seed=1).x.mean()), 1)
    3.0
    """

    block = 4 * LANES
    thread_safe = _takes_any_block = True

    def __init__(
        self,
        scheme: Scheme,
        origin: loading.Origin,
        parameter: str | None = None,
        observable: Observable = None,
        size: Size = None,
        values: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(scheme, Scheme):
            raise TypeError("make a network with Network.from_sbml(path) or Network.from_antimony(text)")
        if not (values is None or isinstance(values, Mapping)):
            raise TypeError(f"values must be a dictionary from name to number, not {values!r}")
        self._scheme, self._origin, names = scheme, origin, scheme.observable
        free = None if parameter is None else self._constant(parameter)
        given = {self._constant(name): real(f"the value of {name}", value) for name, value in (values or {}).items()}
        listed = list(observable) if np.iterable(observable) and not isinstance(observable, str) else None
        observed = None if observable is None else tuple(map(names.index, [observable] if listed is None else listed))
        if observed is not None and not 0 < len(observed) == len(set(observed)):
            raise ValueError(f"observable must name at least one species, and each only once, not {observable!r}")
        choice = Choice(free, observed, 1.0, tuple(sorted(given.items())))
        self._sized_itself = isinstance(size, str)
        if isinstance(size, str) and one_of("size", size, ["auto"]):
            size = sizes.suggested(flow(kinetics(scheme, choice)))
        size = None if size is None else positive("size", size)
        self._kinetics = own = kinetics(scheme, choice._replace(size=size or 1.0))
        self._arguments: dict[str, Any] = {
            "parameter": parameter,
            "observable": observable if listed is None else listed,
            "size": size,
            "values": {scheme.constants[i].id: value for i, value in choice.values} or None,
        }
        if free is not None:
            self._require_effect(free)
        labels = listed or ([observable] if isinstance(observable, str) else list(map(names.label, own.observed)))
        self._scalar = listed is None and len(labels) == 1
        self.parameter, self.observable = parameter or "p", labels[0] if self._scalar else tuple(labels)
        self.embodies_p = own.embodies_p
        # A state may hold totals and supplies besides x, but a lifting sets those rightly, so nothing has to heal.
        self._lifts_exactly = own.can_lift

    @classmethod
    def from_sbml(
        cls,
        path: str | os.PathLike[str] | bytes,
        parameter: str | None = None,
        observable: Observable = None,
        size: Size = None,
        values: Mapping[str, float] | None = None,
        ignore_events: bool = False,
        infer_reactions: bool = False,
    ) -> Network:
        """Read SBML of Level 2 or 3.

        Parameters
        ----------
        path
            The file, or what it holds. It may be compressed, or be a COMBINE archive.
        parameter
            A global parameter, a reaction's own as ``reaction.name``, or a species; by id, or by name where that is
            unique. A species that reactions change stands for its initial value, and so for the conserved total that
            it belongs to. Without a parameter, the network can be simulated but not continued.
        observable
            A species or a list of them, in the unit that its symbol has in the file's formulas. By default it is a
            set of independent species. If they do not fix the state, the network has no lifting and is steered.
        size
            The number of molecules in one unit of the file's substance, which sets the noise. It is 1 by default.
            ``"auto"`` takes `suggested_size`.
        values
            Other values for any of the file's `parameters`, and other initial values for its `species`.
        ignore_events
            Whether to read the file without its events.
        infer_reactions
            Whether to read each term of a rate rule as a reaction. That choice sets the noise.

        Raises
        ------
        ValueError
            If the file is not valid, is past a limit, or holds what cannot be simulated, such as a delay.
        """
        scheme, origin = loading.from_sbml(path, ignore_events=ignore_events, infer_reactions=infer_reactions)
        return cls(scheme, origin, parameter, observable, size, values)._countable()

    @classmethod
    def from_antimony(
        cls,
        text: str | bytes | os.PathLike[str],
        parameter: str | None = None,
        observable: Observable = None,
        size: Size = None,
        values: Mapping[str, float] | None = None,
        ignore_events: bool = False,
        infer_reactions: bool = False,
    ) -> Network:
        """Read Antimony from ``text``, or from the file that it names. The other arguments are as in `from_sbml`."""
        scheme, origin = loading.from_antimony(text, ignore_events=ignore_events, infer_reactions=infer_reactions)
        return cls(scheme, origin, parameter, observable, size, values)._countable()

    def replace(self, **changes: Any) -> Network:
        """Return the network with another ``parameter``, ``observable`` or ``size``, or with further ``values``."""
        return self._changed(changes)._countable()

    def _changed(self, changes: dict[str, Any]) -> Network:
        for name in changes:
            one_of("argument", name, self._arguments)
        if changes.get("values"):
            changes["values"] = {**(self._arguments["values"] or {}), **changes["values"]}
        return Network(self._scheme, self._origin, **self._arguments | changes)

    def _resuming(self, saved: System) -> Network:
        # Another release may have suggested another size.
        return self._changed({"size": saved.size}) if self._sized_itself and isinstance(saved, Network) else self

    def _countable(self) -> Network:
        sizes.require_countable(self._kinetics, self._arguments["size"] is not None)
        warn_if_drained(self._kinetics)
        return self

    def family(self, name: str) -> NetworkFamily:
        """Return the function from a value of the second parameter ``name`` to the network, for ``run.follow``."""
        return NetworkFamily(self, name)

    @property
    def size(self) -> float:
        """The number of molecules in one unit of the file's substance."""
        return self._kinetics.size

    @property
    def suggested_size(self) -> float:
        """A size at which noise hardly moves the branches within a factor 4 of the parameter's own value."""
        return sizes.suggested(flow(self._kinetics))

    @property
    def value(self) -> float | None:
        """The network's own value of its parameter, if it has one."""
        own = self._kinetics
        return None if own.free is None or math.isnan(own.own_p[0]) else float(own.own_p[0])

    @property
    def parameters(self) -> dict[str, float]:
        """What can be the ``parameter``, with its value."""
        scheme = self._scheme
        usable = sorted(self._effective)
        values = Formulas(scheme.nodes, [scheme.constants[i].node for i in usable], self._kinetics.given).fixed
        return dict(zip(map(scheme.settable.label, usable), values.tolist(), strict=True))

    @property
    def species(self) -> dict[str, float]:
        """The species that change, with their initial values."""
        scheme, given = self._scheme, self._kinetics.given
        amounts = Formulas(scheme.nodes, scheme.initial, given).fixed[:, np.newaxis]
        formulas = Formulas(scheme.nodes, [item.node for item in scheme.species], given)
        values = formulas(np.zeros(1), amounts)[:, 0].tolist()
        return {scheme.observable.label(j): values[j] for j, _ in formulas.moving}

    def deterministic(self, bounds: tuple[float, float]) -> tuple[Floats, Floats]:
        """Return the steady states of the rate equations, stable or not, as a pair ``(p, x)`` for ``overlays``.

        They are the branches that the file's initial state leads to within ``bounds``, with NaN in between.
        """
        low, high = (real("bounds", end) for end in pair("bounds", bounds, "(low, high)"))
        if not low < high:
            raise ValueError(f"bounds must be (low, high) with low < high, not {bounds!r}")
        self._require_parameter()
        own, equations = self._kinetics, flow(self._kinetics)
        if not equations.feasible:
            raise ValueError(f"the deterministic branch needs rates that read from 1 to {MOST_FOR_ALGEBRA} species")
        pieces = equations.branches((low, high), in_log_p((low, high)))
        if not pieces:
            raise ValueError(f"no steady state of the rate equations was found from {low:g} to {high:g}")
        rows = np.vstack([part for piece in pieces for part in (piece, np.full_like(piece[:1], np.nan))][:-1])
        amounts = np.full((len(rows), len(own.tracked)), np.nan)
        amounts[:, own.read] = rows[:, 1:]
        x = own.observe(amounts, rows[:, 0])
        return rows[:, 0], x[:, 0] if self._scalar else x

    def to_data(self) -> dict[str, Any]:
        """Return the network and its arguments in a form that suits JSON."""
        return {"scheme": self._scheme.to_data(), "origin": self._origin, **self._arguments}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Network:
        """Undo `to_data`. Neither libSBML nor the file is needed."""
        kind, source, *options = data["origin"]
        options = [one_of("option of a reader", option, loading.OPTIONS) for option in options]
        origin = one_of("origin of a network", kind, loading.READERS), str(source), *options
        arguments = (data[name] for name in ("parameter", "observable", "size", "values"))
        return cls(Scheme.from_data(data["scheme"]), origin, *arguments)

    def create(self, p: Floats, rng: np.random.Generator) -> States:
        """Make the file's initial state."""
        return self._kinetics.states(self._kinetics.first_counts(p, rng), p)

    def lift(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Make whole counts whose mean is ``x``, with the totals of the file's initial state."""
        self._require_lifting()
        return self._kinetics.lift(np.reshape(x, (len(p), -1)), p, rng)

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        # The kernels do not check their indices.
        if states.dtype != float or states.shape[1:] != (self._kinetics.width,):
            raise ValueError(f"states of shape {states.shape} and type {states.dtype} are not those of this network")
        return self._kinetics.evolve(states, np.full(len(states), p, dtype=float), tau, rng)

    def _evolve_with_control(
        self, states: States, p: Floats, tau: float, rng: np.random.Generator, later: float
    ) -> tuple[States, Floats | None]:
        if not self._kinetics.can_lift or type(self).evolve is not Network.evolve:  # a subclass has other dynamics
            return super()._evolve_with_control(states, p, tau, rng, later)
        return self._kinetics.evolve_with_control(states, p, tau, rng, later)

    def restrict(self, states: States) -> Floats:
        x = self._kinetics.observe(self._kinetics.counts(states) / self.size, states[:, -1])
        return x[:, 0] if self._scalar else x

    def adopt(self, state: Any) -> States:
        """Take a dictionary from species to its count. Those that it leaves out keep their initial counts."""
        if not isinstance(state, Mapping):
            raise TypeError(f"the state of a network is a dictionary from species to its count, not {state!r}")
        own, counts = self._kinetics, self._kinetics.origin.copy()
        for name, count in state.items():
            if (j := self._scheme.observable.index(name)) in own.tracked:
                counts[own.tracked.index(j)] = round(real(f"the count of {name}", count))
        states = own.states(counts[np.newaxis], own.some_p)
        if np.any(counts < 0) or not np.allclose(own.counts(states), counts, rtol=0):
            raise ValueError("the counts of state must not be negative, and must keep the totals of the initial state")
        return states

    @cached_property
    def limits(self) -> tuple[Any, Any]:  # type: ignore[override]
        low, high = (end.tolist() for end in self._kinetics.limits)
        return (low[0], high[0]) if self._scalar else (tuple(low), tuple(high))

    def defaults(self, method: str) -> Mapping[str, Any]:
        self._require_parameter()
        own = self._kinetics
        if own.free not in leaves(self._scheme.nodes, own.laws, "constant", own.given.keys()) and not own.embodies_p:
            raise ValueError(f"{self.parameter} sets only the initial state, and no rate or conserved total")
        if method in ("settled", "paper") or own.embodies_p:
            self._require_lifting()
        if self._arguments["size"] is None:
            sizes.warn_if_noisy(own)
        return advice.for_any_run(own, method)

    def _advice(
        self, method: str, start: tuple[float, Any], bounds: tuple[float, float], log_p: bool
    ) -> dict[str, Any]:
        """Return what the rate equations suggest for a new run, beyond `defaults`. ``start`` may gain an x."""
        return advice.for_new_run(self._kinetics, start, bounds, log_p) if method == "settled" else {}

    def _notes(self, points: Sequence[Any], bounds: tuple[float, float]) -> tuple[str, ...]:
        """Say whether noise has moved the good ones among a run's ``points`` far from the deterministic limit."""
        return departures.notes(self._kinetics, points, bounds)

    def longest_call(self, p: Floats) -> float:
        return _EVENTS_A_CALL / max(len(p), LANES) / rate if (rate := self._kinetics.event_rate) else math.inf

    def prepare(self) -> Iterator[str]:
        own = self._kinetics
        return compiling([own.simulator(own.some_p)[0].advance.kernel], lambda: own.event_rate)

    def replica_bytes(self) -> int:
        return 8 * self._kinetics.width

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        own, counts = self._kinetics, self._kinetics.counts(states).mean(axis=0)
        observed = [k for k in own.places if k >= 0]
        shown = sorted(list(dict.fromkeys([*observed, *np.argsort(-counts).tolist()]))[:MOST_NAMES])
        names = tuple(self._scheme.observable.label(own.tracked[k]) for k in shown)
        return Snapshot(profile=counts[shown], names=names, label="mean counts")

    def _has(self, name: str) -> bool:
        return self._kinetics.can_lift if name == "lift" else super()._has(name)

    def _own_p(self) -> float | None:
        return math.nan if self._kinetics.free is None else self.value

    def _constant(self, name: str) -> int:
        scheme = self._scheme
        if isinstance(name, str) and name not in scheme.settable and name in scheme.observable:
            j = scheme.observable.index(name)
            by = "reactions change" if any(j in dict(each.changes) for each in scheme.reactions) else "a rule sets"
            valid = scheme.settable.listed(range(len(scheme.constants)))
            raise ValueError(f"{name!r} cannot be a parameter, since {by} it; choose from {valid}")
        return scheme.settable.index(name)

    @cached_property
    def _effective(self) -> set[int]:
        """The constants that can be the parameter. The initial value of a species must bear on a rate or a total."""
        own, scheme = self._kinetics, self._scheme

        def read_by(species: Sequence[int]) -> set[int]:
            return leaves(scheme.nodes, own.laws + [scheme.initial[j] for j in species], "constant", own.given.keys())

        return {i for i in read_by(own.tracked) if not scheme.constants[i].id.endswith(INITIAL)} | read_by(
            own.conserved
        )

    def _require_effect(self, constant: int) -> None:
        if constant not in self._effective:
            names = self._scheme.settable
            problem = f"no rate depends on {names.label(constant)!r}"
            if self._scheme.constants[constant].id.endswith(INITIAL):
                problem = (
                    f"{names.label(constant)!r} cannot be a parameter, since reactions change it and its initial "
                    "amount sets no conserved total that a rate depends on"
                )
            raise ValueError(f"{problem}; choose from {names.listed(sorted(self._effective))}")

    def _require_parameter(self) -> None:
        if self._kinetics.free is None:
            valid = self._scheme.settable.listed(sorted(self._effective))
            raise ValueError(f"this network has no parameter, so it can only be simulated; give it one of {valid}")

    def _require_lifting(self) -> None:
        if not self._kinetics.can_lift:
            cannot_steer = f"{self.parameter} sets a conserved total, so it cannot be steered either"
            raise ValueError(
                "the network cannot be lifted, since its observables are not species that fix all the others. Leave "
                "observable out, if it has at most 20 independent species; "
                + (cannot_steer if self.embodies_p else 'or use method="steered"')
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash((self.size, self._kinetics.observed))

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        """What is simulated and observed. A file has the same identity whichever release has read it."""
        own, scheme = self._kinetics, self._scheme
        roots = own.laws + [scheme.initial[j] for j in own.tracked + own.supplies]
        roots += [scheme.observable.quantities[i].node for i in own.observed]
        names = [item.id for item in scheme.species], None if own.free is None else scheme.constants[own.free].id
        formulas = essence(scheme.nodes, roots, own.given, own.free)
        return names, own.observed, self._scalar, own.size, own.width, own.changes, self.value, formulas

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self._scheme, self._origin, *self._arguments.values())

    def __repr__(self) -> str:
        arguments = "".join(f", {name}={value!r}" for name, value in self._arguments.items() if value is not None)
        arguments += "".join(f", {option}=True" for option in self._origin[2:])
        return f"Network.from_{self._origin[0]}({self._origin[1]!r}{arguments})"


@dataclass(frozen=True)
class NetworkFamily:
    """The ``network`` as a function of its second ``parameter``. All members share one compiled kernel."""

    network: Network
    parameter: str

    def __post_init__(self) -> None:
        self.network._require_effect(constant := self.network._constant(self.parameter))
        if constant == self.network._kinetics.free:
            raise ValueError(f"{self.parameter!r} is the network's own parameter; a family needs a second one")

    @property
    def value(self) -> float:
        """The network's own value of the second parameter."""
        return self.network.parameters[self.network._scheme.settable.label(self.network._constant(self.parameter))]

    def __call__(self, q: float) -> Network:
        return self.network._changed({"values": {self.parameter: q}})

    def __repr__(self) -> str:
        return f"{self.network!r}.family({self.parameter!r})"
