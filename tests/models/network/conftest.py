import math

import pytest

from stochcont_lab.models._network import kinetics, simulator


@pytest.fixture(params=["lanes", "sparse"])
def kernel(request, monkeypatch):
    """Run a test on each kernel, whatever the size of its network."""
    monkeypatch.setattr(simulator, "_MOST_FOR_LANES", math.inf if request.param == "lanes" else 0)
    kinetics.kinetics.cache_clear()
    yield
    kinetics.kinetics.cache_clear()
