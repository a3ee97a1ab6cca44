"""The rows that compare.py measures. Run as a script, it measures them with whichever stochcont_lab is imported."""

import argparse
import contextlib
import functools
import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import accuracy
import curves
import cycles
import hard_cases
import hidden_bias
import numpy as np
import random_steering
import steering
import whole_diagrams
from harness import Outcome, attempt, in_parallel

import stochcont_lab as scl

FIRST_SEED, RANDOM_SYSTEMS = 20000, 40


@dataclass(frozen=True)
class Row:
    """``case(seed)`` returns an `Outcome`. A case that pools many runs has one seed here, which is its first."""

    case: Callable[[int], Outcome]
    seeds: int = 1
    first_seed: int = FIRST_SEED


class Meter:
    """Counts the calls of every FunctionModel that is made meanwhile. Built-in models are not counted."""

    calls, simulated, busy = 0, 0.0, False

    def counted(self, evolve, vectorized):
        @functools.wraps(evolve)
        def wrapper(state, p, tau, rng):
            if self.busy:  # One model wraps another.
                return evolve(state, p, tau, rng)
            replicas = len(p) if vectorized else 1
            self.calls, self.simulated, self.busy = self.calls + replicas, self.simulated + tau * replicas, True
            try:
                return evolve(state, p, tau, rng)
            finally:
                self.busy = False

        return wrapper

    def measure(self, case, seed):
        plain = scl.FunctionModel

        def model(lift=None, evolve=None, restrict=None, **options):
            return plain(lift, self.counted(evolve, options.get("vectorized")), restrict, **options)

        with mock.patch.object(scl, "FunctionModel", model):
            outcome = case(seed)
        return replace(outcome, simulated=self.simulated, calls=self.calls)


def metered(case, *arguments):
    return lambda seed: Meter().measure(functools.partial(case, *arguments), seed)


def curve(case, seed):
    for cache in (curves.contagious, curves.separate_fold):  # A row's cost must not depend on the rows before it.
        cache.cache_clear()
    total = Outcome("")
    for row in case(seed, SimpleNamespace(sbml=None, first=seed)):
        finite = np.isfinite(row["error"])
        missed = row["stop"] != "bound" or not row.get("both arms", True) or not finite
        text = (
            f"{row['case']}: {row['points']} points, {row['flagged']} flagged, error {row['error']:.2g}, {row['stop']}"
        )
        total += Outcome(text, missed, row["deviations"], [row["error"]] if finite else [])
    return total


def cycle(case, first):
    return case(range(first, first + 5))


def diagram(name, seed):
    if name == "eckhaus":
        right, off, remarks = whole_diagrams.eckhaus(name, seed)
    else:
        right, off, remarks = whole_diagrams.small(name, seed, workers=1)
    return Outcome(remarks, not right, errors=[off] if np.isfinite(off) else [])


ROWS = {
    **{f"steering/{name}": Row(case) for name, case in steering.POOLED.items()},
    **{f"steering/{name}": Row(case, 2) for name, case in steering.SINGLE.items()},
    "random_steering": Row(random_steering.outcome, RANDOM_SYSTEMS, first_seed=0),
    **{f"accuracy/{case.__name__}": Row(metered(case)) for case in accuracy.CASES},
    **{f"hard/{name}": Row(case, 2 if name == "jansen_rit" else 5) for name, case in hard_cases.CASES.items()},
    **{f"bias/{name}": Row(case, 2) for name, case in hidden_bias.CASES.items()},
    **{
        f"curves/{case.__name__}": Row(metered(curve, case), 2)
        for case in (curves.cusp, curves.selkov, curves.wilhelm, curves.contagion)
    },
    **{f"cycles/{case.__name__}": Row(metered(cycle, case)) for case in (cycles.subcritical, cycles.brusselator)},
    **{f"diagrams/{name}": Row(metered(diagram, name), 5) for name in whole_diagrams.SMALL},
    "diagrams/eckhaus": Row(metered(diagram, "eckhaus")),
}


def measure(task):
    name, seed = task
    began = time.process_time()
    with contextlib.redirect_stdout(sys.stderr):
        outcome = attempt(ROWS[name].case, seed)
    return {"row": name, "seed": seed, "seconds": time.process_time() - began} | asdict(outcome)


def main():
    parser = argparse.ArgumentParser(description="Read a JSON list of [row, seed], and write a JSON line for each.")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--tree", type=Path, required=True, help="the folder from which the package must come")
    arguments = parser.parse_args()
    if Path(scl.__file__).resolve().parents[1] != arguments.tree.resolve():
        parser.error(f"stochcont_lab was imported from {scl.__file__}, and not from {arguments.tree}")
    for record in in_parallel(measure, json.load(sys.stdin), arguments.jobs):
        print(json.dumps(record), flush=True)


if __name__ == "__main__":
    main()
