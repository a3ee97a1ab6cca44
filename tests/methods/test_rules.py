"""Each special rule of the methods, on the values that it reads: where it acts, and where it must not."""

import math
from types import SimpleNamespace as Values

import numpy as np
import pytest

from stochcont_lab._estimation.mode_growth import ModeGrowth
from stochcont_lab._estimation.spectrum import Spectrum
from stochcont_lab._methods.guards import off_course
from stochcont_lab._methods.outcomes import Aim, Estimate
from stochcont_lab._methods.settled import crossings, roots, tuning
from stochcont_lab._methods.settled.cloud import has_collapsed
from stochcont_lab._methods.settled.growth import _with_growth
from stochcont_lab._methods.settled.memory import SettledMemory
from stochcont_lab._methods.settled.method import SettledMethod
from stochcont_lab._methods.settled.rounds import Settled, judged
from stochcont_lab._methods.steered.measuring import in_transit
from stochcont_lab._methods.trail import Trail

DS, ALONG_P, ALONG_X = 0.04, np.eye(2)[0], np.eye(2)[1]


def spectrum(modulus, se=1e-3):
    return Spectrum(np.array([modulus]), np.array([se]), np.zeros(1), np.ones((1, 1)), 1.0)


def trail(points, growth=lambda p: -1, se=1e-4, tangent=ALONG_P, least_x=-np.inf, **memory):
    point, memory = Values(status="ok", ds=DS, tau=1.0, sigma=0.01), SettledMemory(**memory)
    common = {"point": point, "se": np.array([0, se]), "tangent": tangent, "corner": False, "memory": memory}
    nodes = [Values(y=np.array(y), spectrum=spectrum(math.exp(growth(y[0]))), **common) for y in points]
    return Trail(nodes, nodes[-1].y, np.ones(2), np.array([-1, least_x]), np.ones(2), 0.0, "")


def towards_crossing(ahead, **options):
    """A branch along p, whose mode across it is neutral at p = 0."""
    return trail([(-ahead - DS * k, 0.0) for k in (2, 1, 0)], lambda p: p, **options)


def estimate(y, modulus=0.5):
    return Estimate(np.array(y), np.array([0, 1e-4]), "ok", spectrum(modulus), ALONG_P, math.inf, None)


def test_steps_put_a_crossing_halfway_between_two_points():
    ahead = 2.2 * DS
    while ahead > 0:
        before, ahead = ahead, ahead - crossings.straddling(DS, DS, -ahead, 1.0, 0.0, False)
    assert (before, ahead) == pytest.approx((DS / 2, -DS / 2))
    assert crossings.straddling(DS, DS, -1.0, 0.0, 0.0, False) == DS


def test_a_failed_step_leaps_over_a_crossing_that_is_near():
    assert crossings.leap(towards_crossing(DS / 2), DS / 2, DS) == DS
    assert crossings.leap(towards_crossing(DS / 2, se=0.005), DS, DS) == pytest.approx(1.75 * DS)
    assert crossings.leap(towards_crossing(3 * DS), DS / 2, DS) is None


def test_a_point_that_slides_along_the_neutral_mode_on_a_crossing_is_rejected():
    aim, behind = Aim(np.zeros(2), ALONG_P, DS, False), towards_crossing(DS)
    assert SettledMethod().objection(behind, aim, estimate([0, 0.004], 1.0), DS, DS) == "the point lies on a crossing"
    assert SettledMethod().objection(behind, aim, estimate([0, 0.001], 1.0), DS, DS) is None


def test_in_a_sharp_turn_the_tangent_counts_for_as_much_as_it_is_precise():
    def direction(error):
        return SettledMethod().direction(trail([(0, 0), (DS, 0)], tangent=ALONG_X, tangent_se=error), DS)

    assert direction(0.01) @ ALONG_X > 0.99 and direction(0.5) @ ALONG_P > 0.95
    assert direction(math.inf).tolist() == [1, 0]


def test_a_point_that_falls_onto_a_limit_of_x_is_rejected():
    behind, tangent = trail([(0, 0.012), (DS, 0.01)], least_x=0.0), np.array([DS, -0.002]) / math.hypot(DS, 0.002)
    aim = Aim(behind.origin + DS * tangent, tangent, DS, False)
    assert off_course(behind, aim, estimate([2 * DS, 0.0]), DS) == "the point fell onto a limit of x"
    assert off_course(behind, aim, estimate([2 * DS, 0.008]), DS) is None


def test_tau_stops_growing_where_p_has_ample_effect_or_the_multiplier_changes_enough():
    def longest(behind, **memory):
        return tuning.longest_tau(1.0, behind, SettledMemory(**memory), DS, False, False)[0]

    level = trail([(0, 0), (DS, 0)])
    assert (longest(level, p_gain=0.1), longest(level, p_gain=4)) == (1.5, 1.0)
    assert longest(trail([(p, 0) for p in (-0.1, -0.06, -0.02)], lambda p: 10 * p), p_gain=0.1) == pytest.approx(1.25)


def cloud(noise=(0.01,), sigma=0.02, nonlinearity=0.0, **more):
    noise = np.array(noise)
    fit = Values(noise=noise, scatter=np.diag(noise**2), nonlinearity=nonlinearity, width=np.full(2, sigma))
    surface = Values(noise=fit.scatter, nearest=lambda y: np.clip(y, -sigma, sigma))
    knobs = Values(tau=1.0, sigma=sigma)
    return Values(map=fit, surface=surface, knobs=knobs, g=0 * noise, shape=1 + 0 * noise, noise=noise.max(), **more)


