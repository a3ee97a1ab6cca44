"""The examples in the docstrings of public names run, and give what they show."""

import doctest
import inspect

import numpy as np
import pytest

import stochcont_lab as scl
from stochcont_lab import models, plots

PUBLIC = {name: getattr(package, name) for package in (scl, models, plots) for name in package.__all__}
# The other classes are results, which users receive and do not make. `show` needs a notebook, and `loops` a long run.
MADE = {"Continuation", "Diagram", "FunctionModel", "Lab", *models.__all__}
CALLED = [name for name, thing in PUBLIC.items() if name in MADE or inspect.isfunction(thing)]


@pytest.mark.parametrize("name", [name for name in CALLED if name not in ("show", "loops")])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "scl": scl, "models": models, "plots": plots}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed
