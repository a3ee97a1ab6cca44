"""The trapezoid fit, on profiles whose shape is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stochcont_lab.models._trapezoid import fit_trapezoid


def synthetic(start, rise, top, fall, length=100):
    place = (np.arange(length) - start) % length
    return np.clip(np.minimum(place / rise, (rise + top + fall - place) / fall), 0, 1)


bands = {
    "start": st.floats(0, 100),
    "rise": st.floats(3, 30),
    "top": st.floats(5, 35),
    "fall": st.floats(3, 30),
    "height": st.sampled_from([4.7, -4.7, 0.01]),
}


@settings(derandomize=True, deadline=None, max_examples=200)
@given(**bands)
def test_a_lopsided_band_is_recovered_anywhere_and_either_way(start, rise, top, fall, height):
    profile = height * synthetic(start, rise, top, fall)
    fit = fit_trapezoid(profile)
    assert fit.phase == "band"
    assert fit.height == pytest.approx(height, rel=1e-3)
    assert (fit.rise, fit.top, fit.fall) == pytest.approx((rise, top, fall), abs=0.1)
    np.testing.assert_allclose(fit.shape(100), profile / height, atol=0.01)


@pytest.mark.parametrize("widths", [(30, 25, 15), (5, 80, 5), (10, 5, 4), (0.01, 50, 0.01), (35, 47, 18)])
def test_noise_leaves_the_plateau_unbiased(widths):
    rng = np.random.default_rng(1)
    profiles = [4.7 * synthetic(rng.uniform(0, 100), *widths) + rng.normal(0, 0.25, 100) for _ in range(40)]
    fits = [fit_trapezoid(profile) for profile in profiles]
    assert {fit.phase for fit in fits} == {"band"}
    assert np.mean([fit.height for fit in fits]) == pytest.approx(4.7, abs=0.08)


@pytest.mark.parametrize("noise", [0, 0.25, 0.7])
@pytest.mark.parametrize(("level", "phase"), [(0, "gas"), (3.5, "liquid"), (-3.5, "liquid")])
def test_a_uniform_state_is_not_taken_for_a_band(level, phase, noise):
    rng = np.random.default_rng(2)
    for profile in rng.normal(level, noise, (30, 100)):
        fit = fit_trapezoid(profile)
        assert fit.phase == phase
        assert fit.height == pytest.approx(level, abs=0.4 * noise)
        assert fit.flanks(100).all()


def test_flanks_are_the_slopes_and_wrap_round_the_box():
    flanks = fit_trapezoid(synthetic(89.5, 20, 30, 10)).flanks(100)
    assert np.flatnonzero(flanks).tolist() == [*range(11), *range(39, 51), *range(89, 100)]
