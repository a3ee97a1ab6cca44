"""However a run is driven, broken off, tuned or rewound, it can be repeated exactly."""

import gc
import itertools
import random
import signal
import sys
import threading
import time
import tracemalloc

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from toys import field, finished, line, plain, quick, relax, stepped

import stochcont_lab as scl
from stochcont_lab.models import Ising


def schedule(p):
    return 0.5 + p


TUNINGS = [
    {"tau": 0.7},
    {"tau": schedule},
    {"M": 3},
    {"sigma": 0.02, "ds": 0.05},
    {"ds": 0.2},
    {"adapt": ()},
    {"adapt": ("tau", "M", "sigma")},
    {"tau": 2.0, "adapt": "tau"},
    {"n_fit": 7},
    {"lifting": 0},
    {"lifting": 3},
    {"tol": 0.01},
    {"max_points": 2},
    {"max_points": 7},
]
QUICKLY = {"deadline": None, "derandomize": True, "phases": [Phase.explicit, Phase.generate]}
MOVES = st.one_of(
    st.tuples(st.just("events"), st.integers(1, 6)),
    st.tuples(st.just("points"), st.integers(1, 3)),
    st.tuples(st.just("tune"), st.sampled_from(TUNINGS)),
    st.tuples(st.just("rewind"), st.integers(0, 3)),
)


def play(run, move, argument):
    """Make one move, and return the events that it gave."""
    if move == "tune":
        return run.tune(**argument)
    if move == "rewind":
        return run.rewind(min(argument, len(run.branch)))
    return plain(list(itertools.islice(run.events() if move == "events" else run, argument)))


@settings(max_examples=15, **QUICKLY)
@given(st.lists(MOVES, min_size=3, max_size=10), st.sampled_from(["settled", "paper"]))
def test_replay_and_script_repeat_any_session(moves, method):
    run = quick(method=method, max_points=5)
    for move in moves:
        play(run, *move)
    early = run.replay()
    expected = finished(run)
    assert finished(early) == expected
    assert early.interventions == run.interventions
    names = {"model": field(), "schedule": schedule}
    exec(run.script(), names)
    assert plain(names["branch"]) == expected


@settings(max_examples=12, **QUICKLY)
@given(moves=st.lists(MOVES, min_size=3, max_size=8))
@example(moves=[("events", 2), ("tune", {"adapt": ()})])
def test_saving_and_loading_between_any_moves_changes_nothing(tmp_path_factory, moves):
    path = tmp_path_factory.mktemp("moves") / "run.h5"
    run, twin = quick(max_points=5), quick(max_points=5)
    for move in moves:
        assert play(twin, *move) == play(run, *move)
        twin.save(path)
        scheduled = any(callable(entry.changes.get("tau")) for entry in twin.interventions)
        twin = scl.load(path, field(), tau=schedule if scheduled else None)
        assert twin.current == run.current
    assert finished(twin) == finished(run)


def test_leaving_the_loop_at_every_event_changes_nothing():
    run, pieces = quick(max_points=4), []
    while (event := next(run.events(progress=True), None)) is not None:
        pieces += [] if isinstance(event, scl.Progress) else [event]
    assert plain(pieces) == plain(list(quick(max_points=4).events()))


def lines_run(run, interrupt_at=None):
    """Finish ``run`` and list the lines of bookkeeping that it passes, or interrupt it at the nth of them."""
    lines, previous = [], sys.gettrace()

    def trace(frame, event, argument):
        if not frame.f_code.co_filename.endswith(("driver.py", "journal.py")):
            return None
        if event == "line":
            if len(lines) == interrupt_at:
                raise KeyboardInterrupt
            lines.append((frame.f_code, frame.f_lineno))
        return trace

    sys.settrace(trace)
    try:
        finished(run)
    finally:
        sys.settrace(previous)
    return lines


def test_an_interrupt_at_any_line_of_the_bookkeeping_leaves_the_same_run():
    script = [scl.Intervention(1, rewind=1), scl.Intervention(0, {"M": 3}), scl.Intervention(1, {"M": 2}, tick=1)]
    options = {"method": "paper", "adapt": (), "max_points": 2, "interventions": script}
    lines = lines_run(whole := quick(**options))
    last_passes = {line: n for n, line in enumerate(lines)}
    assert len(last_passes) > 80
    for n in last_passes.values():
        with pytest.raises(KeyboardInterrupt):
            lines_run(run := quick(**options), n)
        assert finished(run) == plain(whole.branch), lines[n]
        assert run.interventions == whole.interventions


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_signals_at_random_moments_leave_the_same_run():
    expected, run, dice, hits = finished(quick()), quick(), random.Random(0), 0
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        while run.branch.stop_reason is None:
            try:
                try:
                    signal.setitimer(signal.ITIMER_REAL, dice.uniform(1e-4, 2e-3) * 1.1**hits)
                    finished(run)
                finally:
                    signal.setitimer(signal.ITIMER_REAL, 0)
            except KeyboardInterrupt:
                hits += 1
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert hits > 3
    assert finished(run) == expected


def test_tuning_after_an_interrupt_does_not_repeat_the_cloud_that_took_too_long():
    def evolve(x, p, tau, rng):
        if tau > 100:
            raise KeyboardInterrupt
        return relax(x, p, tau, rng)

    run = stepped(quick(line(evolve), max_points=4), 2)
    run.tune(tau=1000)
    with pytest.raises(KeyboardInterrupt):
        run.step()
    run.tune(tau=1)
    assert run.step().tau == 1
    assert finished(run.replay()) == finished(run)


