"""Checks of the quantities that a model records beside x: their names, and their values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .model import Floats, ModelError, States, System

# The columns that the tables of branches, curves, cycles and diagrams have already.
_TAKEN = re.compile(
    r"(p|q|period|x(_\d+)?(_min|_max)?)(_se|_label)?"
    r"|theta|delta|multiplier|stability|tau|M|sigma|ds|status|n_unstable|source|leg|branch|point"
)


def require_record_names(names: Any) -> None:
    """Refuse names that cannot each head two columns of their own, ``name`` and ``name_se``."""
    if isinstance(names, str) or not isinstance(names, Sequence):
        raise TypeError(f"record_names must be a tuple of names, not {names!r}")
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"the name of a recorded quantity must be a string, not {name!r}")
        if not (name.strip() and name.isprintable()):
            raise ValueError(f"the name of a recorded quantity must be some text on one line, not {name!r}")
        if _TAKEN.fullmatch(name):
            raise ValueError(f"a recorded quantity cannot be named {name!r}: the table of points has such a column")
    columns = [name + end for name in names for end in ("", "_se")]
    if twice := [column for column in columns if columns.count(column) > 1]:
        raise ValueError(f"two recorded quantities would both have the column {twice[0]!r}; rename one")


def real_numbers(what: str, values: Any, shape: tuple[int, ...]) -> Floats:
    """Return ``values`` as floats, or raise a `ModelError` unless they are real numbers in this ``shape``."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):  # ragged
        array = np.array(None)
    if array.dtype.kind == "O" and all(hasattr(value, "__float__") and not np.ndim(value) for value in array.flat):
        array = np.array(array.tolist(), dtype=complex if any(map(np.iscomplexobj, array.flat)) else float)
    if array.dtype.kind not in "biuf" or array.shape != shape:
        wanted = f"real numbers in an array of shape {shape}" if shape else "one real number"
        got = f"an array of {array.dtype} with shape {array.shape}" if array.ndim else repr(values)[:80]
        raise ModelError(f"{what} must return {wanted}, not {got}")
    return array.astype(float)


def checked_records(model: System, states: States) -> Floats:
    """Return ``model.read_records(states)``, of shape ``(n, k)``. Any fault of the model's is a `ModelError`."""
    shape = len(states), len(model.record_names)
    if not all(shape):
        return np.zeros(shape)
    try:
        values = model.read_records(states)
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"the model's read_records raised {error!r}") from error
    return real_numbers("read_records", values, shape)
