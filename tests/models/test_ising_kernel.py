"""The multi-spin kernel against plain Metropolis, exact sums and Onsager's solution."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from stochcont_lab.models import Ising
from stochcont_lab.models import _ising_kernel as ising_kernel


@numba.njit
def plain_metropolis(spins, temperature, sweeps, rng):
    size = len(spins)
    for _ in range(sweeps * size * size):
        i, j = int(rng.random() * size), int(rng.random() * size)
        field = spins[i - 1, j] + spins[(i + 1) % size, j] + spins[i, j - 1] + spins[i, (j + 1) % size]
        if rng.random() < np.exp(-2 * spins[i, j] * field / temperature):
            spins[i, j] *= -1


def energy(spins):
    return -(spins * (np.roll(spins, 1, -1) + np.roll(spins, 1, -2))).mean(axis=(-1, -2))


def mean_and_error(samples, axis=0):
    return np.mean(samples, axis), np.std(samples, axis, ddof=1) / np.sqrt(np.shape(samples)[axis])


@pytest.mark.parametrize(("temperature", "start"), [(1.8, 0.3), (2.27, 1.0), (3.1, -0.6)])
def test_relaxation_follows_plain_metropolis(temperature, start):
    model, rng, steps = Ising(size=20), np.random.default_rng(1), [1, 1, 2, 4, 8]
    p = np.full(64, temperature)

    def packed_path():
        states = model.lift(np.full(64, start), p, rng)
        # A block's lanes share their order of sites, so the independent sample is the block.
        for tau in steps:
            spins = model.spins(model.evolve(states, p, tau, rng))
            yield spins.mean(), energy(spins).mean()

    def plain_path():
        spins = rng.permutation(np.where(np.arange(400) < 200 * (1 + start), 1, -1)).reshape(20, 20)
        for tau in steps:
            plain_metropolis(spins, temperature, tau, rng)
            yield spins.mean(), energy(spins)

    packed, packed_error = mean_and_error([list(packed_path()) for _ in range(150)])
    plain, plain_error = mean_and_error([list(plain_path()) for _ in range(1500)])
    assert (np.abs(packed - plain) < 4 * np.hypot(packed_error, plain_error)).all()
    assert plain_error.max() < 0.01


@pytest.mark.parametrize("replicas", [5, 16, 27, 64])
def test_each_lane_matches_exact_enumeration_at_its_own_temperature(replicas):
    model, rng = Ising(size=4), np.random.default_rng(2)
    every = np.arange(2**16, dtype=np.uint64)[:, np.newaxis]
    table = np.stack([np.abs(model.restrict(every)), energy(model.spins(every))], axis=1)
    p = rng.permutation(np.geomspace(1.6, 12, replicas))
    weights = np.exp(-16 * np.outer(1 / p, table[:, 1]))
    exact = weights @ table / weights.sum(axis=1, keepdims=True)

    states = model.evolve(model.lift(np.ones(replicas), p, rng), p, 100, rng)
    visited = [model.evolve(states, p, 50, rng)[:, 0].copy() for _ in range(2500)]
    mean, error = mean_and_error(table[np.array(visited)])
    deviations = (mean - exact) / error
    assert np.abs(deviations).max() < 4.5
    assert np.abs(deviations.mean(axis=0)).max() < 4 / np.sqrt(replicas)


def test_magnetisation_is_onsagers():
    model, rng = Ising(size=100), np.random.default_rng(3)
    # At T′ = 1.2 the chance of paying 8J is below 1/256, so it rests on the second stage alone.
    temperatures = np.array([1.2, 1.7, 2.0, 2.15])
    p = np.repeat(temperatures, 16)
    states = model.evolve(model.lift(np.ones(64), p, rng), p, 1000, rng)
    m = np.mean([model.restrict(model.evolve(states, p, 20, rng)) for _ in range(400)], axis=0)
    mean, error = mean_and_error(m.reshape(4, 16), axis=1)
    assert (np.abs(mean - Ising.onsager(temperatures)) < 4 * error).all()
    assert np.less(error, [1e-5, 5e-5, 2e-4, 1e-3]).all()


@pytest.mark.parametrize("replicas", [8, 20, 64])
@pytest.mark.parametrize("tau", [20, 60])
def test_variance_of_the_mean_falls_as_one_over_m(replicas, tau):
    model, rng, repeats = Ising(size=12), np.random.default_rng(4), 1200
    p = np.full(replicas, 2.6)
    start = model.lift(np.ones(replicas), p, rng)
    m = np.array([model.restrict(model.evolve(start.copy(), p, tau, rng)) for _ in range(repeats)])
    assert m.mean(axis=1).var() * replicas / m.var() == pytest.approx(1, abs=4 * np.sqrt(2 / repeats))
    pairs = np.corrcoef(m.T)[np.triu_indices(replicas, 1)]
    assert np.abs(pairs).max() < 5 / np.sqrt(repeats)


@pytest.mark.parametrize("temperature", [0.9, 2.269, 40.0, 3000.0])
def test_one_attempt_is_accepted_with_the_metropolis_probability(temperature):
    rng, p = np.random.default_rng(5), np.full(64, temperature)
    # No spin has an opposed neighbour if all are down. Each has one in stripes two sites wide.
    for state, cost in [(0, 8), (0x00FF, 4)]:
        flips, trials = 0, 64 * 1500
        for _ in range(trials // 64):
            states = np.full((64, 1), state, np.uint64)
            ising_kernel.metropolis(states, 4, p, 1, rng)
            flips += np.count_nonzero(states != state)
        chance = np.exp(-cost / temperature)
        assert flips == pytest.approx(trials * chance, abs=4 * np.sqrt(trials * chance * (1 - chance)))


def test_the_generator_is_numpys_sfc64():
    @numba.njit
    def draw(generators, out):
        ising_kernel._draw_words(generators, out, 3)
        ising_kernel._draw_words(generators, out[24:], 2)

    generators = np.random.default_rng(6).integers(2**64, size=(4, 8), dtype=np.uint64)
    reference = np.random.SFC64()
    expected = []
    for stream in generators.T:
        reference.state = reference.state | {"state": {"state": stream.copy()}}
        expected.append(reference.random_raw(5))
    out = np.empty(40, np.uint64)
    draw(generators, out)
    assert np.array_equal(out.reshape(5, 8).T, expected)


@pytest.mark.parametrize("size", [2, 3, 8, 23, 100, 1000])
@pytest.mark.parametrize("replicas", [1, 64, 70])
def test_no_time_changes_nothing(size, replicas):
    model, rng = Ising(size), np.random.default_rng(7)
    states = model.lift(np.zeros(replicas), np.ones(replicas), rng)
    assert (model.evolve(states.copy(), np.ones(replicas), 0, rng) == states).all()


SCRIPT = """
import hashlib
import numpy as np
from stochcont_lab.models import Ising