def test_a_model_error_keeps_the_points_and_the_run_goes_on():
    calls = itertools.count()

    def evolve(x, p, tau, rng):
        return 1 / 0 if len(run.branch) >= 2 and next(calls) == 0 else relax(x, p, tau, rng)

    run = quick(line(evolve))
    with pytest.raises(scl.ModelError, match="ZeroDivisionError"):
        finished(run)
    assert run.branch.stop_reason == "model error"
    assert len(run.branch) > 1
    assert finished(run) == finished(quick(line()))


def test_tuning_and_rewinding_from_other_threads_can_be_replayed():
    run, dice = quick(ds=0.02, max_points=12), random.Random(1)
    meddling = threading.Event()
    meddling.set()

    def drive():
        while meddling.is_set():
            run.step()

    drivers = [threading.Thread(target=drive) for _ in range(2)]
    for thread in drivers:
        thread.start()
    try:
        for _ in range(40):
            time.sleep(dice.uniform(0, 0.02))
            if dice.random() < 0.3:
                run.rewind(min(dice.randrange(2), len(run.branch)))
            else:
                run.tune(**dice.choice(TUNINGS[:12]))
            assert all(point.index == i for i, point in enumerate(run.branch))
            assert run.current.M >= 1
    finally:
        meddling.clear()
        for thread in drivers:
            thread.join()
    assert finished(run.replay()) == finished(run)


def test_nothing_waits_for_a_model_that_is_in_a_long_call(tmp_path):
    entered, release, armed = threading.Event(), threading.Event(), []

    def evolve(x, p, tau, rng):
        if armed:
            entered.set()
            assert release.wait(30)
        return relax(x, p, tau, rng)

    run = stepped(quick(line(evolve)), 3)
    armed.append(True)
    points = []
    thread = threading.Thread(target=lambda: points.append(run.step()))
    thread.start()
    assert entered.wait(30)
    run.tune(M=3)
    run.rewind(2)
    run.save(tmp_path / "run.h5")
    assert len(run.branch) == len(scl.load(tmp_path / "run.h5").branch) == 1
    release.set()
    thread.join()
    assert (points[0].index, points[0].M) == (1, 3)


def test_a_rewound_point_gets_new_random_numbers_and_earlier_ones_stay():
    run = stepped(quick(), 3)
    before = run.branch
    run.rewind(1)
    assert run.step().x != before[2].x
    assert run.branch.points[:2] == before.points[:2]
    assert len(before) == 3


def test_microstates_are_kept_for_ten_points():
    run = stepped(quick(ds=0.02), 13)
    twin = stepped(run.replay(), 13)
    run.rewind(10)
    twin.rewind(11)
    assert (run.interventions[-1].afresh, twin.interventions[-1].afresh) == (False, True)
    twin.tune(max_points=4)
    assert finished(twin.replay()) == finished(twin)


def test_a_finished_run_goes_on_when_its_end_is_moved():
    run = quick(max_points=2)
    assert run.run(progress=False).stop_reason == "max points"
    assert run.step() is None
    run.tune(max_points=100)
    assert run.run(progress=False).stop_reason == "bound"
    run.tune(bounds=(0, 1.3))
    assert run.run(progress=False)[-1].p == 1.3
    assert finished(run.replay()) == finished(run)


def test_a_replay_that_is_saved_midway_keeps_its_script(tmp_path):
    run = stepped(quick(max_points=6), 4)
    run.rewind(3)
    run.tune(tau_max=1e6)
    run.tune(tau_min=0.3)
    stepped(run.replay(), 3).save(tmp_path / "run.h5")
    assert finished(scl.load(tmp_path / "run.h5", field())) == finished(run)


def test_the_script_of_a_built_in_model_needs_nothing_else():
    run = stepped(scl.Continuation(Ising(8), (1.5, 0.98), (1.4, 2.0), method="paper", max_points=3, workers=1), 1)
    run.tune(tau=np.int64(7), sigma=np.float64(0.03))
    expected, names = finished(run), {}
    exec(run.script(), names)
    assert plain(names["branch"]) == expected


def test_the_script_gives_each_schedule_one_name_of_its_own():
    def other():
        def schedule(p):
            return 1.0

        return schedule

    def model(p):
        return 0.01

    run = quick(tau=schedule, sigma=model)
    run.tune(tau=other(), M=lambda p: 3)
    run.tune(tau=schedule)
    wanted = [text.split()[2] for text in run.script().splitlines() if text.startswith("# Define")]
    assert len(wanted) == len(set(wanted)) == 5


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda run: run.rewind(3), "cannot rewind 3"),
        (lambda run: run.rewind(-1), "rewind"),
        (lambda run: run.tune(tau=1, M=0), "M must"),
        (lambda run: run.tune(seed=1), "unknown setting"),
        (lambda run: run.tune(bounds=(0, 1e-3)), "leave out the last point"),
        (lambda run: run.spawn(direction=0), "direction"),
        (lambda run: quick(interventions=[scl.Intervention(1, rewind=2)]), "cannot rewind 2"),
        (lambda run: quick(interventions=[scl.Intervention(1, {"tau": -1})]), "tau must"),
    ],
)
def test_a_refused_intervention_changes_nothing(act, message):
    run = stepped(quick(), 2)
    before = run.settings
    with pytest.raises(ValueError, match=message):
        act(run)
    assert (run.interventions, run.settings, len(run.branch)) == ((), before, 2)


def test_ten_times_the_points_need_little_more_memory_than_their_results():
    def held(points):
        """Return the bytes that a finished run holds beyond its branch."""
        tracemalloc.start()
        try:
            run = quick(field(2000), method="paper", adapt=(), ds=0.002, scale=(1, 1), max_points=points)
            branch = run.run(progress=False)
            gc.collect()
            with_run = tracemalloc.get_traced_memory()[0]
            del run
            gc.collect()
            assert len(branch) == points
            return with_run - tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()

    assert held(120) < 1.2 * held(12)
