"""The Ising model's liftings and its face to users."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

from stochcont_lab.models import Ising
from stochcont_lab.models._ising_lifting import KERNEL_WIDTH

magnetisations = st.lists(st.floats(-1, 1) | st.sampled_from([-1.0, 0.0, 1.0]), min_size=3, max_size=3)


def copies(model, lattice, n):
    return np.repeat(model.adopt(lattice), n, axis=0)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(size=st.integers(2, 40), earlier=st.lists(magnetisations, min_size=1, max_size=4), x=magnetisations)
def test_every_lifting_hits_m_with_the_fewest_flips(size, earlier, x):
    model, rng, p = Ising(size), np.random.default_rng(1), np.full(3, 2.0)
    history = [model.lift(np.array(m), p, rng) for m in earlier]
    kept = [states.copy() for states in history]
    states = model.relift(history, np.array(x), p, rng)

    for made, wanted in [*zip(history, earlier, strict=True), (states, x)]:
        assert model.restrict(made) == pytest.approx(wanted, abs=1.000001 / size**2)
        assert model.restrict(made) == pytest.approx(model.spins(made).mean(axis=(1, 2)))
    flipped = (model.spins(states) != model.spins(history[0])).mean(axis=(1, 2))
    assert flipped == pytest.approx(np.abs(model.restrict(states) - model.restrict(history[0])) / 2)
    assert np.array_equal(history, kept)
    assert np.array_equal(model.relift(history, model.restrict(history[0]), p, rng), history[0])


def test_random_lifting_makes_every_arrangement_equally_likely():
    model, n = Ising(size=3), 20000
    states = model.lift(np.full(n, -1 / 3), np.ones(n), np.random.default_rng(2))
    counts = np.unique(states, return_counts=True)[1]
    assert len(counts) == 84  # 3 up spins on 9 sites
    assert stats.chisquare(counts).pvalue > 1e-3


def test_first_order_lifting_flips_anywhere():
    model, n = Ising(size=10), 4000
    history = [copies(model, -np.ones((10, 10)), n)]
    states = model.relift(history, np.full(n, -0.96), np.ones(n), np.random.default_rng(3))
    assert stats.chisquare((model.spins(states) == 1).sum(axis=0).ravel()).pvalue > 1e-3


def test_second_order_lifting_flips_in_a_gaussian_round_the_changes():
    model, n = Ising(size=24), 20000
    older = -np.ones((24, 24))
    older[0, 23] = older[12, 9] = 1
    history = [copies(model, lattice, n) for lattice in (-np.ones((24, 24)), older)]
    states = model.relift(history, np.full(n, -1 + 2 / 24**2), np.ones(n), np.random.default_rng(4))
    # Rounding an offset to the lattice adds 1/12 to its variance.
    expected = ndimage.gaussian_filter((older + 1) / 4, np.sqrt(KERNEL_WIDTH**2 + 1 / 12), mode="wrap")
    assert (model.spins(states) == 1).mean(axis=0) == pytest.approx(expected, abs=0.005)


def test_third_order_lifting_also_uses_the_older_changes():
    model, n = Ising(size=60), 50
    lattices = -np.ones((3, 60, 60))
    lattices[1:, 15] = 1  # row 15 changed last
    lattices[2, 45] = 1  # and row 45 before that
    history = [copies(model, lattice, n) for lattice in lattices]
    x, rng = np.full(n, -1 + 2 * 20 / 60**2), np.random.default_rng(5)
    for order, expected in [(2, (20, 0)), (3, (10, 10))]:
        rows = (model.spins(model.relift(history[:order], x, np.ones(n), rng)) == 1).sum(axis=2).mean(axis=0)
        assert (rows[5:26].sum(), rows[35:56].sum()) == pytest.approx(expected)


def test_a_lattice_survives_packing_and_is_what_the_snapshot_shows():
    model = Ising(size=11)
    lattice = np.random.default_rng(6).choice([-1, 1], (11, 11))
    states = model.adopt(lattice.tolist())
    assert states.nbytes == model.replica_bytes()
    assert np.array_equal(model.spins(states[0]), lattice)
    assert np.array_equal(model.snapshot(states, model.restrict(states)).image, lattice)


def test_onsager():
    assert Ising.critical_temperature == pytest.approx(2.269185, abs=1e-6)
    assert Ising.onsager([1e-3, 2.0, 2.27, 1e9]) == pytest.approx([1, 0.911319, 0, 0], abs=1e-6)


def test_it_is_a_value():
    model = Ising(size=np.int64(32))
    assert repr(model) == "Ising(size=32)"
    assert pickle.loads(pickle.dumps(model)) == Ising(32) != Ising()


@pytest.mark.parametrize("size", [1, 0, -4, 2.5, float("nan"), "100", (10, 10), 10**7, 1e200])
def test_a_bad_size_is_refused_by_name(size):
    with pytest.raises((TypeError, ValueError), match="size"):
        Ising(size)


def test_bad_calls_are_refused():
    model, rng, p = Ising(size=5), np.random.default_rng(7), np.full(2, 2.0)
    states = model.lift(np.zeros(2), p, rng)
    for call, words in [
        (lambda: model.adopt(np.ones((4, 4))), "shape"),
        (lambda: model.adopt(np.zeros((5, 5))), "spins"),
        (lambda: model.lift(np.array([0, 1.1]), p, rng), "between -1 and 1"),
        (lambda: model.relift([states], np.array([0, np.nan]), p, rng), "between -1 and 1"),
        (lambda: model.relift([~states], np.zeros(2), p, rng), "more spins"),
        (lambda: model.evolve(states, -p, 1, rng), "temperature"),
        (lambda: model.evolve(states, p, 1.5, rng), "tau"),
        (lambda: Ising(size=50).evolve(states, p, 1, rng), "shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
