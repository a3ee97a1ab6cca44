"""Curves against exact ones."""

import families
import numpy as np
import pytest
import systems

import stochcont_lab as scl


def until_special(model, start, bounds, **options):
    run = scl.Continuation(model, start, bounds, seed=1, **options)
    while not run.branch.specials:
        assert run.step()
    return run


@pytest.mark.parametrize("lift", [True, False], ids=["settled", "steered"])
def test_a_fold_passes_the_cusp_onto_the_other_arm_at_little_cost(lift):
    family = families.cusp(0.005, lift, seen := [])
    run = scl.Continuation(family(0.4), (-0.5, -1) if lift else -0.5, (-0.5, 0.5), seed=1)
    run.run(False)
    branch_time = families.simulated_time(seen)
    seen.clear()
    branch = run.follow(0, family, q=0.4, bounds=(-0.6, 0.4), ds=0.08).run(False)
    frame, (cusp,) = branch.to_frame(), branch.specials
    assert cusp.kind == "cusp" and np.hypot(cusp.p, cusp.q) < 0.03 and abs(cusp.q) < 4 * cusp.q_se
    assert branch.stop_reason == "bound" and frame.q.iloc[-1] == 0.4 and frame.p.iloc[-1] < 0 < frame.p[0]
    assert np.mean(np.abs(families.cusp_deviations(frame)) < 2) >= 0.8 and (frame.status == "ok").all()
    # A steered branch is so cheap, and varies so much, that it is no yardstick for the curve.
    assert families.simulated_time(seen) / len(frame) < (branch_time / 5 if lift else 1200)
    assert all(-0.6 <= q <= 0.4 and np.abs(p).max() <= 0.5 for q, p, _ in seen)


def test_a_hopf_point_is_followed_round_its_turn():
    family = families.selkov(0.0005)
    run = until_special(family(0.115), (0.42, (0.42, 1.44)), (0.1, 1.2))
    branch = run.follow(0, family, q=0.115, bounds=(0.115, 0.3), ds=0.06).run(False)
    distances, se = families.selkov_distances(branch.to_frame())
    assert np.abs(distances).max() < 0.005 and np.abs(distances / se).max() < 4
    assert branch[-1].q == 0.115 and branch[-1].p > 0.7
    assert branch.special_points.kind.tolist() == ["turn"] and branch.specials[0].q == pytest.approx(1 / 8, abs=0.001)


def test_a_period_doubling_stops_on_a_bound_of_p_unless_that_is_widened():
    family = families.henon()
    run = until_special(family(0.3), (0.25, (1.06, 0.32)), (0.2, 0.45))
    options = {"q": 0.3, "bounds": (0.1, 0.3), "ds": 0.3}
    branch = run.follow(0, family, **options).run(False)
    assert branch[-1].p == 0.45 and branch.stop_reason == "bound" and "p_bounds" in branch.stop_reason.advice
    frame = run.follow(0, family, **options, p_bounds=(0.2, 1)).run(False).to_frame()
    assert frame.q.iloc[-1] == 0.1
    assert np.all(np.abs(frame.p - 0.75 * (1 - frame.q) ** 2) < 4 * np.hypot(frame.p_se, 1.4 * frame.q_se))


def test_a_hopf_curve_ends_where_its_frequency_vanishes():
    def family(q):  # Bogdanov and Takens's normal form, with Hopf points at p = 0 for q < 0
        return systems.sde(lambda z, p: np.column_stack([z[:, 1], p + (q + z[:, 0] - z[:, 1]) * z[:, 0]]), 0, dt=0.3)

    run = until_special(family(-0.3), (0.004, (0.014, 0)), (-0.02, 0.01), direction=-1)
    branch = run.follow(0, family, q=-0.3, bounds=(-0.3, 0.3), ds=0.2).run(False)
    assert branch.stop_reason == "ended" and -0.03 < branch[-1].q < 0
    assert np.abs(branch.to_frame().p).max() < 0.001


def test_a_ring_of_folds_closes():
    def family(q):
        return systems.sde(lambda x, p: 1 - x * x - p * p - q * q, 0.002, dt=0.2)

    run = until_special(family(0), (0.9, 0.43), (-2, 2))
    branch = run.follow(0, family, q=0, bounds=(-2, 2), ds=0.1).run(False)
    frame = branch.to_frame()
    assert branch.stop_reason == "closed loop" and np.allclose(np.hypot(frame.p, frame.q), 1, atol=0.01)
    assert np.allclose(branch.special_points.q, [1, -1], atol=0.02)


def test_logarithmic_steps_and_a_conservation_law_carry_over():
    def family(q):
        return systems.sde(lambda z, p: np.outer(np.log(p / q) + z[:, 0] - z[:, 0] ** 3, [1, -1]), 0, dt=0.2)

    run = until_special(family(1), (1, (-1, 3)), (1e-3, 1e3))
    frame = run.follow(0, family, q=1, bounds=(1, 400), ds=0.3).run(False).to_frame()
    assert frame.q.iloc[-1] == 400 and len(frame) < 15
    assert np.allclose(frame.p, frame.q * np.exp(systems.CUSP_FOLD), rtol=1e-3)
    assert np.allclose(frame.x_0 + frame.x_1, 2)


def test_a_hidden_variable_is_given_time_to_heal():
    def family(q):
        def drift(z, p):
            return np.column_stack([p + (q - z[:, 1]) * z[:, 0], 4 * (z[:, 0] ** 2 - z[:, 1])])

        def lift(x, p, rng):
            return np.column_stack([x, 0.9 * x * x])

        return scl.FunctionModel(lift, systems.sde(drift, 0.003, dt=0.1).evolve, lambda z: z[:, 0], vectorized=True)

    run = until_special(family(1), (0.25, -0.84), (-1, 1))
    frame = run.follow(0, family, q=1, bounds=(0.7, 1), ds=0.3).run(False).to_frame()
    assert frame.q.iloc[-1] == 0.7 and np.abs(families.cusp_deviations(frame)).max() < 4


def test_replicas_that_are_gone_are_led_back_to_a_steered_curve():
    family = families.cusp(0.005, lift=False)
    curve = until_special(family(1.0), 0.2, (-1, 1)).follow(0, family, q=1.0, bounds=(0.9, 1), ds=0.08, max_points=12)
    curve.run(False)
    curve.rewind(11)
    assert curve.interventions[-1].afresh and curve.step().status == "ok"
    assert np.abs(families.cusp_deviations(curve.to_frame())).max() < 4