model, rng, p = Ising(size=37), np.random.default_rng(8), np.linspace(1.5, 3.5, 75)
cold = any(activity.startswith("compiling") for activity in list(model.prepare()))
old = model.lift(np.linspace(-1, 1, 75), p, rng)
new = model.evolve(old.copy(), p, 30, rng)
states = model.evolve(model.relift([new, old], np.zeros(75), p, rng), p, 5, rng)
digest = hashlib.sha256(states.tobytes()).hexdigest()
"""


def test_a_processor_without_wide_vectors_gives_the_same_numbers_and_announces_its_compilation(tmp_path):
    here = {}
    exec(SCRIPT, here)
    there = subprocess.run(
        [sys.executable, "-c", SCRIPT + "print(cold, any(model.prepare()), digest)"],
        env=os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert there.stdout.split() == ["True", "False", here["digest"]]


@pytest.mark.parametrize("replicas", [5, 64])
def test_each_lane_matches_exact_enumeration_in_its_own_field(replicas):
    model, rng = Ising(size=4, parameter="field", temperature=3.0), np.random.default_rng(2)
    every = np.arange(2**16, dtype=np.uint64)[:, np.newaxis]
    table = np.stack([model.restrict(every), energy(model.spins(every))], axis=1)
    p = rng.permutation(np.linspace(-1.9, 1.5, replicas))
    weights = np.exp(-16 * (table[:, 1] - np.outer(p, table[:, 0])) / 3.0)
    states = model.evolve(model.create(p, rng), p, 100, rng)
    mean, error = mean_and_error(table[np.array([model.evolve(states, p, 50, rng)[:, 0].copy() for _ in range(2500)])])
    assert np.abs((mean - weights @ table / weights.sum(axis=1, keepdims=True)) / error).max() < 4.5


def test_a_fixed_field_is_the_same_as_that_value_of_the_parameter():
    def final(model, p):
        rng, p = np.random.default_rng(1), np.full(3, p)
        return model.evolve(model.create(p, rng), p, 20, rng).tolist()

    assert final(Ising(8, field=-0.3), 2.0) == final(Ising(8, parameter="field", temperature=2.0), -0.3)
    with pytest.raises(ValueError, match="temperature"):
        Ising(8, parameter="field")
