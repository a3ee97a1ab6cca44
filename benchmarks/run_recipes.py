"""Run the manual's recipes for outside simulators: their folds, and their time beside the forecast of check_model.

python benchmarks/run_recipes.py [RECIPE ...] [--seed N]

Brian2 and LAMMPS must be installed for theirs. Brian2 2.9 needs a numpy below 2.3.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
from scipy.stats import norm

import stochcont_lab as scl

_TOWN = np.sqrt(2 * np.log(2 / 0.55 / np.sqrt(2 * np.pi)))  # where the slope of x = Φ((p + 2x − 1)/0.55) is 1
_CUSP, _TOWN_FOLD = 2 / 27**0.5, 2 * norm.cdf(_TOWN) - 1 - 0.55 * _TOWN
# The exact folds, in the order in which a run meets them. That of the neurons is from their mean-field theory.
FOLDS = {
    "child_process": [_CUSP, -_CUSP],
    "mesa_agents": [_TOWN_FOLD, -_TOWN_FOLD],
    "lammps_bond": [_CUSP, -_CUSP],
    "brian2_neurons": [12.50],
}


def measure(name, seed):
    recipe = runpy.run_path(str(Path(__file__).parent / "recipes" / f"{name}.py"))
    model, arguments, began = recipe["model"], recipe["arguments"], time.perf_counter()
    report = scl.check_model(model, arguments["start"], M=arguments.get("M"), seed=seed)
    print(f"{name}: check_model took {time.perf_counter() - began:.1f} s", report, sep="\n", flush=True)
    with scl.Continuation(model, **arguments, seed=seed) as run:
        branch = run.run(progress=False)
    print(f"{len(branch)} points, {run.cost.calls:,} calls, stopped as {branch.stop_reason.name}")
    print(f"{run.cost.seconds:.0f} s, where {report.seconds_per_run:.0f} s were forecast")
    print("exact folds:", *(f"{p:.4f}" for p in FOLDS[name]))
    print("found:", *(f"{s.kind} {s.p:.4f} ± {s.p_se:.2g};" for s in branch.specials), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recipes", nargs="*", default=list(FOLDS), help=", ".join(FOLDS))
    parser.add_argument("--seed", type=int, default=1000)
    given = parser.parse_args()
    for name in given.recipes:
        measure(name, given.seed)
