"""Rows of speed.py that set the product against a peer, or against itself with more cores."""

import math
import multiprocessing
import random
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from baselines import plain_etd2rk, textbook_active_ising
from speed_tools import Table, finish, in_turns, seconds, spread

import stochcont_lab as scl
from stochcont_lab.models import ActiveIsing, Ising, SwiftHohenberg
from stochcont_lab.models._swift_hohenberg_kernel import longest_step

SPEED = Table("Speed", ("what", "times as fast", "target", "ours", "the other"))


def cells(times, target, work=(1, 1), unit=None):
    """Make a row from pairs of our time and the other's. ``work`` is what each side did, counted in ``unit``."""
    rates = np.divide(work, times)
    medians = [statistics.median(side) for side in rates.T]
    sides = [f"{rate / 1e6:,.0f} million {unit}/s" if unit else f"{1 / rate:.2f} s" for rate in medians]
    return [spread(rates[:, 0] / rates[:, 1]), str(target), *sides]


@SPEED.row(
    "ising-paper",
    "Ising `probe`, 1000×1000, n_fit=100, M=1, τ=35, against mcising",
    cloud={"n_fit": 100, "M": 1, "tau": 35},
    size=1000,
    target=8,
)
@SPEED.row("ising-8", "the same with M=8", cloud={"n_fit": 8, "M": 8, "tau": 400}, size=256, target=20)
@SPEED.row(
    "ising-64",
    "Ising `probe`, 256×256, n_fit=8, M=64, τ=400, against mcising",
    cloud={"n_fit": 8, "M": 64, "tau": 400},
    size=256,
    target=30,
)
def ising(repeats, cloud, size, target):
    from mcising._core import IsingSimulation

    def ours(cloud=cloud):
        scl.probe(Ising(size), at=(2.2, 0.78), sigma=0.05, workers=1, seed=1, **cloud)

    peer, sweeps = IsingSimulation(size, 1.0, 0.0, 0.0, 0.0, 1), 10**8 // size**2
    peer.sweep(sweeps, temperature=2.2)
    ours(cloud | {"tau": 1})
    attempts = size**2 * math.prod(cloud.values()), size**2 * sweeps
    return cells(in_turns(ours, lambda: peer.sweep(sweeps, temperature=2.2), repeats), target, attempts, "attempts")


@SPEED.row("active-ising", "active Ising, 100×100, ρ₀=3, against a textbook numba loop")
def active_ising(repeats):
    model, rng, density, tau = ActiveIsing(), np.random.default_rng(1), np.array([3.0]), 100
    particles = 3 * math.prod(model.size)
    attempts = round(tau * particles * (4 * model.diffusion + math.exp(model.beta)))
    start = model.lift(np.ones(1), density, rng)  # fully polarised, like the textbook loop's

    def ours(tau=tau):
        model.evolve(start.copy(), density, tau, rng)

    def textbook(attempts=attempts):
        textbook_active_ising(*model.size, particles, attempts)

    ours(1)
    textbook(1)
    return cells(in_turns(ours, textbook, repeats), 6, (attempts, attempts), "attempts")


@SPEED.row("swift-2d-rough", "the same from white noise, for 32 steps", dim=2, replicas=16, steps=32, lift="lift")
@SPEED.row("swift-2d", "Swift-Hohenberg stripes, 128×128, against plain ETD2RK", dim=2, replicas=2, steps=320)
@SPEED.row(
    "swift-1d",
    "Swift-Hohenberg, 128 cells with D=0.001, against plain ETD2RK",
    dim=1,
    replicas=128,
    steps=800,
    noise=1e-3,
)
def swift_hohenberg(repeats, dim, replicas, steps, noise=0.0, lift="initial"):
    model, rng, eps = SwiftHohenberg(dim=dim, noise=noise, grid=128), np.random.default_rng(1), 0.2
    p, dt = np.full(replicas, eps), longest_step(eps, noise)
    start = getattr(model, lift)(np.full(replicas, 0.1), p, rng)

    def ours():
        for first in range(0, replicas, model.block):
            block = slice(first, first + model.block)
            model.evolve(start[block].copy(), p[block], steps * dt, rng)

    ours()
    return cells(in_turns(ours, lambda: plain_etd2rk(start, eps, dt, steps, noise, rng), repeats), 1)


