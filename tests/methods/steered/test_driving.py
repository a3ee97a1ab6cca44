"""A steered run is a run like any other."""

import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import microscopic
import numpy as np
import pytest
from toys import finished, plain, stepped

import stochcont_lab as scl
from stochcont_lab.models import ActiveIsing, Ising, SwiftHohenberg


class Box:
    def __init__(self, x):
        self.x = x


def model(pack=lambda x: {"x": x}, unpack=lambda state: state["x"], **options):
    """The cusp, one replica at a time, on states that ``pack`` makes."""

    def evolve(state, p, tau, rng):
        x, steps = unpack(state), int(tau / 0.1) + 1
        for kick in (0.01 * (tau / steps) ** 0.5 * rng.standard_normal(steps)).tolist():
            x += (p + x - x**3) * tau / steps + kick
        return pack(x)

    return scl.FunctionModel(initial=lambda p, rng: pack(-1.0), evolve=evolve, restrict=unpack, **options)


def short(simulator=None, **options):
    """A run that goes round the first fold."""
    return scl.Continuation(simulator or model(), 0.25, (-1, 1), **{"seed": 3, "max_points": 8} | options)


@pytest.fixture(scope="module")
def unbroken():
    run = short()
    numbers = finished(run)
    assert run.branch[-1].stability == "unstable"
    return numbers


def test_a_seed_gives_the_same_numbers_however_the_run_is_spread(unbroken):
    assert finished(short(workers=3)) == unbroken
    with ThreadPoolExecutor(2) as pool:
        assert finished(short(executor=pool)) == unbroken
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert finished(short(executor=pool)) == unbroken


def test_a_remote_job_holds_many_intervals():
    class Counting(ThreadPoolExecutor):
        jobs = 0

        def submit(self, *arguments):
            self.jobs += 1
            return super().submit(*arguments)

    calls = []
    with Counting(1) as pool:
        finished(short(model(unpack=lambda state: calls.append(0) or state["x"]), executor=pool))
    assert len(calls) > 50 * pool.jobs


def test_pausing_at_every_event_changes_nothing(unbroken):
    run = short()
    while next(run.events(progress=True), None) is not None:
        run.snapshot()
    assert plain(run.branch) == unbroken


def test_a_checkpoint_goes_on_with_the_same_numbers(unbroken, tmp_path):
    simulator = model()
    stepped(short(simulator, checkpoint=tmp_path / "run.h5"), 6)
    assert scl.load(tmp_path / "run.h5").branch[-1].fit.trace.shape[1] == 2
    assert finished(scl.load(tmp_path / "run.h5", simulator)) == unbroken


def test_states_that_no_file_holds_are_led_back_to_the_unstable_branch(tmp_path):
    simulator = model(Box, lambda box: box.x)
    stepped(short(simulator, max_points=10), 8).save(tmp_path / "run.h5")
    with pytest.warns(UserWarning, match="not saved"):
        run = scl.load(tmp_path / "run.h5", simulator)
    last, point = run.branch[-1], run.step()
    assert (point.stability, point.status) == ("unstable", "ok")
    assert last.x < point.x < last.x + 0.3


def test_tunings_take_hold_within_a_point_and_are_replayed():
    run = stepped(short(), 4)
    next(event for event in run.events() if isinstance(event, scl.Fit))
    run.tune(tau=0.3, M=12, sigma=0.004)
    point = run.step()
    assert (point.tau, point.M, point.sigma) == (0.3, 12, 0.004)
    run.rewind(2)
    numbers = finished(run)
    assert finished(run.replay()) == numbers
    scope = {"model": run.model}
    exec(run.script().replace("run.run()", "run.run(progress=False)"), scope)
    assert "start=0.25," in run.script()
    assert plain(scope["branch"]) == numbers