def test_tau_is_halved_where_g_is_curved_within_the_reach_of_the_noise():
    assert tuning.tau_for_curvature(cloud(nonlinearity=0.5), free=False)[0] == 0.5
    assert tuning.tau_for_curvature(cloud(nonlinearity=0.5, sigma=0.2), free=False)[0] == math.inf


def test_tau_is_shortened_where_a_coarsening_structure_only_amplifies_the_noise():
    jacobian = Values(spectrum=spectrum(2.0), tangent=(ALONG_P, 0))
    common = {"step_error": 0.1, "jacobian": jacobian, "newton": ALONG_X[:, None], "n_fit": 16, "healing_time": 0.5}
    assert tuning.tau_for_coarsening(cloud([0.2], **common), np.array([1e-3]), 16)[0] < 1
    assert tuning.tau_for_coarsening(cloud([0.01], **common), np.array([1e-3]), 16)[0] == math.inf


def test_a_component_that_throws_another_out_of_the_cloud_is_narrowed():
    def shape(drive):
        jacobian = Values(of_map=np.array([[0.5, drive], [0, 0.5]]), se=np.zeros((2, 3)), spectrum=spectrum(0.5))
        return tuning.cloud_shape(cloud([1e-3, 1e-6], jacobian=jacobian, lifting_errors=np.zeros(2)), 0.01, DS)

    assert shape(0.5) == (1, 1) and shape(20) == pytest.approx((1, 0.05))


def test_a_cloud_that_healing_has_collapsed_is_told_from_a_vague_one():
    assert has_collapsed(spectrum(0.9, 0.5), spectrum(0.1, 0.02))
    assert not has_collapsed(spectrum(0.9, 0.5), spectrum(0.9, 0.02))


def test_a_cloud_that_healing_has_displaced_is_lifted_elsewhere_if_that_helps():
    def displaced(centre, gain):
        return roots.displaced(cloud(collapsed=False, healing=np.array([[0, gain]])), np.array([0, centre]), DS)

    assert displaced(0.05, 0.6) and not displaced(0.03, 0.6) and not displaced(0.05, 0.1)


def test_a_point_outside_its_cloud_needs_another_if_g_is_curved_or_the_point_drifts():
    def outside(x, nonlinearity, drifting):
        return roots.outside_cloud(cloud(nonlinearity=nonlinearity), np.array([0, x]), np.full(2, 1e-4), drifting)

    assert outside(0.08, 0.1, False) and outside(0.03, 0, True)
    assert not outside(0.08, 0.01, False) and not outside(0.01, 0.1, True)


def test_a_cloud_whose_scatter_is_absent_at_its_root_misleads():
    assert roots.misleading(cloud([0.05]), 1e-4)
    assert not roots.misleading(cloud([0.05]), 0.02) and not roots.misleading(cloud([1e-5]), 0.0)


@pytest.mark.parametrize(
    ("bias", "kick", "verdict"),
    [(0, 0.1, ("ok", False)), (5e-4, 0.1, ("ok", True)), (5e-4, 0, ("ok", False)), (5e-3, 0.1, ("biased", True))],
)
def test_a_bias_is_flagged_and_put_down_to_the_lifting_if_that_gave_a_kick(bias, kick, verdict):
    series = np.random.default_rng(1).normal([0, bias], [0, 1e-3], (6, 64, 2))
    found = judged(Settled(np.zeros(2), np.full(2, 1e-4), "ok", None, None), series, kick, ALONG_P, np.array([2e-3]))
    assert (found.status, found.unhealed) == verdict


def test_a_steered_average_starts_anew_while_the_replicas_are_in_transit():
    series = np.random.default_rng(1).normal(0, 0.01, (50, 2, 2))
    assert not in_transit(series, np.zeros(2), 0.014, DS)
    assert in_transit(series, np.array([0, 0.1]), 0.014, DS)
    assert in_transit(series + np.linspace(-0.1, 0.1, 50)[:, None, None], np.zeros(2), 0.014, DS)


@pytest.mark.parametrize(
    ("tau", "modulus", "expected"), [(1e-4, 1e-4, True), (1e-4, 1.001, True), (1e-4, 0.5, False), (0.1, 1e-4, False)]
)
def test_x_jumps_where_no_short_time_suits_the_multiplier(tau, modulus, expected):
    cloud = Values(knobs=Values(tau=tau), jacobian=Values(spectrum=spectrum(modulus)))
    assert roots.at_a_jump(trail([(0, 0)]), cloud) == expected


def test_a_multiplier_near_one_has_no_label_if_the_map_is_bent():
    assert spectrum(1.01).tilted(0).summary()["n_unstable"] == 1
    assert spectrum(1.01).tilted(0.2).summary()["n_unstable"] == 0


def test_a_look_at_growth_counts_by_its_precision():
    cloud = Spectrum(np.array([0.9]), np.array([0.03]), np.zeros(1), np.eye(1), 1.0)

    def after(modulus, se, seen):
        found = _with_growth(cloud, 0, ModeGrowth(modulus, se, 0, se, 0), 1.0, seen)
        return found.modulus[0], found.se[0]

    assert after(1.1, 0.04, seen=False) == pytest.approx((1.1, 0.04))
    assert after(0.96, 0.03, seen=True) == pytest.approx((0.93, 0.03 / 2**0.5))
    # Replicas that have burst disagree with the cloud, and say far less.
    assert after(3.4, 0.6, seen=False) == after(3.4, 0.6, seen=True) == (0.9, 0.03)
