"""One of the paper's clouds of G̃ along a line, with its linear fit (section II C 1)."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._ensembles.dispatch import Dispatcher
from .._ensembles.ensemble import Ensembles, key_of
from .._estimation.cross_section import fit_line
from .._methods.fits import make_fit
from .._methods.settings import Knobs
from .._results.events import Fit, result_of
from .._sampling.designs import nodes_on_line
from .._simulators.contract import checked_point, flat, knob, require_model, require_room, require_whole_p, x_limits
from .._simulators.managed import managed
from .._simulators.model import Model
from .._simulators.wrappers import unwrapped
from .._support.limits import whole


def probe(
    model: Model,
    at: tuple[float, Any],
    *,
    tau: float,
    M: int,
    sigma: float,
    n_fit: int,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Fit:
    """Measure one cloud at fixed p, with random lifting.

    Parameters
    ----------
    model
        The simulator.
    at
        ``(p, x)``, the middle of the cloud. For a vector the cloud lies along the first component.
    tau, M, sigma, n_fit
        ``M`` replicas are evolved for ``tau`` from each of ``n_fit`` values within ``sigma`` of x.
    seed, workers, executor
        As in `Continuation`.

    Examples
    --------
    >>> def evolve(x, p, tau, rng):  # x relaxes to p
    ...     return p + (x - p) * np.exp(-tau) + 0.01 * rng.standard_normal()
    >>> model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x)
    >>> fit = scl.probe(model, at=(1, 1), tau=0.7, M=10, sigma=0.2, n_fit=10, seed=1)
    >>> round(fit.theta, 1)  # exp(-0.7) - 1
    -0.5
    """
    require_model(model)
    at = checked_point(model, "at", at)
    require_whole_p(model, "the p of at", at[0])
    knobs = Knobs(knob(model, "tau", tau), knob(model, "M", M), knob(model, "sigma", sigma), 0.0)
    n_fit = whole("n_fit", n_fit, 3)
    require_room(model, n_fit * knobs.M, 0, "n_fit × M")
    key = key_of(None if seed is None else whole("seed", seed, 0))
    ensembles = Ensembles(
        dispatcher := Dispatcher(unwrapped(managed(model), at[1]), workers, executor), key, np.shape(at[1])
    )

    center = flat(at, np.size(at[1]))
    direction = np.eye(len(center))[1]
    low, high = (np.append(at[0], end) for end in x_limits(model, len(center) - 1))
    u = nodes_on_line(center, direction, knobs.sigma, n_fit, low, high)
    y = np.clip(center + np.repeat(u, knobs.M)[:, None] * direction, low, high)
    with dispatcher.keeper:
        after = result_of(ensembles.from_lifting("probing", y, None, [knobs.tau])).x[0]
    g = (after[:, 0] - y[:, 1]).reshape(n_fit, -1).mean(axis=1)
    return make_fit(u, g, knobs, center, direction, abs(1 + fit_line(u, g)[0]))
