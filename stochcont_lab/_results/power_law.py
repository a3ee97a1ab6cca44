"""The critical point and exponent at which a branch vanishes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.special import chdtrc

from .._simulators.model import Floats
from .branch import Branch

_LEAST_POINTS = 6
_POOR_FIT = 0.02  # probability of so large a χ²


@dataclass(frozen=True)
class PowerLaw:
    """The fit x = amplitude · t^exponent · (1 + correction · t), where t = ``|p − critical|``.

    Attributes
    ----------
    critical_se, exponent_se
        Standard errors. They grow if the points scatter more than their own errors allow, and include how far
        the result moves when a second correction term is added.
    chi2, points, window
        χ² for each degree of freedom, the number of points used, and their range of p.
    """

    critical: float
    critical_se: float
    exponent: float
    exponent_se: float
    amplitude: float
    correction: float
    chi2: float
    points: int
    window: tuple[float, float]

    def __call__(self, p: ArrayLike) -> Floats:
        """Evaluate the law; it is zero beyond the critical point."""
        t = np.maximum(np.sign(self.critical - np.mean(self.window)) * (self.critical - np.asarray(p)), 0)
        return self.amplitude * t**self.exponent * (1 + self.correction * t)


def fit_power_law(
    branch: Branch | pd.DataFrame, *, window: tuple[float, float] | None = None, component: int = 0
) -> PowerLaw:
    """Fit a power law with one correction term to a branch along which x falls towards zero.

    Parameters
    ----------
    branch
        A branch, or a table with ``p``, ``x`` and ``x_se``. Only points whose status is ``"ok"`` are used, on the
        stretch over which x keeps its sign and differs from zero.
    window
        The range of p to fit. By default the points furthest from the critical one are dropped, down to half of
        them, until the law fits.
    component
        Which component of a vector.

    Examples
    --------
    >>> import pandas as pd
    >>> p = np.linspace(1.8, 2.25, 20)
    >>> points = pd.DataFrame({"p": p, "x": models.Ising.onsager(p), "p_se": 0.0, "x_se": 1e-4, "status": "ok"})
    >>> law = scl.fit_power_law(points)
    >>> round(law.critical, 2), round(1 / law.exponent)
    (2.27, 8)
    """
    p, x, p_se, x_se = _usable(branch, window, component)
    # In units in which the branch starts at p = −1 with x = 1, and vanishes a little beyond p = 0.
    near, span, size = p[-1], p[-1] - p[0], x[0]
    data = np.array([(p - near) / span, x / size, p_se / abs(span), x_se / abs(size)])
    last_first = 0 if window else min(len(p) // 2, len(p) - _LEAST_POINTS)
    for first in range(last_first + 1):
        best, se, chi2 = _fit(data[:, first:], None)
        freedom = len(p) - first - 4
        if chdtrc(freedom, chi2) > _POOR_FIT:
            break
    se = se * max(1.0, math.sqrt(chi2 / freedom))
    further, further_se, _ = _fit(data[:, first:], best)
    # Only as much of the shift counts as the extra term's own noise cannot explain.
    shift = (further - np.append(best, 0))[:4] ** 2 - np.maximum(further_se[:4] ** 2 - se**2, 0)
    se = np.sqrt(se**2 + np.maximum(shift, 0))
    gap, exponent, amplitude, correction = best.tolist()
    if not (np.isfinite(se[:2]).all() and 1e-8 < gap < 9.9 and 1.1e-3 < exponent < 9.9):
        raise ValueError("these points do not fall to zero as a power law; follow the branch nearer to its end")
    return PowerLaw(
        float(near + gap * span),
        float(se[0] * abs(span)),
        exponent,
        float(se[1]),
        float(amplitude * size / abs(span) ** exponent),
        float(correction / abs(span)),
        float(chi2 / freedom),
        len(p) - first,
        (float(min(p[first], near)), float(max(p[first], near))),
    )


def _usable(branch: Branch | pd.DataFrame, window: tuple[float, float] | None, component: int) -> Floats:
    """Return the rows p, x, p_se and x_se, in order of approach to the critical point."""
    frame = branch if isinstance(branch, pd.DataFrame) else branch.to_frame()
    name = "x" if "x" in frame and component == 0 else f"x_{component}"
    if missing := [column for column in ("p", name, f"{name}_se") if column not in frame]:
        raise ValueError(f"the branch has no column {missing[0]!r}")
    frame = frame.assign(p_se=frame.get("p_se", 0.0), status=frame.get("status", "ok"))
    frame = frame[frame.status == "ok"]
    if window is not None:
        frame = frame[frame.p.between(min(window), max(window))]
    table = frame[["p", name, "p_se", f"{name}_se"]].dropna().to_numpy(dtype=float)
    table = table[np.abs(table[:, 1]) > 3 * table[:, 3]]
    if len(table):
        table = table[table[:, 1] * table[np.argmax(np.abs(table[:, 1])), 1] > 0]
    if len(np.unique(table[:, 0])) < _LEAST_POINTS:
        raise ValueError(f'a power law needs at least {_LEAST_POINTS} "ok" points with x ≠ 0, not {len(table)}')
    table = table[np.argsort(table[:, 0])]
    return (table if abs(table[0, 1]) > abs(table[-1, 1]) else table[::-1]).T


def _fit(data: Floats, simpler: Floats | None) -> tuple[Floats, Floats, float]:
    """Fit (gap, exponent, amplitude, corrections...), with one term more than ``simpler`` if that is given."""
    p, x, p_se, x_se = data

    def law(values: Floats) -> Floats:
        t = values[0] - p
        return values[2] * t ** values[1] * np.polynomial.polynomial.polyval(t, [1, *values[3:]])

    def solve(guess: Floats, se: Floats) -> tuple[Floats, Floats, float]:
        free = np.full(len(guess) - 2, np.inf)
        box = (np.append([1e-9, 1e-3], -free), np.append([10, 10], free))
        found = least_squares(lambda values: (law(values) - x) / se, guess, bounds=box, x_scale="jac")
        return found.x, np.sqrt(np.sum(np.linalg.pinv(found.jac) ** 2, axis=1)), 2 * found.cost

    # An error across the branch has both components at once, so they add in full.
    order = np.unique(p, return_index=True)[1]
    slope = np.interp(p, p[order], np.gradient(x[order], p[order]))
    se = np.maximum(x_se + np.abs(slope) * p_se, 1e-7)
    if simpler is not None:
        return solve(np.append(simpler, 0), se)
    guesses = []
    for gap in (0.003, 0.03, 0.3):
        exponent, log_amplitude = np.polyfit(np.log(gap - p), np.log(x), 1)
        guesses.append(np.array([gap, np.clip(exponent, 0.01, 5), math.exp(log_amplitude), 0]))
    return min((solve(guess, se) for guess in guesses), key=lambda result: result[2])
