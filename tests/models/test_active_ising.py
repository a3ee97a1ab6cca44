"""The active Ising kernel and liftings, against the master equation and a plain simulation."""

import itertools
import math
import pickle

import numba
import numpy as np
import pytest
import scipy.stats

from stochcont_lab.models import ActiveIsing
from stochcont_lab.models._active_ising_band import mirrored, profile
from stochcont_lab.models._trapezoid import fit_trapezoid

MODEL = ActiveIsing()


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(scope="module")
def band():
    rng, p = np.random.default_rng(0), np.array([3.0])
    return MODEL.evolve(MODEL.initial(np.array([0.46]), p, rng), p, 50, rng)


def phase(state):
    return fit_trapezoid(profile(state)).phase


def test_three_particles_follow_the_master_equation(rng):
    beta, bias, diffusion, columns, rows, steps, n = 1.5, 0.6, 0.7, 3, 3, 12, 6000
    dt = 1 / (4 * diffusion + math.exp(beta))

    def outcomes(particles):
        for i, (s, y, x) in enumerate(particles):
            spins = [q[0] for q in particles if q[1:] == (y, x)]
            rates = [
                ((-s, y, x), math.exp(-s * beta * np.mean(spins))),
                ((s, (y + 1) % rows, x), diffusion),
                ((s, (y - 1) % rows, x), diffusion),
                ((s, y, (x + 1) % columns), diffusion * (1 + s * bias)),
                ((s, y, (x - 1) % columns), diffusion * (1 - s * bias)),
            ]
            for new, rate in [*rates, ((s, y, x), 1 / dt - sum(rate for _, rate in rates))]:
                yield tuple(sorted([*particles[:i], new, *particles[i + 1 :]])), rate * dt / 3

    def counts(particles):
        state = np.zeros((2, rows, columns), np.int32)
        for s, y, x in particles:
            state[(1 - s) // 2, y, x] += 1
        return state

    slots = itertools.product((-1, 1), range(rows), range(columns))
    index = {state: k for k, state in enumerate(itertools.combinations_with_replacement(slots, 3))}
    matrix = np.zeros((len(index), len(index)))
    for state, k in index.items():
        for new, probability in outcomes(state):
            matrix[k, index[new]] += probability
    start = ((-1, 0, 0), (1, 0, 0), (1, 0, 0))
    expected = n * np.linalg.matrix_power(matrix, steps)[index[start]]

    model = ActiveIsing((columns, rows), beta, bias, diffusion)
    ends = model.evolve(np.stack([counts(start)] * n), np.full(n, 1 / 3), steps * dt / 3, rng)
    number = {counts(state).tobytes(): k for state, k in index.items()}
    seen = np.bincount([number[end.tobytes()] for end in ends], minlength=len(index))
    common = expected > 5
    pooled = [np.r_[values[common], values[~common].sum()] for values in (seen, expected)]
    assert scipy.stats.chisquare(*pooled).pvalue > 1e-3


@numba.njit
def plain(state, tau, rng):
    """The paper's algorithm, at β = 2, ε = 0.9 and D = 1."""
    state = state.copy()
    _, rows, columns = state.shape
    particles = [(k, y, x) for (k, y, x), count in np.ndenumerate(state) for _ in range(count)]
    rate = 4 + math.exp(2)
    for _ in range(round(tau * rate * len(particles))):
        i = int(rng.random() * len(particles))
        k, y, x = particles[i]
        s, r = 1 - 2 * k, rng.random() * rate
        field = (state[0, y, x] - state[1, y, x]) / (state[0, y, x] + state[1, y, x])
        state[k, y, x] -= 1
        if r < 2:
            y = (y + (1 if r < 1 else -1)) % rows
        elif r < 4:
            x = (x + (1 if r < 3 + 0.9 * s else -1)) % columns
        elif r < 4 + math.exp(-2 * s * field):
            k = 1 - k
        state[k, y, x] += 1
        particles[i] = (k, y, x)
    return state


@pytest.mark.parametrize("occupancy", [2, 40, 300])
def test_a_spreading_column_matches_a_plain_simulation(occupancy, rng):
    n, start = 200, np.zeros((2, 3, 7), np.int32)
    start[:, :, 6] = [[2 * occupancy], [occupancy]]
    fast = ActiveIsing((7, 3)).evolve(np.stack([start] * n), np.ones(n), 0.5, rng).sum(axis=2)
    slow = np.stack([plain(start, 0.5, rng) for _ in range(n)]).sum(axis=2)
    error = np.sqrt((fast.var(axis=0) + slow.var(axis=0)) / n)
    assert (np.abs(fast.mean(axis=0) - slow.mean(axis=0)) <= 4 * error).all()


@pytest.mark.parametrize("size", [(2, 2), (3, 2), (6, 5), (7, 4), (8, 8), (63, 2)])
@pytest.mark.parametrize("occupancy", [0, 1, 63, 64, 256, 70_000])
def test_particles_are_conserved_at_any_occupancy(size, occupancy, rng):
    states = np.zeros((1, 2, *size[::-1]), np.int32)
    states[0, 0, 0, 0] = states[0, 1, -1, -1] = occupancy
    states = ActiveIsing(size).evolve(states, np.ones(1), 1.0, rng)
    assert states.sum() == 2 * occupancy
    assert states.min() >= 0


# From direct simulation of 100×100 for 3000 time units, averaged over the last 2000; errors are below 0.003.
@pytest.mark.parametrize(
    ("density", "mean_m", "ends_as"), [(1.0, 0.017, "gas"), (2.0, 1.0738, "band"), (5.0, 4.3346, "liquid")]
)
def test_settled_states_match_long_direct_simulation(density, mean_m, ends_as, rng):
    p = np.array([density])
    states = MODEL.evolve(MODEL.initial((p - 1) / 5, p, rng), p, 150, rng)
    means = [abs(profile(MODEL.evolve(states, p, 10, rng)[0]).mean()) for _ in range(60)]
    assert np.mean(means) == pytest.approx(mean_m, abs=0.02)
    assert phase(states[0]) == ends_as


def test_the_held_plateau_is_the_magnetisation_of_the_coexisting_liquid():
    assert MODEL.m_l == pytest.approx(4.70, abs=0.08)


@pytest.mark.parametrize(("plateau", "precision"), [("held", 1e-4), ("fitted", 0.03)])
def test_every_lifting_hits_its_density_and_fraction(plateau, precision, band, rng):
    model, p, x = ActiveIsing(plateau=plateau), np.array([2.8, 3.0, 3.3]), np.array([0.43, 0.46, 0.5])
    history = np.concatenate([band] * 3)
    for states in (model.lift(x, p, rng), model.initial(x, p, rng), model.relift([history], x, p, rng)):
        assert states.sum(axis=(1, 2, 3)).tolist() == [28_000, 30_000, 33_000]
        np.testing.assert_allclose(model.restrict(states), x, atol=precision)
    assert (history == band).all()
    assert (model.relift([band], model.restrict(band), p[1:2], rng) == band).all()


@pytest.mark.parametrize(("density", "phi"), [(3.2, 0.5), (2.8, 0.4), (3.0, 0.43), (3.1, 0.44)])
@pytest.mark.parametrize("leftwards", [False, True])
def test_hybrid_lifting_touches_only_the_flanks(density, phi, leftwards, band, rng):
    old = mirrored(band[0]) if leftwards else band[0]
    new = MODEL.relift([old[None]], np.array([phi]), np.array([density]), rng)[0]
    changed, fit = (new != old).any(axis=(0, 1)), fit_trapezoid(profile(old))
    assert changed.any()
    assert not (changed & ~fit.flanks(100)).any()
    assert fit.flanks(100).sum() < 60
    assert (profile(new).mean() < 0) == leftwards


def test_a_lifting_far_beyond_the_flanks_still_gives_a_valid_state(band, rng):
    states = MODEL.relift([band], np.array([5.0]), np.array([0.2]), rng)
    assert (states[0, 0].sum(), states[0, 1].sum(), states.min()) == (2000, 0, 0)


@pytest.mark.parametrize(
    ("seed_band", "density", "becomes"), [(True, 3.5, "band"), (True, 4.4, "liquid"), (False, 3.5, "liquid")]
)
def test_a_band_is_seeded_only_where_it_lasts(seed_band, density, becomes, rng):
    model, p = ActiveIsing(seed_band=seed_band), np.array([density])
    x = (p - 0.75) / 4.7
    states = model.relift([model.lift(x, p, rng)], x, p, rng)
    assert phase(states[0]) == becomes
    assert model.snapshot(model.evolve(states, p, 30, rng), x).label.endswith(becomes)


def test_a_model_survives_its_repr_and_pickling():
    model = ActiveIsing([60, 20], beta=1.8, plateau="fitted", seed_band=False)
    assert eval(repr(model)) == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"size": 100}, "pair"),
        ({"size": (100, 1)}, "size"),
        ({"size": (10**6, 10**6)}, "memory"),
        ({"beta": 1}, "beta"),
        ({"beta": np.nan}, "beta"),
        ({"bias": 1.5}, "bias"),
        ({"diffusion": 0}, "diffusion"),
        ({"plateau": "free"}, "'held', 'fitted'"),
        ({"seed_band": "no"}, "seed_band"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, named):
    with pytest.raises((TypeError, ValueError), match=named):
        ActiveIsing(**arguments)


def test_a_state_with_negative_counts_is_refused():
    with pytest.raises(ValueError, match="non-negative"):
        ActiveIsing((4, 3)).adopt(np.full((2, 3, 4), -1))
