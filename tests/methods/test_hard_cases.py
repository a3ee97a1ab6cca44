"""Ordinary models that are hard to follow: zeros, limits, stiffness, rotation, sharp turns and blow-ups."""

from dataclasses import replace

import numpy as np
import pytest
import systems
from random_systems import RandomSystem, Verdict

import stochcont_lab as scl
from stochcont_lab._methods.special import special_points
from stochcont_lab.models import Ising

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
both_methods = pytest.mark.parametrize("method", ["settled", "paper"])


def follow(model, start, bounds, **options):
    return scl.Continuation(model, start, bounds, seed=1, **options).run(progress=False)


def assert_specials(branch, expected, within, stop="bound"):
    assert branch.stop_reason == stop
    assert branch.special_points.kind.tolist() == [kind for kind, _ in expected]
    np.testing.assert_allclose([s.p for s in branch.specials], [p for _, p in expected], atol=within, rtol=0)


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_random_polynomial_drift_is_followed_without_a_wrong_result(seed):
    system = RandomSystem(seed)
    (run := system.run()).run(progress=False)
    verdict = system.judge(run)
    assert verdict.reached_end
    assert verdict.wrong_points == verdict.wrong_labels == verdict.false_specials == 0


@both_methods
@pytest.mark.parametrize("start", [(0, 0), (20, 80)], ids=["from zero", "down to zero"])
def test_counts_that_begin_or_end_at_zero(method, start):
    def evolve(n, p, tau, rng):
        survival = np.exp(-tau / 4)
        return rng.binomial(n, survival) + rng.poisson(4 * p * (1 - survival))

    model = scl.FunctionModel(
        lambda x, p, rng: np.rint(x).astype(int), evolve, lambda n: n, vectorized=True, limits=(0, np.inf)
    )
    branch = follow(model, start, (0, 20), method=method, tol=1)
    good = branch.to_frame().query("status == 'ok'")
    assert_specials(branch, [], 0)
    assert len(good) > 15 and np.all(np.abs(good.x - 4 * good.p) <= 0.5 + 5 * (good.x_se + 4 * good.p_se))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_guess_of_zero_in_any_units(unit):
    branch = follow(systems.sde(lambda x, p: p * unit - x, 0.01 * unit, dt=0.2), (0, 0), (0, 5))
    frame = branch.to_frame()
    assert branch.stop_reason == "bound" and (frame.status == "ok").all()
    np.testing.assert_allclose(frame.x / unit, frame.p, atol=0.02)


def test_slow_growth_behind_a_rotation_300_times_as_fast():
    def evolve(x, p, tau, rng):
        z, steps = x @ [1, 1j], int(np.ceil(tau))
        for _ in range(steps):
            z = z * np.exp(tau / steps * (0.1 * (p - np.abs(z) ** 2) + 30j * (1 + 0.1 * p)))
            z += 0.001 * np.sqrt(tau / steps) * (rng.standard_normal((len(z), 2)) @ [1, 1j])
        return np.column_stack([z.real, z.imag])

    branch = follow(scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True), (-1, [0, 0]), (-1, 1))
    assert_specials(branch, [("hopf", 0)], 0.04)
    far = branch.to_frame().query("abs(p) > 0.3")
    assert (far.stability == np.where(far.p < 0, "stable", "unstable")).mean() > 0.8


def test_a_stiff_excitable_neuron_needs_no_scale():
    branch = follow(systems.fitzhugh_nagumo(0.01), (0, [-1.2, -0.6]), (0, 0.6))
    assert_specials(branch, [("hopf", systems.fitzhugh_nagumo_hopf(0.01))], 0.02)


