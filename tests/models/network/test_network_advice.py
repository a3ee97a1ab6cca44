"""What the rate equations and their linear noise tell about a network, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from networks import birth_and_death, reaction, sbml, switch

import stochcont_lab as scl
from stochcont_lab.models import Network
from stochcont_lab.models._network.deterministic import flow
from stochcont_lab.models._network.lanes import Lanes
from stochcont_lab.models._network.linear_noise import sketches


def scarce(size):
    """C settles at 0.06, and is used in pairs at a nearly constant rate. P, which it makes, settles at 400 k C."""
    steps = [("", "C", "1"), ("C C", "", "0.45*C/(0.001 + C)"), ("C", "", "2*C"), ("", "P", "400*k*C"), ("P", "", "P")]
    reactions = [reaction(f"r{i}", *step) for i, step in enumerate(steps)]
    text = sbml({"C": 0.05, "P": 20}, reactions, '<parameter id="k" value="1"/>')
    return Network.from_sbml(text, "k", ["P", "C"], size)


def test_each_deterministic_branch_comes_once():
    model = Network.from_sbml(birth_and_death("k/(1 + X)"), "k")
    for bounds in [(1.6, 4.8), (0.1, 0.7), (35, 70)]:
        p, x = model.deterministic(bounds)
        assert (p[0], p[-1], np.all(np.diff(p) > 0)) == (*bounds, True)
        assert x * (1 + x) == pytest.approx(p)


def test_linear_noise_and_its_shift():
    """Made at the rate k and lost at X², X has the variance √k/(2 size), and its mean falls by 1/(4 size)."""
    (sketch,) = sketches(flow(Network.from_sbml(birth_and_death(death="X^2"), "k", size=100)._kinetics), (9, 9.1))
    assert sketch.rate == pytest.approx(6, rel=0.01)
    assert sketch.noise(100) ** 2 == pytest.approx([3 / 200], rel=0.01)
    # The shortest relative move shares that out between X and k, as (2, −1) × 2/5.
    assert sketch.shifts(100) == pytest.approx(0.8 / 400 / 3, rel=0.02)


def test_the_automatic_size_heeds_a_scarce_species():
    assert 0.06 * scarce("auto").size > 100


def test_points_far_from_the_limit_get_a_note_that_names_the_species():
    def notes(factor):
        c = scarce(100).deterministic((1, 1.3))[1][0, 1]
        point = SimpleNamespace(
            p=1.1, x=factor * c * np.array([440, 1]), p_se=0, x_se=[0.01, 1e-4], status="ok", cycle=None
        )
        return scarce(100)._notes([point], (1, 1.3))

    assert not notes(1.01)
    assert "through 'C', which has 5.8 molecules" in notes(1.5)[0]


def test_a_run_is_advised_from_its_own_branch():
    advice = switch().replace(size=2000)._advice("settled", (8, (None, None)), (4, 10), False)
    assert advice["start"] == (8, pytest.approx((6, 4.5), rel=1e-3))
    largest = np.array([5 + 10**0.5, (5 + 10**0.5) ** 2 / 10])
    assert np.all((largest / 6 < advice["scale"][1]) & (advice["scale"][1] < 1.01 * largest))
    assert np.all(advice["tol"] < 0.005 * largest)
    # On the branch where nothing is left, there is no noise and no scale to go by.
    assert switch()._advice("settled", (8, (0, 0)), (4, 10), False) == {}


def test_a_new_run_takes_the_advice_and_reports_the_note():
    run = scl.Continuation(scarce(100), 1, (1, 1.3), seed=1, tol=(2, 0.005), max_points=1, workers=1)
    assert (None in run.settings.start[1], run.settings.scale is None, run.settings.tol) == (False, False, (2, 0.005))
    with pytest.warns(UserWarning, match="through 'C'"):
        assert "through 'C'" in run.run(progress=False).notes[0]


def test_the_general_kernel_steps_in_if_the_fast_one_does_not_compile(monkeypatch):
    def broken(*arguments):
        raise ImportError("No module named 'numba.core'")

    monkeypatch.setattr(Lanes, "__call__", broken)
    model = Network.from_antimony("=> X; k\n X => ; X\n X = 0; k = 7", "k", size=1)
    p, rng = np.full(400, 7.0), np.random.default_rng(1)
    with pytest.warns(UserWarning, match="general kernel"):
        counts = model.restrict(model.evolve(model.create(p, rng), p, 9, rng))
    assert counts.mean() == pytest.approx(7, abs=4 * (7 / 400) ** 0.5)
