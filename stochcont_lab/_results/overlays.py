"""Reference curves and tables to draw behind a diagram."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._simulators.model import Floats
from .vertical import Vertical

SAMPLES = 400


@dataclass(frozen=True, eq=False)
class Trace:
    """An overlay as numbers: a line if ``joined``, and otherwise markers with errors ``x_se``."""

    label: str
    p: Floats
    x: Floats
    x_se: Floats
    joined: bool


def named(overlays: Any) -> dict[str, Any]:
    """Return ``overlays`` as a dictionary from label to overlay. A single overlay gets a label."""
    if overlays is None:
        return {}
    if isinstance(overlays, Mapping):
        return {str(label): overlay for label, overlay in overlays.items()}
    name = getattr(overlays, "__name__", "<lambda>")
    return {"reference" if name == "<lambda>" else str(name): overlays}


def trace(label: str, overlay: Any, span: tuple[float, float], component: int | Vertical, log_p: bool = False) -> Trace:
    """Turn a function of p, a DataFrame or a pair of arrays into numbers. A function is sampled over ``span``."""
    vertical = component if isinstance(component, Vertical) else Vertical("", component)
    if isinstance(overlay, pd.DataFrame):
        return _table(label, overlay, vertical)
    if callable(overlay):
        p = np.geomspace(*span, SAMPLES) if log_p else np.linspace(*span, SAMPLES)
        x = _sampled(overlay, p)
    elif isinstance(overlay, tuple | list) and len(overlay) == 2:
        p, x = (np.asarray(part, dtype=float) for part in overlay)
    else:
        raise TypeError(
            f"overlay {label!r} must be a function of p, a DataFrame or a pair (p, x) of arrays, "
            f"not {type(overlay).__name__}"
        )
    if p.ndim != 1 or x.ndim not in (1, 2) or len(x) != len(p):
        raise ValueError(f"overlay {label!r} must give one x for each p, not shapes {p.shape} and {x.shape}")
    if x.ndim == 2 or not vertical.vector:
        defined = np.isfinite(x := x.reshape(len(p), -1)).any(axis=1) & ((vertical.index or 0) < x.shape[1])
        x, rows = np.full(len(p), np.nan), x[defined]
        x[defined] = vertical.values(rows)
    return Trace(label, p, np.where(np.isfinite(x), x, np.nan), np.zeros(len(p)), joined=True)


def _sampled(function: Callable[[float], Any], p: Floats) -> Floats:
    """Call ``function`` at each p in turn, leaving a gap wherever it is undefined."""
    values: dict[int, Floats] = {}
    failure: Exception | None = None
    with np.errstate(all="ignore"):
        for i, value in enumerate(p.tolist()):
            try:
                result = np.asarray(function(value))
                if np.iscomplexobj(result):  # Python's root of a negative number
                    result = np.where(result.imag == 0, result.real, math.nan)
                values[i] = result.astype(float)
            except (ArithmeticError, ValueError) as error:
                failure = error
    if not values:
        raise ValueError(f"the overlay is undefined from p = {p[0]:.4g} to {p[-1]:.4g}: {failure}")
    gap = np.full_like(next(iter(values.values())), math.nan)
    return np.array([values.get(i, gap) for i in range(len(p))])


def _table(label: str, table: pd.DataFrame, vertical: Vertical) -> Trace:
    numeric = list(table.select_dtypes("number").columns)
    if len(numeric) < 2:
        raise ValueError(f"overlay {label!r} needs numeric columns p and x, and has {list(table.columns)}")
    p_name = "p" if "p" in numeric else numeric[0]
    others = [name for name in numeric if name != p_name]
    names = [next((name for name in (vertical.record or f"x_{vertical.index}", "x") if name in others), others[0])]
    if vertical.function is not None:
        names = list(itertools.takewhile(others.__contains__, map("x_{}".format, itertools.count()))) or names

    def column(name: str) -> Floats:
        return table[name].to_numpy(dtype=float, na_value=math.nan) if name in numeric else np.zeros(len(table))

    x, x_se = (np.column_stack([column(f"{name}{end}" if end else name) for name in names]) for end in ("", "_se"))
    if vertical.function is None or (vertical.vector and "x_0" not in names):
        return Trace(label, column(p_name), x[:, 0], x_se[:, 0], joined=False)
    return Trace(label, column(p_name), vertical.values(x), vertical.errors(x, x_se), joined=False)
