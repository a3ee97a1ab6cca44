"""What a diagram has on its vertical axis."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._simulators.model import Floats
from .._support.limits import one_of, whole


@dataclass(frozen=True)
class Vertical:
    """A number made from x: the component ``index``, or else a ``function`` of all of it.

    If it is a ``record``, it is that quantity instead, which `envelope.lines` puts in the place of a branch's x.
    """

    label: str
    index: int | None = None
    function: Callable[[Any], Any] | None = None
    vector: bool = True
    record: str | None = None

    @classmethod
    def of(cls, choice: Any, observables: Sequence[str], vector: bool, records: Sequence[str] = ()) -> Vertical:
        """Check a user's ``component=``: a component's number or label, a record, ``"norm"``, or a function of x."""
        if isinstance(choice, Vertical):
            return choice
        if callable(choice):
            name = str(getattr(choice, "__name__", "<lambda>"))
            return cls("f(x)" if name == "<lambda>" else name, None, choice, vector)
        if isinstance(choice, str):
            if one_of("component", choice, [*observables, *records, "norm"]) in records:
                return cls(choice, 0, None, False, choice)
            if choice not in observables:
                return cls("‖x‖" if vector else f"|{observables[0]}|", None, np.linalg.norm, vector)
            choice = list(observables).index(choice)
        if (index := whole("component", choice, 0)) >= len(observables):
            raise ValueError(f"component must be below {len(observables)}, the number of observables, not {index}")
        return cls(observables[index], index, None, vector)

    def values(self, xs: Any) -> Floats:
        """Return it for each of ``xs``, which are numbers or rows."""
        if not (rows := np.array(xs, dtype=float)).size:
            return np.zeros(0)
        rows = rows.reshape(len(rows), -1)
        if self.function is None:
            return rows[:, self.index]
        with np.errstate(all="ignore"):
            results = [self.function(x if self.vector else float(x[0])) for x in rows]
        if any(np.size(result) != 1 for result in results):
            raise ValueError(f"a function given as component must return one number, not {results[0]!r}")
        return np.array([np.ravel(result)[0] for result in results], dtype=float)

    def errors(self, xs: Any, xs_se: Any) -> Floats:
        """Return its standard errors. For a function, those of the components are taken as independent."""
        if self.function is None or not np.size(xs):
            return self.values(xs_se)
        x, se = (np.array(part, dtype=float).reshape(len(part), -1) for part in (xs, xs_se))
        here, steps = self.values(x), [np.nan_to_num(se) * axis for axis in np.eye(x.shape[1])]
        # The larger change of the two sides, since one may be undefined, or the function have a corner here.
        changes = [
            np.fmax(*(np.abs(self._where_defined(x + side * step) - here) for side in (-1, 1))) for step in steps
        ]
        return np.where(np.isfinite(se).all(axis=1), np.linalg.norm(changes, axis=0), np.nan)

    def _where_defined(self, xs: Floats) -> Floats:
        values = np.full(len(xs), np.nan)
        for i, x in enumerate(xs):
            with contextlib.suppress(ArithmeticError, ValueError, TypeError):
                values[i] = self.values([x])[0]
        return values
