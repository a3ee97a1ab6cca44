"""check_model finds each fault, and no fault in sound models."""

import random

import numpy as np
import pytest
import systems
from toys import field, line, relax

import stochcont_lab as scl
from stochcont_lab.models import Ising, SwiftHohenberg

AT = (0.5, 0.5)
TEMPLATE = np.zeros(3)


def model(lift=lambda x, p, rng: x, evolve=relax, restrict=np.mean, **options):
    return scl.FunctionModel(lift, evolve, restrict, **options)


def check(model, at=AT, **options):
    return scl.check_model(model, at, **{"seconds": 1} | options)


def reused(x, p, rng):
    TEMPLATE[:] = x
    return TEMPLATE


def in_place(state, p, tau, rng):
    state[:] = relax(state, p, tau, rng)
    return state


def counted(x, p, tau, rng):
    for _ in range(tau):
        x = relax(x, p, 0.1, rng)
    return x


class Spoiler(scl.FunctionModel):
    """Like a subclass of Model, it is handed the history itself and no copy."""

    def relift(self, history, x, p, rng):
        for state, value in zip(history[0], x, strict=True):
            state[:] = value
        return history[0]


BROKEN = {
    "lift is off by a factor": (model(lift=lambda x, p, rng: 1.03 * x), "lift"),
    "lift ignores x": (model(lift=lambda x, p, rng: 0.5), "lift"),
    "lift mirrors x": (model(lift=lambda x, p, rng: 1 - x), "lift"),
    "noisy lift is biased": (model(lift=lambda x, p, rng: rng.binomial(400, x) / 360), "lift"),
    "relift ignores x": (model(relift=lambda history, x, p, rng: history[0]), "relift"),
    "relift spoils its history": (Spoiler(lambda x, p, rng: np.full(2, x), relax, np.mean, relift=max), "history"),
    "lift reuses one array": (model(lift=reused, evolve=in_place), "states"),
    "wrong shape": (model(restrict=lambda x: [x, x]), "values"),
    "NaN": (model(evolve=lambda x, p, tau, rng: np.nan), "values"),
    "no return": (model(evolve=lambda x, p, tau, rng: None), "values"),
    "exception": (model(evolve=lambda x, p, tau, rng: 1 / 0), "values"),
    "nothing happens": (model(evolve=lambda x, p, tau, rng: x), "values"),
    "beyond its limits": (model(evolve=lambda x, p, tau, rng: relax(x, -p, tau, rng), limits=(0.4, 1)), "values"),
    "snapshot fails": (model(snapshot=lambda x: x.image), "values"),
    "NumPy's global generator": (model(evolve=lambda x, p, tau, rng: relax(x, p, tau, np.random)), "rng"),
    "Python's global generator": (model(lift=lambda x, p, rng: x + 1e-3 * random.gauss()), "rng"),
    "unseeded generator": (model(evolve=lambda x, p, tau, rng: relax(x, p, tau, np.random.default_rng())), "rng"),
    "fixed seed": (model(evolve=lambda x, p, tau, rng: relax(x, p, tau, np.random.default_rng(7))), "replicas"),
    "shared noise": (line(lambda x, p, tau, rng: p + (x - p) * np.exp(-tau) + 0.01 * rng.normal()), "replicas"),
    "shared noise, with no lifting": (
        scl.FunctionModel(
            initial=lambda p, rng: 0 * p,
            evolve=lambda x, p, tau, rng: p + (x - p) * np.exp(-tau) + 0.01 * rng.normal(),
            restrict=lambda x: x,
            vectorized=True,
        ),
        "replicas",
    ),
    "p is ignored": (model(evolve=lambda x, p, tau, rng: relax(x, 0.5, tau, rng)), "parameter"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_each_fault_is_caught(name):
    broken, expected = BROKEN[name]
    report = check(broken, at=AT if broken._has("lift") else AT[0], seconds=2)
    assert not report.ok
    assert expected in [finding.check for finding in report.findings if finding.verdict == "fault"]


SOUND = {
    "plain": (model(), AT),
    "structured": (field(), AT),
    "deterministic": (model(evolve=lambda x, p, tau, rng: p + (x - p) * np.exp(-tau)), AT),
    "noise turned off": (systems.cusp(noise=0), (0.0, 1.0)),
    "unstable": (systems.cusp(), (0.0, 0.0)),
    "at a fold": (systems.cusp(), (systems.CUSP_FOLD, -(3**-0.5))),
    "symmetric": (systems.pitchfork(), (-1.0, 0.0)),
    "noisy lift": (model(lift=lambda x, p, rng: rng.binomial(400, x) / 400, limits=(0, 1)), AT),
    "truncating lift": (model(lift=lambda x, p, rng: int(30 * x) / 30), AT),
    "counts steps": (model(evolve=counted, integer_tau=True), AT),
    "extinct": (systems.sis(), (0.5, 0.0)),
    "three observables": (systems.co_oxidation(), (18.0, (0.4, 0.02, 0.5))),
    "Ising": (Ising(16), (2.0, 0.9)),
    "Swift-Hohenberg": (SwiftHohenberg(2, observable="modes"), (0.3, (0.6, 0.0))),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_models_pass(name):
    for seed in range(3):
        assert (report := check(*SOUND[name], seed=seed)).ok, report


@pytest.mark.parametrize("unit", [1e-3, 1.0, 400.0])
def test_the_suggested_tau_is_the_relaxation_time(unit):
    report = check(line(lambda x, p, tau, rng: relax(x, p, tau / unit, rng)), seconds=10)
    assert report.tau == pytest.approx(unit, rel=0.1)


@pytest.mark.parametrize("seconds", [1e3, 1e6], ids=["scaled up", "timed"])
def test_the_cost_of_a_point_is_right_within_a_factor_of_three(monkeypatch, seconds):
    clock = [0.0]

    def evolve(x, p, tau, rng):
        clock[0] += tau * len(x)
        return relax(x, p, tau, rng)

    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    estimate = check(line(evolve), seconds=seconds).seconds_per_point
    clock[0] = 0
    points = len(scl.Continuation(line(evolve), AT, (0, 1), max_points=6, seed=1).run(progress=False))
    assert 1 / 3 < estimate / (clock[0] / points) < 3


def test_the_report_gives_advice_in_plain_text():
    assert "integer_tau=True" in str(check(model(evolve=counted)))
    page = check(model(parameter="<script>"), seconds=1)._repr_html_()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="FunctionModel"):
        scl.check_model(relax, AT)
    with pytest.raises(ValueError, match="tau"):
        scl.check_model(model(), AT, tau=0)


@pytest.mark.parametrize("is_rate", [False, True])
def test_a_count_must_be_divided_by_the_length_of_the_call(is_rate):
    def evolve(states, p, tau, rng):
        level = p + (states[:, 0] - p) * np.exp(-tau) + 0.01 * np.sqrt(-np.expm1(-2 * tau)) * rng.normal(size=len(p))
        return np.column_stack([level, rng.poisson(1e4 * level * tau) / (tau if is_rate else 1)])

    counter = scl.FunctionModel(
        initial=lambda p, rng: np.column_stack([p, 1e4 * p]), evolve=evolve, restrict=lambda s: s[:, 1], vectorized=True
    )
    report = scl.check_model(counter, at=1)
    assert (report.ok, "divide the count by tau" in str(report)) == (is_rate, not is_rate)


def test_replicas_that_are_alike_for_want_of_a_rare_event_do_not_share_their_noise():
    def evolve(events, p, tau, rng):
        return events + (rng.random(len(p)) < 0.1)

    model = scl.FunctionModel(initial=lambda p, rng: 0 * p, evolve=evolve, restrict=lambda x: x, vectorized=True)
    for seed in range(8):
        assert "share their noise" not in str(scl.check_model(model, at=1, seconds=0.1, seed=seed))