def test_a_gate_guessed_as_zero_beside_a_voltage_needs_no_scale():
    """Morris and Lecar's neuron, in mV and ms."""

    def drift(x, current):
        v, gate = x.T
        calcium, target = (1 + np.tanh((v + 1.2) / 18)) / 2, (1 + np.tanh((v - 12) / 17.4)) / 2
        dv = (current - 2 * (v + 60) - 4 * calcium * (v - 120) - 8 * gate * (v + 84)) / 20
        return np.column_stack([dv, 0.067 * (target - gate) * np.cosh((v - 12) / 34.8)])

    branch = follow(systems.sde(drift, np.array([0.05, 5e-4]), dt=0.5), (-20, [-70, 0]), (-20, 60))
    assert_specials(branch, [("fold", 39.96), ("fold", -9.95)], 0.5)


def test_a_species_that_is_absent_at_the_start_keeps_a_sensible_scale():
    def evolve(x, capacity, tau, rng):
        steps = int(np.ceil(tau / 0.1))
        for dt in [tau / steps] * steps:
            prey, predator = x.T
            rates = np.column_stack([1 - prey / capacity - predator / (1 + prey), 1.5 * prey / (1 + prey) - 0.5])
            x = np.maximum(x + x * (rates * dt + 0.01 * np.sqrt(dt) * rng.standard_normal(x.shape)), 0)
        return x

    model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True, limits=(0, np.inf))
    run = scl.Continuation(model, (0.3, [0.3, 0]), (0.3, 0.8), seed=1)
    assert_specials(run.run(progress=False), [("branch", 0.5)], 0.01)
    assert run.scale[1][1] > 0.01


def test_a_predator_dies_out_and_its_prey_goes_on():
    def evolve(x, capacity, tau, rng):
        steps = int(np.ceil(tau / 0.2))
        for _ in range(steps):
            prey, predator = x.T
            rates = np.column_stack([1 - prey / capacity - predator, prey - 0.5])
            kick = 0.003 * np.sqrt(x * tau / steps) * rng.standard_normal(x.shape)
            x = np.maximum(x + x * rates * tau / steps + kick, 0)
        return x

    model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True, limits=(0, np.inf))
    branch = follow(model, (1, [0.5, 0.5]), (0.3, 1))
    assert_specials(branch, [("branch", 0.5)], 0.02)
    alone = branch.to_frame().query("p < 0.47")
    assert len(alone) > 3 and (alone.x_1 == 0).all() and (alone.stability == "stable").all()
    np.testing.assert_allclose(alone.x_0, alone.p, atol=0.005)


@both_methods
def test_an_even_tau_does_not_hide_a_period_doubling(method):
    def evolve(x, p, tau, rng):
        for _ in range(tau):
            x = p * x * (1 - x) + 5e-4 * rng.standard_normal(x.shape)
        return x

    model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True, integer_tau=True)
    branch = follow(model, (2.6, 0.6), (2.6, 3.4), method=method, tau=2, adapt=("M", "sigma"))
    assert_specials(branch, [("period doubling", 3)], 0.03)


def test_a_thin_ellipse_is_followed_round_its_tips():
    model = systems.sde(lambda x, p: 1 - p**2 - 25 * (x - p) ** 2, 0.005, dt=0.02)
    assert_specials(follow(model, (0, 0.2), (-2, 2)), [("fold", 1), ("fold", -1)], 0.005, "closed loop")


def test_a_branch_point_is_stepped_over():
    frame = follow(systems.pitchfork(0.0005), (-1, 0), (-1, 1)).to_frame()
    assert frame.p.abs().min() > 0.015 and (frame.status == "ok").all()
    assert frame.tau.max() < 10 * frame.tau.median()


def test_a_subcritical_pitchfork_is_left_although_replicas_blow_up():
    run = scl.Continuation(systems.sde(lambda x, p: p * x + x * x * x, 0.005, dt=0.1), (-1, 0), (-1, 1), seed=1)
    branch = run.run(progress=False)
    assert_specials(branch, [("branch", 0)], 0.015)
    assert run.switch(0).run(progress=False)[-1].x == pytest.approx(1, abs=0.01)


