"""Turn a measurement into a point: check its label, give it a status, and get ready for the next."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._estimation.control import WEIGHT, is_informative
from ..._estimation.geometry import ROUNDING, error_ratio, length
from ..._estimation.local_model import LocalModel
from ..._estimation.records import Recorded, at_point
from ..._estimation.spectrum import VISIBLE
from ..._estimation.timeseries import mean_with_error
from ..._results.events import Fit, Steps
from ..._simulators.model import Floats
from ..node import Node
from ..outcomes import Estimate, Miss
from ..work import Work
from .adapting import needs_feedback, redesigned, retune
from .failures import lost
from .hindsight import stretches
from .measuring import MOST_CALLS, Measurement
from .planning import calls_for_point
from .releasing import Verdict, dies_out, release
from .replicas import Replicas

_CHECK_EVERY = 5  # points under feedback
_CHECK_INTERVALS = 60  # of each replica; a point's share of the budget must allow for so many
_RELAXED = 0.75  # a multiplier with which an average lasts for five relaxation times or more
_EASING = 1.25  # by which the weight falls back from one point to the next
_PLACING = 0.1  # of the spread of p and x: how far a point may lie from where it was aimed
_BIASED = 2  # times tol: what may be left of the shift by curvature
_UNSLOWED, _WIDENING = 0.7, 2.0  # of the usual rate of relaxation; and the most that a scale grows at one point


def conclude(
    work: Work, replicas: Replicas, found: Measurement, fit: Fit | None, fixed_p: bool
) -> Steps[Estimate | Miss]:
    """Return the point that ``found`` shows, unless the replicas were not really held there."""
    model, state, scale = found.model, found.state, work.scale
    if not work.memory.gripped and model.spectrum.label != "stable":
        return lost(work.trail, work.memory, "a slow mode does not answer p")
    y, recorded = state.y * scale, _recorded(replicas, found)
    spread = length(replicas.series[found.held].std(axis=(0, 1)))
    y = np.append(replicas.target[0] if found.plain or fixed_p else y[0], work.clip(y)[1:])

    verdict = Verdict(model.spectrum)
    # A response that is over within an interval leaves the label open, and a short release settles it.
    prompt = not model.order and not needs_feedback(work.trail, model, found.loop)
    affordable = calls_for_point(work.spending) >= _CHECK_INTERVALS * len(replicas)
    if not found.plain and (prompt or _check_is_due(work.nodes, model.spectrum.label, affordable)):
        verdict, replicas = yield from release(work, replicas, found)
    fades = not found.plain and verdict.spectrum.label != "unstable" and (yield from dies_out(work, replicas, found))
    status = "ok" if found.converged else "unconverged"
    status = "biased" if error_ratio(state.bias, found.tol) > _BIASED else status
    status = "contradicted" if verdict.contradicted or fades else status
    stability = verdict.spectrum.label
    if found.plain and stability == "undetermined" and found.converged and model.spectrum.modulus[0] < _RELAXED:
        stability = "stable"  # it has stayed for many relaxation times with no feedback
    elif prompt and verdict.stayed and stability == "undetermined":
        stability = "stable"
    elif verdict.left_both_ways and stability == "undetermined" and work.nodes:
        # Noise alone takes replicas out of a shallow well, so this counts only past a fold.
        stability = "unstable" if stretches(work.nodes)[-1][1] == "unstable" else stability

    work.remember(released={"stable": -1, "unstable": 1}.get(stability, 0))
    work.remember(weight=max(work.memory.weight / _EASING, WEIGHT))
    work.memory, loop = redesigned(work.memory, model, work.trail, work.knobs.sigma)
    work.remember(holding=needs_feedback(work.trail, model, loop))
    yield from retune(work, model, loop)
    if status == "unconverged" and len(replicas) > 1 and found.held.stop * len(replicas) > MOST_CALLS / 2:
        yield from work.adjust("M", 2 * work.knobs.M, "to reach tol")
    replicas.follow_knobs()
    work.remember(past=replicas.past, leeway=_PLACING * spread)
    # Hidden structure lags behind p, which tilts the fit's tangent by more than its error says.
    return Estimate(
        y,
        state.se * scale,
        status,
        verdict.spectrum,
        model.tangent * scale,
        math.inf,
        replicas.outcome,
        fit,
        reach=np.minimum(_firm_slope(model, work.nodes, bool(work.memory.spans)) * scale, work.high - work.low),
        recorded=recorded,
        stability=stability,
    )


def _check_is_due(nodes: Sequence[Node], label: str, affordable: bool) -> bool:
    """A label is checked if it stays open, if it is new, and now and then."""
    if label == "undetermined":
        # One open label among decided ones is settled in hindsight, at no cost.
        return affordable and all(node.point.stability == label for node in nodes[-1:])
    last = next((node.point.stability for node in reversed(nodes) if node.point.stability != "undetermined"), "")
    return label != last or len(nodes) % _CHECK_EVERY == 0


def _firm_slope(model: LocalModel, nodes: Sequence[Node], has_turned: bool) -> Floats:
    """Return the change of ``(p, x_0, ...)`` across the bounds at this slope, if the branch is steep and yet firm.

    A branch that steepens while it relaxes nearly as fast as before is nearing no fold. Its scale is just too small.
    """
    spectra = [node.spectrum for node in nodes]
    slope = np.abs(model.tangent) / (abs(model.tangent[0]) + model.tangent_se + ROUNDING)
    # Where all is over within an interval, a slowing would not show.
    usual = np.quantile([spectrum.decay_rate for spectrum in spectra], 3 / 4) if spectra else math.inf
    rate = model.spectrum.decay_rate * (model.spectrum.modulus[0] > VISIBLE)
    firm = is_informative(model) and not has_turned and rate > _UNSLOWED * usual
    return np.minimum(slope, _WIDENING) * firm


def _recorded(replicas: Replicas, found: Measurement) -> Recorded | None:
    """Return the mean of each of the model's records at the point, and its standard error."""
    if not (values := replicas.recorded[found.held]).size:
        return None
    if found.plain:
        return mean_with_error(values)
    return at_point(values, replicas.series[found.held] - found.state.y, found.state.se)
