"""`check_model`: the checks that suit a model, within a given time, and a forecast of what a run will cost."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._methods.table import default_method
from .._results.events import result_of
from .._simulators.contract import checked_point, checked_start, knob, require_model, require_whole_p
from .._simulators.model import Model, ModelError
from .._support.limits import positive, whole
from .checks import POINT_REPLICAS, POINT_TAUS, check_lifted
from .report import Checked, Finding, ModelReport, failure
from .running import check_running
from .timing import CallCost, OutOfTime, Timed, call_cost, cost_finding

_LEAST_SECONDS = 1.0  # which the checks of a quick model need
_SETTLING = 50  # times the first tau, to get an x where none is given
_POINTS = 32  # on a usual branch
_STEERED_CALLS, _CALLS_A_REPLICA = 6000, 1700  # the least calls of a steered branch, and for each replica
# Noise makes a branch dearer, as it does the first point. That point also pays for finding the time scale.
_FIRST_POINTS = 16  # that a steered branch costs; 8 to 24 on five simulators
_COPIES = 100  # of each replica, along a steered branch


def check_model(
    model: Model,
    at: float | tuple[float, Any],
    *,
    tau: float | None = None,
    seconds: float = 10.0,
    seed: int = 0,
    M: int | None = None,
) -> ModelReport:
    """Try a model out near one point, say in plain words what is wrong with it, and forecast the cost of a run.

    Parameters
    ----------
    model
        The simulator. It is called on this thread only, and at values of p up to 50% from the one given.
    at
        A value of p; or ``(p, x)``, best near a steady state, for a model with a lifting.
    tau
        The first time to evolve for; by default the model's own, or 1. Give it if your unit of time is long.
    seconds
        The time after which no further call of the model is begun; 1 at the least. Compiling does not count.
    seed
        Seeds the trials.
    M
        The replicas of the steered run that is forecast; 2 by default.

    Examples
    --------
    >>> def evolve(x, p, tau, rng):  # x relaxes to p
    ...     return p + (x - p) * np.exp(-tau) + 0.01 * rng.standard_normal()
    >>> model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x)
    >>> scl.check_model(model, at=(1, 1), seconds=1).ok
    True
    """
    require_model(model)
    seconds, seed, lifts = positive("seconds", seconds), whole("seed", seed, 0), model._has("lift")
    replicas = POINT_REPLICAS if lifts else 2 if M is None else whole("M", M)
    timed, cost, checked = Timed(model, max(seconds, _LEAST_SECONDS)), None, Checked(1)
    with timed.keeper:
        try:
            p, x = checked_start(model, "at", at)
            require_whole_p(model, "the p of at", p)
            default = model.defaults(default_method(model)).get("tau", 1) if tau is None else tau
            checked.tried = knob(model, "tau", default(p) if callable(default) else default)
            cost = call_cost(timed, (p, x), checked.tried, replicas)
            if lifts:
                check_lifted(timed, _with_x(timed, p, x, checked.tried, seed), cost, seed, checked)
            else:
                check_running(timed, (p, x), cost, seed, checked)
        except ModelError as error:
            checked.add(failure(error))
        except OutOfTime:
            text = f"The {timed.seconds:g} s were up before the remaining checks. Give more seconds= to make them too."
            checked.add(Finding("time", "note", text))
    return ModelReport(tuple(checked.findings)) if cost is None else _with_forecast(checked, cost, lifts, replicas)


def _with_x(model: Timed, p: float, x: Any, tau: float, seed: int) -> tuple[float, Any]:
    """Return the point with the x that was given, or else the one at which the simulator settles."""
    if None not in np.ravel(x):
        return p, x
    source = model.ensembles(model, (seed, 3), np.shape(x))
    settled = result_of(source.from_states("", p, result_of(source.from_nothing("", p, 1)).states, [tau] * _SETTLING))
    return checked_point(model, "at", (p, settled.x[-1].reshape(np.shape(x)).tolist()))


def _with_forecast(checked: Checked, cost: CallCost, lifts: bool, replicas: int) -> ModelReport:
    tau = checked.tau or checked.tried
    if lifts:
        run = _POINTS * (checked.point or cost.of(POINT_REPLICAS * POINT_TAUS, tau))
    else:
        calls = max(_STEERED_CALLS, _CALLS_A_REPLICA * replicas, _FIRST_POINTS * checked.calls)
        if checked.tau is None:  # with the first point unfinished, each of these is only a lower bound
            calls *= 2
        run = cost.of(calls, tau) + _COPIES * replicas / cost.batch * cost.copying
    findings = (*checked.findings, cost_finding(cost, tau, checked.tau is not None, run, replicas))
    return ModelReport(findings, checked.tau, run / _POINTS, cost.fixed, cost.per_time, run)