@both_methods
@pytest.mark.parametrize("value", [np.nan, 1e200])
@pytest.mark.parametrize("wrap", [lambda model: model, systems.with_hidden_variable], ids=["exact", "hidden"])
def test_rare_replicas_that_blow_up_are_left_out_and_counted(method, value, wrap):
    def evolve(x, p, tau, rng):
        x = p + (x - p) * np.exp(-tau) + 0.002 * rng.standard_normal(len(x))
        return np.where(rng.random(len(x)) < 1e-3, value, x)

    model = wrap(scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True))
    run = scl.Continuation(model, (1, 1), (1, 2), method=method, M=16, M_min=16, seed=1)
    assert sum(e.value for e in run.events() if isinstance(e, scl.Adjustment) and e.name == "left out") > 0
    assert run.branch.stop_reason == "bound"
    np.testing.assert_allclose(run.to_frame().x, run.to_frame().p, atol=0.003)


@both_methods
def test_an_integrator_that_overflows_at_the_first_tau(method):
    def evolve(x, p, tau, rng):
        for _ in range(10):
            x += 30 * tau * (p - x**3) + 0.003 * tau**0.5 * rng.standard_normal()
        return x

    branch = follow(
        scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x), (1, 1.1), (1, 1.2), method=method, ds=0.2
    )
    assert branch.stop_reason == "bound"
    assert branch[-1].x == pytest.approx(1.2 ** (1 / 3), abs=0.002)


def test_labels_beside_the_folds_of_a_mean_over_coupled_units():
    def evolve(units, p, tau, rng):
        steps = int(np.ceil(tau / 0.1))
        for _ in range(steps):
            drift = p[:, None] + units - units * units * units + 5 * (units.mean(axis=1, keepdims=True) - units)
            units = units + drift * tau / steps + 0.01 * np.sqrt(tau / steps) * rng.standard_normal(units.shape)
        return units

    model = scl.FunctionModel(lambda x, p, rng: np.tile(x, (5, 1)).T, evolve, lambda s: s.mean(axis=1), vectorized=True)
    branch = follow(model, (-0.6, -1.2), (-0.6, 0.6))
    assert_specials(branch, [("fold", systems.CUSP_FOLD), ("fold", -systems.CUSP_FOLD)], 0.003)
    decided = branch.to_frame().query("stability != 'undetermined' and abs(abs(x) - 3**-0.5) > 0.01")
    assert ((decided.stability == "unstable") == (decided.x.abs() < 3**-0.5)).all()


def test_strong_noise_behind_a_fast_hidden_variable_does_not_stall_the_run():
    """A self-activating gene with few molecules, whose mRNA is hidden."""

    def evolve(states, basal, tau, rng):
        (rna, protein), steps = states.T, int(np.ceil(tau / 0.05))
        for _ in range(steps):
            made = rng.poisson(100 * (basal + 1.6 / (1 + (200 / (protein + 1e-9)) ** 4)) * tau / steps)
            protein = rng.poisson(10 * rna * tau / steps) + rng.binomial(protein, 1 - tau / steps)
            rna = made + rng.binomial(rna, 1 - 5 * tau / steps)
        return np.column_stack([rna, protein])

    def lift(x, p, rng):
        return np.rint(np.outer(x, [20, 200])).astype(int)

    model = scl.FunctionModel(lift, evolve, lambda s: s[:, 1] / 200, vectorized=True, limits=(0, np.inf))
    branch = follow(model, (0.3, 0.33), (0.3, 0.6), M_max=16, tol=0.01, scale=(0.55, 0.5))
    good = branch.to_frame().query("status == 'ok'")
    assert branch.stop_reason == "bound" and good.x.max() > 0.65  # past the fold at x = 0.56
    off = good.p - good.x + 1.6 * good.x**4 / (1 + good.x**4)
    assert (off.abs() < 0.01 + 4 * (good.p_se + good.x_se)).all()


