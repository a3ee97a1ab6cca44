"""The recorded quantities at a point, estimated from replicas that lie about it."""

from __future__ import annotations

import numpy as np

from .._simulators.model import Floats

Recorded = tuple[Floats, Floats]  # the means, and their standard errors

_NO_SPREAD = 1e-9  # scaled: replicas that differ by less differ by rounding
_AT_THE_POINT = 1e-5  # scaled: a lone replica comes so near only if there is no noise
_SPARE = 2  # replicas beyond the number of coefficients, without which the scatter says nothing


def at_point(values: Floats, offsets: Floats, offsets_se: Floats, scatter_is_error: bool = False) -> Recorded:
    """Regress each recorded quantity on where the replicas are, and evaluate it at the point.

    The fit is ``values ≈ a + offsets · b``, and the result is ``a``. It is the replicas' mean, corrected for the
    distance between their centre and the point. Its error has two parts: that of the regression, and that of the
    point itself carried through the slopes ``b``. The second is an upper bound if the point has several components,
    since the correlation of their errors is not known.

    Parameters
    ----------
    values
        Of shape ``(replicas, k)``. A quantity that is not finite in some replica gives NaN.
    offsets, offsets_se
        Each replica's scaled distance from the point, of shape ``(replicas, m)``; and the point's own ``m`` errors.
    scatter_is_error
        Whether the replicas were spread on purpose in ways that ``offsets`` do not show. The scatter about the fit then
        need not average out, so the whole of it counts as error.
    """
    n, finite = len(values), np.isfinite(values).all(axis=0)
    values = np.where(finite, values, 0.0)
    centre, mean = offsets.mean(axis=0), values[0] + (values - values[0]).mean(axis=0)
    left, spreads, right = np.linalg.svd(offsets - centre, full_matrices=False)
    used = spreads > _NO_SPREAD * np.sqrt(n)
    if n <= used.sum() + _SPARE:
        used[:] = False
    solver = (right[used].T / spreads[used]) @ left[:, used].T
    slopes = solver @ (values - mean)
    if n > 1:
        scatter = np.sum((values - mean - (offsets - centre) @ slopes) ** 2, axis=0) / (n - 1 - used.sum())
    else:
        scatter = np.full(len(mean), 0.0 if np.abs(centre).max() < _AT_THE_POINT else np.nan)
    variance = scatter * (1 / n + np.sum((centre @ solver) ** 2) + scatter_is_error)
    se = np.hypot(np.sqrt(variance), offsets_se @ np.abs(slopes))
    return np.where(finite, mean - centre @ slopes, np.nan), np.where(finite, se, np.nan)
