"""Quantities that replicas carry, such as the model's records, at a point that the replicas lie about."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Floats
from .geometry import NEGLIGIBLE
from .jacobian import WEAK_PRIOR
from .regression import least_squares
from .timeseries import mean_with_error

Recorded = tuple[Floats, Floats]  # the means, and their standard errors

_AT_THE_POINT = 1e-5  # scaled: a lone replica comes so near only if there is no noise
_SPARE = 2  # samples beyond the number of coefficients, without which the scatter says nothing


def at_point(values: Floats, offsets: Floats, offsets_se: Floats, scatter_is_error: bool = False) -> Recorded:
    """Regress each quantity on where the replicas are, and evaluate it at the point.

    The fit is ``values ≈ a + offsets · b``, and the result is ``a``. It is the replicas' mean, corrected for the
    distance between their centre and the point. Its error has two parts: that of the regression, and that of the
    point itself carried through the slopes ``b``. The second is an upper bound if the point has several components,
    since the correlation of their errors is not known.

    Parameters
    ----------
    values
        Of shape ``(replicas, k)``, or ``(intervals, replicas, k)`` for a series. A quantity that is not finite in some
        replica gives NaN.
    offsets, offsets_se
        Each sample's scaled distance from the point, with ``m`` numbers in the place of ``k``; and the point's own
        ``m`` errors.
    scatter_is_error
        Whether the replicas were spread on purpose in ways that ``offsets`` do not show. The scatter about the fit then
        need not average out, so the whole of it counts as error.
    """
    shape, values, offsets = values.shape[-2:], *(part.reshape(-1, part.shape[-1]) for part in (values, offsets))
    n, finite, centre = len(values), np.isfinite(values).all(axis=0), offsets.mean(axis=0)
    values = np.where(finite, values, 0.0)
    mean, spreads = mean_with_error(values[np.newaxis])[0], np.linalg.svd(offsets - centre, compute_uv=False)
    least = max(NEGLIGIBLE * np.sqrt(n), WEAK_PRIOR * spreads[0])  # replicas that differ by less differ by rounding
    rank = int(np.sum(spreads > least))
    regressors = (offsets - centre) * (n > rank + _SPARE)
    fit = least_squares(regressors, values - mean, least**2)
    if n > 1:
        se = mean_with_error(fit.residuals.reshape(-1, *shape))[1] * np.sqrt(
            (n - 1) / (n - 1 - rank * regressors.any())
        )
    else:
        se = np.full(len(mean), 0.0 if np.abs(centre).max() < _AT_THE_POINT else np.nan)
    leverage = np.sum((regressors @ fit.inverse @ centre) ** 2) + scatter_is_error
    se = np.hypot(se * np.sqrt(1 + n * leverage), offsets_se @ np.abs(fit.coefficients))
    return np.where(finite, mean - centre @ fit.coefficients, np.nan), np.where(finite, se, np.nan)
