import numpy as np
import pytest
import systems

import stochcont_lab as scl
from stochcont_lab.models import Ising

GOOD = {"start": (2.0, 0.9), "bounds": (1.5, 2.2)}


@pytest.mark.parametrize(
    "bad, named",
    [
        ({"tau": 0}, "tau"),
        ({"tau": -1}, "tau"),
        ({"tau": np.nan}, "tau"),
        ({"tau": "10"}, "tau"),
        ({"M": 0}, "M"),
        ({"M": 2.5}, "M"),
        ({"M": True}, "M"),
        ({"M": 10**12}, "M"),
        ({"n_fit": 10**12}, "n_fit"),
        ({"n_fit": 2}, "n_fit"),
        ({"sigma": np.inf}, "sigma"),
        ({"ds": 0}, "ds"),
        ({"tol": [1, 2]}, "tol"),
        ({"bounds": (2.2, 1.5)}, "bounds"),
        ({"bounds": (-1, 3)}, "bounds"),
        ({"bounds": 3}, "bounds"),
        ({"start": (3, 0)}, "start"),
        ({"start": (2, np.nan)}, "start"),
        ({"start": (2, 1.5)}, "limits"),
        ({"start": (2, [0.5] * 50)}, "components"),
        ({"start": (2.2, 0.8), "direction": 1}, "direction"),
        ({"direction": 0}, "direction"),
        ({"method": "newton"}, "settled"),
        ({"adapt": ("tau", "N")}, "sigma"),
        ({"lifting": -1}, "lifting"),
        ({"tau_min": 10, "tau_max": 5}, "tau_min"),
        ({"M": 9, "M_max": 5}, "M_max"),
        ({"at": [5]}, "at"),
        ({"scale": (1, 0)}, "scale"),
        ({"seed": -1}, "seed"),
        ({"workers": 0}, "workers"),
        ({"taus": 3}, "taus"),
    ],
)
def test_bad_arguments_are_refused_at_the_call_by_name(bad, named):
    with pytest.raises((ValueError, TypeError), match=named):
        scl.Continuation(Ising(16), **GOOD | bad)


def test_the_paper_method_refuses_a_vector():
    with pytest.raises(ValueError, match="scalar"):
        scl.Continuation(systems.co_oxidation(), (19, (0.4, 0.01, 0.55)), (19, 23), method="paper")


def test_structure_lifting_needs_relift():
    with pytest.raises(ValueError, match="relift"):
        scl.Continuation(systems.cusp(), (0, 1), (0, 1), lifting=1)


def test_a_plain_function_is_not_a_model():
    with pytest.raises(TypeError, match="FunctionModel"):
        scl.Continuation(lambda x: x, (0, 1), (0, 1))


def test_a_default_gives_way_to_a_chosen_value():
    settings = scl.Continuation(Ising(16), **GOOD, M=1, tau_max=3).settings
    assert (settings.M, settings.M_min, settings.tau) == (1, 1, 3)


def test_numpy_values_and_no_seed_are_accepted():
    run = scl.Continuation(Ising(16), np.array([2, 0.9]), [1.5, 2.2], M=np.int64(8), at=np.linspace(2, 2.1, 3))
    assert run.settings.at == (2, 2.05, 2.1)
    assert run.settings.seed != scl.Continuation(Ising(16), **GOOD).settings.seed


@pytest.mark.parametrize("name", ["tau", "M", "sigma", "n_fit"])
def test_probe_refuses_bad_settings(name):
    with pytest.raises(ValueError, match=name):
        scl.probe(Ising(16), (2, 0.9), **{"tau": 1, "M": 1, "sigma": 0.1, "n_fit": 5, name: 0})
