"""A local model as the cloud that the dashboard draws."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._estimation.geometry import unit
from ..._estimation.local_model import LocalModel
from ..._results.events import Fit
from ..._simulators.model import Floats
from ..cloud import make_fit
from ..settings import Knobs

_CLOUD_VALUES = 16
_TRACE = 120  # intervals of one replica


def picture(series: Floats, model: LocalModel, knobs: Knobs, scale: Floats) -> Fit:
    """Return the change of x over an interval against the distance across the branch, as ``model`` sees it.

    ``series`` is scaled, and ends with the intervals in which the state was held.
    """
    component = unit(model.jacobian @ np.linalg.svd(model.jacobian)[2][0] + 1e-300)
    gradient = component @ model.jacobian
    # Towards larger x; but where the branch is steep, noise would flip that from one fit to the next.
    sign = math.copysign(1, gradient[np.argmax(np.abs(gradient))])
    direction, component = sign * unit(gradient), component * math.copysign(1, component[np.argmax(np.abs(component))])
    centre, innovations = model.steady_state(model.centre, model.tangent).y, model.innovations[-_TRACE:]
    recent = series[-len(innovations) - 1 :]
    u = np.ravel((np.concatenate([recent[1:, :, :1], recent[:-1, :, 1:]], axis=2) - centre) @ direction)
    g = u * (component @ model.jacobian @ direction) + np.ravel(innovations @ component)
    groups = np.array_split(np.argsort(u), min(_CLOUD_VALUES, len(u)))
    u, g = (np.array([part[group].mean() for group in groups]) * scale[1] for part in (u, g))
    fit = make_fit(u, g, knobs, centre * scale, direction * scale / scale[1], float(model.spectrum.modulus[0]))
    return replace(fit, trace=series[-_TRACE:, series.shape[1] // 2] * scale)