def test_two_folds_between_which_stability_is_never_decided():
    run = scl.Continuation(systems.cusp(), (-0.2, -1.09), (-0.5, 0.5), ds=0.1, seed=1)
    run.run(progress=False)
    nodes = [
        replace(node, spectrum=replace(node.spectrum, se=np.array([np.inf]))) if abs(node.point.x) < 0.8 else node
        for node in (replace(node, specials=()) for node in run._driver.record.nodes)
    ]
    for n, node in enumerate(nodes):
        nodes[n] = replace(node, specials=special_points(nodes[: n + 1], 0))
    found = [special for node in nodes for special in node.specials]
    assert [special.kind for special in found] == ["fold", "fold"] and found[0].found_at == found[1].found_at
    np.testing.assert_allclose([special.p for special in found], [systems.CUSP_FOLD, -systems.CUSP_FOLD], atol=0.002)


def test_a_fold_between_two_points_at_one_p_is_no_branch_point():
    run = scl.Continuation(systems.cusp(), (0, -1), (0, 0.5), seed=1)
    run.run(progress=False)
    nodes = run._driver.record.nodes[: run.branch.specials[0].found_at + 1]
    before = next(node for node in reversed(nodes) if node.point.stability == "stable")
    # Noise has put the first unstable point level with the last stable one, and has not yet turned its tangent.
    last = replace(nodes[-1], point=replace(nodes[-1].point, p=before.point.p), tangent=before.tangent, specials=())
    level = [*nodes[: before.point.index + 1], last]
    assert [special.kind for special in special_points(level, 0)] == ["fold"]


@pytest.mark.parametrize("seed", [9184, 9237, 10384])
def test_a_sharp_fold_is_listed_once_and_in_its_place(seed):
    system = RandomSystem(seed)
    (run := system.run()).run(progress=False)
    assert system.judge(run) == Verdict(0, 0, 0, 0, True)


def test_a_crossing_that_noise_rounds_off_is_passed_and_listed():
    model = systems.sde(lambda x, p: x * (p - x), 0.002, dt=0.2)
    runs = [scl.Continuation(model, (-0.1, 0), (-0.1, 0.1), scale=(0.8, 1), seed=seed) for seed in range(12)]
    straight = [[s.kind for s in run.run(progress=False).specials] == ["branch"] for run in runs]
    assert sum(straight) >= 11


def test_an_angle_whose_cut_is_given_as_a_limit_gives_no_wrong_point():
    plain = systems.sde(lambda x, p: p - np.sin(x), 0.01, dt=0.1)
    limits = 0, 2 * np.pi
    model = scl.FunctionModel(plain.lift, plain.evolve, lambda x: x % (2 * np.pi), vectorized=True, limits=limits)
    good = follow(model, (0.8, 0.9), (-0.8, 0.8)).to_frame().query("status == 'ok'")
    assert good.p.min() < 0.1 and (good.p - np.sin(good.x)).abs().max() < 0.01


@pytest.mark.parametrize(("lifetime", "status"), [(40, "contradicted"), (np.inf, "ok")])
def test_a_structure_that_outlasts_the_rounds_and_is_then_gone_is_flagged(lifetime, status):
    def evolve(state, p, tau, rng):
        x, age = state
        goal = p + 0.03 * (age > lifetime)
        return goal + (x - goal) * np.exp(-tau) + 0.01 * np.sqrt(-np.expm1(-2 * tau)) * rng.standard_normal(), age + tau

    model = scl.FunctionModel(lambda x, p, rng: (x, 0), evolve, lambda state: state[0])
    assert follow(model, (1, 1), (1, 2), max_points=1)[0].status == status


def test_a_tau_that_sees_only_the_lifting_heal_gives_no_wrong_point():
    run = scl.Continuation(Ising(128), (2.2, 0.78), (2.2, 2.235), tau=30, M=4, sigma=0.02, adapt=(), tol=2e-3, seed=2)
    good = run.run(progress=False).to_frame().query("status == 'ok'")
    assert len(good) and ((good.x - Ising.onsager(good.p)).abs() < 4 * (good.x_se + 2 * good.p_se)).all()
