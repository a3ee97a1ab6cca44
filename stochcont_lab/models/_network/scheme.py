"""A reaction network as plain data, which is what a saved run holds."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

from .formulas import MAX_NODES, OPERATORS, Node, operands

MAX_SPECIES, MAX_REACTIONS = 5_000, 10_000
INITIAL = "(0)"
_MOST_LISTED = 200  # names in a message


class Quantity(NamedTuple):
    """Something with an id and perhaps a name, and the node of its value."""

    id: str
    name: str
    node: int


class Reaction(NamedTuple):
    """One direction of a reaction: the node of its rate, and for each species that it changes, that of the change."""

    label: str
    rate: int
    changes: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Scheme:
    """All that bears on the dynamics, in the file's units.

    Attributes
    ----------
    nodes
        Every formula; see `formulas`.
    constants
        What a user can set: parameters, species that no reaction changes, and the sizes of compartments. Then come
        the initial values of the other species, whose ids end in `INITIAL`.
    species
        Every species, with the value that its symbol has in the file's formulas.
    initial
        For each species, the node of its first amount.
    ruled
        The parameters that an assignment rule sets.
    supplies
        The species that no rate reads, but that reactions use up and must wait for.
    """

    nodes: tuple[Node, ...]
    constants: tuple[Quantity, ...]
    species: tuple[Quantity, ...]
    initial: tuple[int, ...]
    ruled: tuple[Quantity, ...]
    reactions: tuple[Reaction, ...]
    supplies: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        # The kernels do not check their indices, and a saved file may hold anything.
        require_at_most("species", len(self.species), MAX_SPECIES)
        require_at_most("one-way reactions", len(self.reactions), 2 * MAX_REACTIONS)
        require_at_most("terms in its formulas", len(self.nodes), MAX_NODES)
        varies: list[bool] = []
        for i, node in enumerate(self.nodes):
            _require(self._is_sound(node, i))
            varies.append(node[0] == "amount" or any(varies[j] for j in operands(node)))
            _require(not (node[0] == "constant" and varies[i]))
        changes = [change for reaction in self.reactions for change in reaction.changes]
        fixed = [*self.initial, *(node for _, node in changes), *(constant.node for constant in self.constants)]
        others = [*(reaction.rate for reaction in self.reactions), *(item.node for item in self.species + self.ruled)]
        _require(_within(fixed + others, len(self.nodes)) and not any(varies[i] for i in fixed))
        _require(_within([*(j for j, _ in changes), *self.supplies], len(self.species)))
        _require(len(self.initial) == len(self.species) and len(set(self.supplies)) == len(self.supplies))

    def _is_sound(self, node: Node, index: int) -> bool:
        kind, *rest = node
        if kind == "number":
            return len(rest) == 1 and type(rest[0]) is float and math.isfinite(rest[0])
        if kind == "amount":
            return len(rest) == 1 and _within(rest, len(self.species))
        if kind == "constant":
            return len(rest) == 2 and _within(rest[:1], index) and _within(rest[1:], len(self.constants))
        return kind in OPERATORS and len(rest) == OPERATORS[kind][0] and _within(rest, index)

    def __hash__(self) -> int:
        return hash((len(self.nodes), self.initial))

    def to_data(self) -> dict[str, Any]:
        """Return it in a form that suits JSON."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Scheme:
        """Undo `to_data`."""
        constants, species, ruled = (
            tuple(Quantity(str(id_), str(name), node) for id_, name, node in data[part])
            for part in ("constants", "species", "ruled")
        )
        reactions = tuple(
            Reaction(str(label), rate, tuple((j, node) for j, node in changes))
            for label, rate, changes in data["reactions"]
        )
        nodes, supplies = tuple(map(tuple, data["nodes"])), tuple(data.get("supplies", ()))
        return cls(nodes, constants, species, tuple(data["initial"]), ruled, reactions, supplies)

    @cached_property
    def settable(self) -> Names:
        """The names of the `constants`."""
        return Names("parameter", self.constants)

    @cached_property
    def observable(self) -> Names:
        """The names of the `species`, and after them those of what is `ruled`."""
        return Names("species", self.species + self.ruled)


class Names:
    """Finds a quantity by its id, or by any other name that is its alone.

    The initial value of a species also goes by that species' id and name, unless a parameter has taken them.
    """

    def __init__(self, kind: str, quantities: Sequence[Quantity]) -> None:
        self._kind, self.quantities = kind, quantities
        names: dict[str, list[int]] = {}
        of_species: dict[str, list[int]] = {}
        for i, item in enumerate(quantities):
            for alias in _aliases(item):
                (of_species if item.id.endswith(INITIAL) else names).setdefault(alias, []).append(i)
        of_species |= {item.id.removesuffix(INITIAL): [i] for i, item in enumerate(quantities)}
        self._meanings = of_species | names | {item.id: [i] for i, item in enumerate(quantities)}

    def __contains__(self, name: str) -> bool:
        return name in self._meanings

    def index(self, name: Any) -> int:
        """Return the place of the quantity, or refuse the name and list the valid ones."""
        if not isinstance(name, str):
            raise TypeError(f"a {self._kind} is given by its id or name, not as {name!r}")
        found = self._meanings.get(name) or self._meanings.get(unicodedata.normalize("NFKC", name), [])
        if len(found) != 1:
            problem = f"the {self._kind} {name!r} is ambiguous" if found else f"unknown {self._kind} {name!r}"
            raise ValueError(f"{problem}; choose from {self.listed(found or range(len(self.quantities)))}")
        return found[0]

    def label(self, i: int) -> str:
        """Return the name of a quantity if that tells it from the others, and else its id."""
        item = self.quantities[i]
        return item.name if "." not in item.id and self._meanings.get(item.name) == [i] else self._short_id(i)

    def _short_id(self, i: int) -> str:
        id_ = self.quantities[i].id
        return short if self._meanings.get(short := id_.removesuffix(INITIAL)) == [i] else id_

    def listed(self, indices: Sequence[int]) -> str:
        """Write out the ids of some quantities, with their names."""
        items = [(self._short_id(i), self.label(i)) for i in indices[:_MOST_LISTED]]
        words = ", ".join(repr(id_) + f" ({label})" * (label != id_) for id_, label in items) or "none"
        return words + f" and {len(indices) - len(items)} more" * (len(indices) > len(items))


def _aliases(item: Quantity) -> set[str]:
    """A reaction's own parameter has the id ``reaction.id`` and the name ``reaction's name \\n its name``."""
    if "." not in item.id:
        return {item.name} - {""}
    owners, own = zip(item.id.split(".", 1), item.name.partition("\n")[::2], strict=True)
    return {prefix + name for name in own if name for prefix in ("", *(f"{owner}." for owner in owners if owner))}


def require_at_most(what: str, count: int, limit: int) -> None:
    """Refuse a network that has too many of something."""
    if count > limit:
        raise ValueError(f"the network has more than {limit:,} {what}, which is the limit")


def _within(indices: Sequence[Any], count: int) -> bool:
    return all(type(i) is int and 0 <= i < count for i in indices)


def _require(sound: bool) -> None:
    if not sound:
        raise ValueError("the network's formulas are damaged")
