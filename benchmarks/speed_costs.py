"""Rows of speed.py on what a run costs: growth with size, waits, memory, and where the time goes."""

import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections import Counter

import numpy as np
from speed_browser import in_browser, until
from speed_tools import Table, finish, in_turns, seconds, spread

import stochcont_lab as scl
from stochcont_lab.models import ActiveIsing, Ising, SwiftHohenberg

SCALING = Table("Ten times the size", ("what", "times the time", "times the memory"))
WAITS = Table("Waits and memory", ("what", "measured"))
SHARES = Table(
    "Where the time of a default run goes",
    ("run", "points", "time on one core", "evolve", "lift", "restrict", "snapshot", "engine"),
)


def peak_bytes(work):
    """Return the most memory that a call adds to Python's and NumPy's."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@SCALING.row("scale-points", "10 to 100 points", larger={"max_points": 100})
@SCALING.row(
    "scale-sites-large",
    "316×316 to 1000×1000 sites",
    base={"size": 316, "max_points": 1},
    larger={"size": 1000},
)
@SCALING.row("scale-sites", "100×100 to 316×316 sites", larger={"size": 316})
@SCALING.row("scale-replicas", "64 to 640 replicas", larger={"M": 80})
def scaling(repeats, larger, base=None):
    def drive(size=100, M=8, max_points=10):
        # The steps are so short that every point is the same work: a warmer lattice needs more rounds.
        fixed = {"tau": 5, "n_fit": 8, "adapt": (), "ds": 0.0004, "sigma": 0.004, "tol": 0.01, "workers": 1}
        run = scl.Continuation(Ising(size), (1.6, 0.98), (1.6, 2.2), M=M, max_points=max_points, seed=1, **fixed)
        assert len(finish(run)) == max_points

    small = base or {}
    large = small | larger
    drive(max_points=1)
    times = in_turns(lambda: drive(**large), lambda: drive(**small), repeats)
    memory = peak_bytes(lambda: drive(**large)) / peak_bytes(lambda: drive(**small))
    return [spread([slow / quick for slow, quick in times]), spread([memory])]


def in_new_process(script, **environment):
    """Return the number that a script prints in a fresh Python."""
    command = [sys.executable, "-c", script]
    return float(subprocess.check_output(command, env=os.environ | environment, text=True))


FIRST_POINT = """
import time
import stochcont_lab as scl
from stochcont_lab.models import Ising

began = time.perf_counter()
scl.Continuation(Ising(size=128), start=(1.8, 0.95), bounds=(1.8, 2.24), seed=1).step()
print(time.perf_counter() - began)
"""

FIRST_DASHBOARD = """
import stochcont_lab as scl
from stochcont_lab.models import Ising

run = scl.Continuation(Ising(size=128), start=(1.8, 0.95), bounds=(1.8, 2.24), ds=0.025, tol=1e-3, seed=1)
scl.Lab(run, overlays={"Onsager": Ising.onsager})
"""


@functools.cache
def first_branch(repeats):
    """Return, for each new kernel, the seconds from pressing Run until the page has the first point and the last."""

    def waits():
        with in_browser("speed.ipynb") as notebook:
            notebook.run(0, FIRST_DASHBOARD)
            until(lambda: notebook.columns("points", "p"), "the dashboard")
            end = notebook.value("run.settings.bounds[1]")
            began = time.perf_counter()
            notebook.button("Run").click()
            until(lambda: notebook.column("points", "p"), "a point")
            first = time.perf_counter() - began
            while max(notebook.column("points", "p")) < end:
                assert time.perf_counter() < began + 600, "the branch did not reach its bound"
                time.sleep(0.5)  # asking the page more often would slow the run
            return first, time.perf_counter() - began

    in_new_process(FIRST_POINT)  # fills the cache, if it is cold
    return np.array([waits() for _ in range(repeats)])


@WAITS.row("first-branch", "from Run to its whole branch, on all cores", which=1)
@WAITS.row("first-point", "from Run to an Ising run's first point in the page", which=0)
def wait_in_browser(repeats, which):
    return [spread(first_branch(repeats)[:, which], " s")]


@WAITS.row("first-compilation", "a script's first point when the Ising kernels have to be compiled")
def first_compilation(repeats):
    with tempfile.TemporaryDirectory() as empty:
        return [spread([in_new_process(FIRST_POINT, NUMBA_CACHE_DIR=empty)], " s")]


PAPERS_RUN = """
import resource, sys
from pathlib import Path
import stochcont_lab as scl
from stochcont_lab.models import Ising

list(scl.Continuation(
    Ising(size=1000), start=(1.0, 0.99), bounds=(1.0, 2.6), method="paper", lifting=1, adapt=(), seed=1,
    tau=lambda T: 1 + 69 * min((T - 1) / 1.27, 1), M=1, sigma=0.05, n_fit=100, ds=0.1, max_points=12,
))
# On Linux getrusage would count the parent process as well.
if (status := Path("/proc/self/status")).exists():
    print(int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024)
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


@WAITS.row("memory", "peak of the whole process over 12 points of the paper's 1000×1000 run")
def memory(repeats):
    return [f"{in_new_process(PAPERS_RUN) / 1e6:.0f} MB"]


PARTS = {
    "evolve": ("evolve",),
    "lift": ("lift", "initial", "relift"),
    "restrict": ("restrict",),
    "snapshot": ("snapshot",),
}


def clocked(model, spent):
    """Return a copy of a built-in model that adds the time of its calls to ``spent``."""
    busy = False

    def timed(part, method):
        def call(*args):
            nonlocal busy
            if busy:  # the model calling itself, which belongs to the outer call
                return method(*args)
            busy, start = True, time.perf_counter()
            try:
                return method(*args)
            finally:
                busy = False
                spent[part] += time.perf_counter() - start

        return call

    kind = type(model)
    methods = {name: timed(part, getattr(kind, name)) for part, names in PARTS.items() for name in names}
    return type(kind.__name__, (kind,), methods)(**dataclasses.asdict(model))


def shares(repeats, model, start, bounds, direction):
    scl.probe(model, at=start, tau=1, M=1, sigma=0.01, n_fit=4)  # loads the kernels
    spent = Counter()
    run = scl.Continuation(clocked(model, spent), start, bounds, direction=direction, seed=1, workers=1)
    total = seconds(lambda: finish(run))
    parts = [*(spent[part] for part in PARTS), total - spent.total()]
    return [str(len(run.branch)), spread([total], " s"), *(f"{part / total:.1%}" for part in parts)]


for name, model, start, end in [
    ("time-ising", Ising(), (1.8, 0.95), 2.2),
    ("time-active-ising", ActiveIsing(), (3.0, 0.45), 3.2),
    ("time-swift-1d", SwiftHohenberg(noise=0.001), (0.45, 0.55), 0.05),
    ("time-swift-2d", SwiftHohenberg(dim=2), (0.45, 0.55), 0.02),
]:
    label = f"{name.removeprefix('time-')}: {model.parameter} from {start[0]} to {end}"
    bounds, direction = sorted((start[0], end)), 1 if end > start[0] else -1
    SHARES.row(name, label, model=model, start=start, bounds=tuple(bounds), direction=direction)(shares)
