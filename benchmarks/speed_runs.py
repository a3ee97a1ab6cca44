"""Rows of speed.py that set a whole run against itself: with more cores, and with the dashboard."""

import math
import multiprocessing
import random
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from speed_browser import in_browser, until
from speed_tools import RATIO_COLUMNS, Table, cells, finish, in_turns, seconds

import stochcont_lab as scl
from stochcont_lab.models import Ising

RUNS = Table("Whole runs", RATIO_COLUMNS)


def ising_run(short=False, **options):
    """Return a whole Ising run; or a short one, whose τ stays so small that Python takes a large share."""
    reach = {"bounds": (1.8, 2.15)} if short else {"bounds": (1.8, 2.24), "ds": 0.025}
    return scl.Continuation(Ising(size=128), start=(1.8, 0.95), seed=1, **reach, **options)


@RUNS.row("cores", "a whole Ising run on two cores, against one")
def cores(repeats, short=False):
    def pair():
        # The two runs have the same numbers. They take turns a point at a time, so both meet the same machine.
        two, one, times = ising_run(short, workers=2), ising_run(short, workers=1), []
        while one.branch.stop_reason is None:
            times += in_turns(two.step, one.step, 1)
        return np.sum(times, axis=0)

    ising_run().step()
    return cells([pair() for _ in range(repeats)])


@RUNS.row("cores-short", "the same on a short run")
def cores_short(repeats):
    return cores(repeats, short=True)


@RUNS.row(
    "cores-limit", "what this machine allows: two long `evolve` calls on two threads, against one after the other"
)
def cores_limit(repeats):
    def evolve():
        model, p, rng = Ising(128), np.full(64, 2.2), np.random.default_rng(1)
        model.evolve(model.lift(np.full(64, 0.8), p, rng), p, 1000, rng)

    def side_by_side():
        other = pool.submit(evolve)
        evolve()
        other.result()

    evolve()
    with ThreadPoolExecutor(1) as pool:
        times = [np.sum(in_turns(side_by_side, lambda: (evolve(), evolve()), 15), axis=0) for _ in range(repeats)]
    return cells(times)


@RUNS.row("dashboard", "a whole Ising run with the dashboard attached, against without")
def dashboard(repeats, short=False):
    def attached():
        lab = scl.Lab(ising_run(short))
        spent = seconds(lambda: (lab.start(), lab.wait()))
        lab.close()
        return spent

    ising_run().step()
    return cells([(attached(), seconds(lambda: finish(ising_run(short)))) for _ in range(repeats)])


@RUNS.row("dashboard-short", "the same on a short run")
def dashboard_short(repeats):
    return dashboard(repeats, short=True)


@RUNS.row("dashboard-browser", "the whole run in JupyterLab, with Chromium drawing on the same cores")
def dashboard_in_browser(repeats):
    def pair():
        notebook.run(0, "lab = scl.Lab(ising_run())\nlab")
        until(lambda: notebook.columns("points", "p"), "the dashboard")
        time.sleep(1)  # for the first drawing
        attached = notebook.value("seconds(lambda: (lab.start(), lab.wait()))")
        until(lambda: len(notebook.column("points", "p")) == notebook.value("len(lab.run.branch)"))
        notebook.execute("lab.close()")
        until(lambda: not notebook.columns("points", "p"), "the dashboard to go")
        return attached, notebook.value("seconds(lambda: finish(ising_run()))")

    with in_browser("speed.ipynb") as notebook:
        here = str(Path(__file__).resolve().parent)
        notebook.execute(f"import sys; sys.path.append({here!r}); from speed_runs import *; ising_run().step()")
        return cells([pair() for _ in range(repeats)])


def python_cusp():
    """Return dx = (p + x − x³)dt + noise, stepped in a Python loop that holds the GIL."""

    def evolve(x, p, tau, rng):
        gauss, dt = random.Random(int(rng.integers(2**63))).gauss, 2e-3
        x, p, kick = float(x), float(p), 0.02 * math.sqrt(dt)
        for _ in range(round(tau / dt)):
            x += (p + x - x**3) * dt + gauss(0, kick)
        return x

    return scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x)


@RUNS.row("processes", "a pure-Python model on two processes, against one")
def processes(repeats):
    def drive(pool):
        fixed = {"tau": 2.0, "M": 8, "n_fit": 16, "adapt": (), "tol": 0.01, "max_points": 1}
        finish(scl.Continuation(python_cusp(), (0.0, 1.0), (0.0, 1.0), seed=1, executor=pool, **fixed))

    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawn) as two, ProcessPoolExecutor(1, spawn) as one:
        drive(two)
        drive(one)
        return cells(in_turns(lambda: drive(two), lambda: drive(one), repeats))