def test_a_rewind_beyond_the_kept_states_finds_the_branch_again():
    run = scl.Continuation(scl.FunctionModel(**microscopic.cusp()), -1, (-1, 1), seed=1)
    middle = next(q for q in run.run(progress=False) if q.x > -0.3)
    run.rewind(len(run.branch) - middle.index)
    assert run.interventions[-1].afresh
    assert run.step().stability == "unstable"
    assert [s.kind for s in run.run(progress=False).specials] == ["fold", "fold"]


def test_states_that_cannot_be_copied_work_too():
    branch = short(model(lambda x: (x, threading.Lock()), lambda state: state[0])).run(progress=False)
    assert branch[-1].stability == "unstable"


def test_states_that_are_long_chains_of_objects_are_copied():
    def chain(x):
        box = Box(x)
        box.links = links
        return box

    links = None
    for _ in range(1500):
        links = [links]
    report = scl.check_model(model(chain, lambda box: box.x), at=-0.5, seconds=0.1)
    assert [finding.verdict for finding in report.findings if finding.check == "states"] == ["ok"]


def test_a_given_state_is_the_start_and_is_left_alone():
    state = {"x": 1.0}
    assert short(state=state).step().x > 1
    assert state == {"x": 1.0}


def test_a_failing_model_is_named_and_the_points_are_kept():
    for bad, words in ((lambda: 1 / 0, "ZeroDivisionError"), (lambda: np.nan, "NaN")):
        run = short(model(pack=lambda x, bad=bad: {"x": bad() if x > -0.7 else x}))
        with pytest.raises(scl.ModelError, match=words):
            run.run(progress=False)
        assert len(run.branch) > 0


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: scl.Continuation(ActiveIsing(), (3, 0.4), (2, 4), method="steered"), ValueError, "embodies ρ₀"),
        (lambda: short(method="settled"), ValueError, "needs a lift"),
        (lambda: short(M=0), ValueError, "M must be a whole number"),
        (lambda: short(heading=(0, 1)), ValueError, "branch point"),
        (lambda: scl.FunctionModel(evolve=print, restrict=print), TypeError, "give initial="),
        (lambda: scl.Continuation(scl.FunctionModel(print, print, print), 0.5, (0, 1)), TypeError, "initial="),
        (lambda: short(model(unpack=lambda state: np.zeros(21))), ValueError, "21 components"),
        (lambda: short(model(pack=lambda x: None)), scl.ModelError, "initial returned None"),
    ],
)
def test_what_cannot_work_is_refused_at_once(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize("method", ["settled", "paper"])
def test_p_alone_starts_the_other_methods_too(method):
    point = scl.Continuation(Ising(32), 2.0, (1.8, 2.2), method=method, tol=0.005, seed=1).step()
    assert (point.p, abs(point.x - Ising.onsager(2.0)) < 0.02) == (2.0, True)
    stripes = scl.Continuation(SwiftHohenberg(), 0.3, (0.1, 0.45), method=method, seed=1).step()
    assert abs(stripes.x - np.sqrt(2 * 0.3 / 3)) < 0.005


def test_check_model_passes_a_sound_model_and_finds_its_grip():
    report = scl.check_model(model(), at=-0.5)
    assert report.ok
    assert "has a grip" in str(report)
    assert 0.05 < report.tau < 1


def test_check_model_names_what_is_wrong():
    shared, sound = {"x": -1.0}, microscopic.cusp()
    broken = {
        "grip": sound | {"evolve": lambda x, p, tau, rng: sound["evolve"](x, 0 * p, tau, rng)},
        "rng": sound | {"evolve": lambda x, p, tau, rng: sound["evolve"](x, p, tau, np.random.default_rng())},
        "values": sound | {"limits": (0, 1)},
        "states": {
            "initial": lambda p, rng: shared,
            "evolve": lambda state, p, tau, rng: state.update(x=rng.random()) or state,
            "restrict": lambda state: state["x"],
        },
    }
    for check, functions in broken.items():
        findings = scl.check_model(scl.FunctionModel(**functions), at=-0.5).findings
        assert check in [finding.check for finding in findings if finding.verdict == "fault"]
