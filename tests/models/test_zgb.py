"""The catalyst's kernel, against a plain implementation."""

import microscopic
import numpy as np
import pytest
from toys import finished, stepped

import stochcont_lab as scl
from stochcont_lab.models import ZGB


def coverages(lattices):
    return np.array([[np.mean(lattice == species) for species in (1, 2)] for lattice in lattices])


@pytest.mark.parametrize(("size", "y", "tau"), [(24, 0.5, 20), (4, 0.45, 2), (9, 0.7, 3)])
def test_both_coverages_match_the_plain_implementation(size, y, tau):
    n, rng, model, plain = 600, np.random.default_rng(1), ZGB(size), microscopic.zgb(size)
    ours = coverages(model.evolve(model.create(np.full(n, y), rng), np.full(n, y), tau, rng))
    theirs = coverages([plain["evolve"](plain["initial"](y, rng), y, tau, rng) for _ in range(n)])
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / n)
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4 * error)


def test_each_replica_has_its_own_gas_and_no_partners_are_left_side_by_side():
    model, y, rng = ZGB(20), np.array([0.2, 0.5, 0.8]), np.random.default_rng(1)
    states = model.evolve(model.create(y, rng), y, 100, rng)
    assert model.restrict(states).round().tolist() == [0, 0, 1]
    assert not any(np.any(states * np.roll(states, 1, axis) == 2) for axis in (1, 2))


def test_how_often_it_is_measured_does_not_change_its_speed():
    def last(times):
        return scl.simulate(ZGB(8), 0.6, times, replicas=32, seed=1, workers=1).query("t == 2").x.mean()

    assert last(np.linspace(0, 2, 401)) == pytest.approx(last([2]), abs=0.05)


def test_a_run_is_the_same_on_threads_and_after_loading(tmp_path):
    def run(**options):
        return scl.Continuation(ZGB(24), 0.5, (0.45, 0.6), tol=0.003, max_points=3, seed=1, **options)

    stepped(run(workers=2), 2).save(tmp_path / "run.h5")
    assert finished(scl.load(tmp_path / "run.h5")) == finished(run(workers=1))


def test_bad_sizes_and_states_are_refused():
    for size in (3, 10**6, 4.5):
        with pytest.raises(ValueError, match="size"):
            ZGB(size)
    with pytest.raises(ValueError, match="0, 1 and 2"):
        scl.Continuation(ZGB(4), 0.5, (0.4, 0.6), state=np.full((4, 4), 3))
    with pytest.raises(ValueError, match="int8"):
        ZGB(8).evolve(np.zeros((1, 4, 4), np.int8), np.ones(1), 1, np.random.default_rng())
