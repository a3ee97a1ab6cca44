"""What every kind of run survives, with the numbers of an undisturbed one. A new kind gets a line in `KINDS`."""

import contextlib
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oscillators import hopf
from systems import sde

import stochcont_lab as scl


class Saboteur:
    """Wraps models, so that their calls can be made to fail."""

    def __init__(self):
        self._fault = None

    def __call__(self, model):
        def evolve(x, p, tau, rng):
            if isinstance(self._fault, BaseException):
                raise self._fault
            return model.evolve(x, p, tau, rng) + (self._fault or 0)

        return scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True)

    @contextlib.contextmanager
    def failing(self, fault):
        self._fault = fault
        yield
        self._fault = None


def cusp(q=1.0):
    return sde(lambda x, p: p + q * x - x**3, 0.005, dt=0.1)


def parent(model, start, bounds):
    run = scl.Continuation(model, start, bounds, ds=0.1, seed=3)
    next(event for event in run.events() if isinstance(event, scl.SpecialPoint))
    return run


def branch(wrap):
    return scl.Continuation(model := wrap(cusp()), (-1, -1.3), (-1, 1), max_points=5, seed=3), model


def steered(wrap):
    return scl.Continuation(model := wrap(cusp()), (-1, -1.3), (-1, 1), method="steered", max_points=5, seed=3), model


def diagram(wrap):
    return scl.Diagram(model := wrap(cusp()), (-0.7, -1.25), (-1, -0.5), ds=0.2, seed=3), model


def curve(wrap):
    def family(q):
        return wrap(cusp(q))

    return parent(family(1), (0.2, -0.88), (0.1, 0.5)).follow(0, family, 1, (0.8, 1.2), max_points=5), family


def cycle(wrap):
    run = parent(model := wrap(hopf(subcritical=False)), (-0.1, (0, 0)), (-0.1, 0.2)).switch(0)
    run.tune(max_points=4, M=4, M_max=4, tol=0.01)
    return run, model


def lifetimes(wrap):
    model = wrap(sde(lambda x, p: p + x - x**3, 0.25, dt=0.1))
    return scl.Lifetimes(model, [0.14, 0.13, 0, 0.12], 1, x=-1, tol=0.5, seed=3, workers=1), model


KINDS = [branch, steered, diagram, curve, cycle, lifetimes]


@pytest.fixture(params=KINDS, ids=lambda kind: kind.__name__, scope="module")
def kind(request):
    return request.param, table(request.param(Saboteur())[0])


def table(run):
    run.run(progress=False)
    return run.to_frame().to_csv()


def begun(run):
    """Return the run once it has two rows."""
    next(event for event in run.events() if len(run.to_frame()) >= 2)
    return run


def fails(run):
    """Drive the run, and return whether it said that the model failed. A diagram goes on with its other branches."""
    try:
        run.run(progress=False)
    except scl.ModelError:
        return True
    return isinstance(run, scl.Diagram) and not run.complete and "model error" in " ".join(run.notes)


@pytest.mark.parametrize("fault", [RuntimeError("crash"), np.nan], ids=["exception", "NaN"])
def test_it_goes_on_after_the_model_has_failed(kind, fault):
    run = begun(kind[0](saboteur := Saboteur())[0])
    with saboteur.failing(fault):
        assert fails(run)
    assert table(run) == kind[1]


def test_it_goes_on_after_an_interrupt(kind):
    run = begun(kind[0](saboteur := Saboteur())[0])
    with saboteur.failing(KeyboardInterrupt()), pytest.raises(KeyboardInterrupt), run:
        run.run(progress=False)
    assert table(run) == kind[1]


def test_it_goes_on_after_its_executor_has_died(kind):
    run = kind[0](Saboteur())[0]
    with ThreadPoolExecutor(1) as run.executor:
        begun(run)
    with pytest.raises(scl.ModelError, match="executor failed"):
        run.run(progress=False)
    run.executor = None
    assert table(run) == kind[1]


def test_it_goes_on_from_its_checkpoint_after_a_kill(kind, tmp_path):
    run, code = kind[0](Saboteur())
    run.checkpoint = tmp_path / "run.h5"
    begun(run)
    assert table(scl.load(shutil.copy(run.checkpoint, tmp_path / "killed.h5"), code)) == kind[1]


def test_it_stops_at_its_budget_and_goes_on_with_more(kind):
    run = begun(kind[0](Saboteur())[0])
    run.tune(budget=(budget := run.cost.calls + 1))
    assert len(table(run)) < len(kind[1]) and run.cost.calls <= budget
    run.tune(budget=None)
    assert table(run).count("\n") == kind[1].count("\n")


def test_the_script_of_a_curve_repeats_it_also_from_a_file(tmp_path):
    run, family = curve(Saboteur())
    begun(run).tune(ds=0.02)
    expected = table(run)
    run.save(tmp_path / "curve.h5")
    exec(scl.load(tmp_path / "curve.h5").script(), names := {"model": family(1), "family": family})
    assert names["branch"].to_frame().to_csv() == expected