def ising_run(short=False, **options):
    """Return the first notebook's run; or a short one, whose τ stays so small that Python takes a large share."""
    reach = {"bounds": (1.8, 2.15)} if short else {"bounds": (1.8, 2.24), "ds": 0.025}
    return scl.Continuation(Ising(size=128), start=(1.8, 0.95), seed=1, **reach, **options)


@SPEED.row("cores", "a whole Ising run on two cores, against one")
def cores(repeats, short=False):
    ising_run().step()
    times = in_turns(lambda: finish(ising_run(short, workers=2)), lambda: finish(ising_run(short, workers=1)), repeats)
    return cells(times, 1.7)


@SPEED.row("cores-short", "the same on a short run")
def cores_short(repeats):
    return cores(repeats, short=True)


@SPEED.row("dashboard", "a whole Ising run with the dashboard attached, against without")
def dashboard(repeats, short=False):
    def attached():
        lab = scl.Lab(ising_run(short))
        spent = seconds(lambda: (lab.start(), lab.wait()))
        lab.close()
        return spent

    ising_run().step()
    return cells([(attached(), seconds(lambda: finish(ising_run(short)))) for _ in range(repeats)], 0.9)


@SPEED.row("dashboard-short", "the same on a short run")
def dashboard_short(repeats):
    return dashboard(repeats, short=True)


@SPEED.row("dashboard-browser", "the whole run in JupyterLab, with Chromium drawing on the same cores")
def dashboard_in_browser(repeats):
    import playwright  # noqa: F401  (so that the row is skipped without it)

    here = Path(__file__).resolve().parent
    sys.path.append(str(here.parent / "tests"))
    import labdriver

    def pair(notebook):
        notebook.run(0, "lab = scl.Lab(ising_run())\nlab")
        labdriver.until(lambda: notebook.columns("points", "p"), "the dashboard")
        time.sleep(1)  # for the first drawing
        attached = notebook.value("seconds(lambda: (lab.start(), lab.wait()))")
        labdriver.until(lambda: len(notebook.column("points", "p")) == notebook.value("len(lab.run.branch)"))
        notebook.execute("lab.close()")
        labdriver.until(lambda: not notebook.columns("points", "p"), "the dashboard to go")
        return attached, notebook.value("seconds(lambda: finish(ising_run()))")

    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        try:
            browser = stack.enter_context(labdriver.chromium())
        except labdriver.pytest.skip.Exception:
            raise ModuleNotFoundError(name="Chromium") from None
        address, token = stack.enter_context(labdriver.jupyterlab(root))
        notebook = stack.enter_context(closing(labdriver.Notebook(browser, address, token, root / "work/speed.ipynb")))
        notebook.execute(f"import sys; sys.path.append({str(here)!r}); from speed_ratios import *; ising_run().step()")
        return cells([pair(notebook) for _ in range(repeats)], 0.9)


def python_cusp():
    """Return dx = (p + x − x³)dt + noise, stepped in a Python loop that holds the GIL."""

    def evolve(x, p, tau, rng):
        gauss, dt = random.Random(int(rng.integers(2**63))).gauss, 2e-3
        x, p, kick = float(x), float(p), 0.02 * math.sqrt(dt)
        for _ in range(round(tau / dt)):
            x += (p + x - x**3) * dt + gauss(0, kick)
        return x

    return scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x)


@SPEED.row("processes", "a pure-Python model on two processes, against one")
def processes(repeats):
    def drive(pool):
        fixed = {"tau": 2.0, "M": 8, "n_fit": 16, "adapt": (), "tol": 0.01, "max_points": 1}
        finish(scl.Continuation(python_cusp(), (0.0, 1.0), (0.0, 1.0), seed=1, executor=pool, **fixed))

    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawn) as two, ProcessPoolExecutor(1, spawn) as one:
        drive(two)
        drive(one)
        return cells(in_turns(lambda: drive(two), lambda: drive(one), repeats), 1.6)
