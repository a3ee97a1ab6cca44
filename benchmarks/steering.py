"""Measure the steered method, with default settings, on simulators that have no lifting.

python benchmarks/steering.py [CASE ...] [--first-seed N] [--seeds N] [--jobs N]

A batch of n replicas counts as n calls. Each line begins with the number of the case's requirements that were missed.
"""

import argparse
import functools
import sys
from pathlib import Path

import numpy as np
from harness import Outcome, attempt, in_parallel
from steering_cusps import cusps, few_calls
from steering_runs import (
    against,
    between,
    labelled_unstable,
    passes_both_turns,
    requirement,
    specials_near,
    steer,
    wrong_labels,
)

from stochcont_lab.models import Network

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import microscopic

SCHLOGL = "=> X; k\n X => ; 3.5*X\n 2 X => 3 X; 0.015*X^2\n 3 X => 2 X; X^3/60000\n X = 12; k = 40"


def zgb(seed):
    result = steer(microscopic.zgb(), 0.5, (0.45, 0.6), seed, until=lambda q: q.x > 0.5)
    x, p = np.reshape([(q.x, q.p) for q in result.branch], (-1, 2)).T
    half = np.interp(0.5, x, p) if np.any(x > 0.5) else np.nan
    return (
        result.outcome()
        + specials_near(result, "fold", [0.5287], 0.001)
        + Outcome(f"p = {half:.5f} at x = 0.5", not abs(half - 0.5257) < 0.001)
        + wrong_labels(result, between(0.12, 1, 0.01))
        + labelled_unstable(result, 0.13, 0.3)
    )


def contagion(seed):
    result = steer(microscopic.contagion(), 1.0, (0, 1.5), seed, -1, lambda q: q.x < 0.15)
    return result.outcome() + specials_near(result, "fold", [0.42], 0.01) + wrong_labels(result, between(0, 0.49, 0.01))


def rotors(seed):
    result = steer(microscopic.rotors(), 2.0, (0, 3), seed, -1, lambda q: q.x < 0.23)
    folds = specials_near(result, "fold", [0.957], 0.02)
    return result.outcome() + folds + wrong_labels(result, between(0, 0.72, 0.01))


def gene(seed):
    result = steer(microscopic.gene(), 0.05, (0, 0.6), seed)
    folds = specials_near(result, "fold", [0.417, 0.114], 0.006)
    return result.outcome() + folds + wrong_labels(result, between(0.583, 1.283, 0.01))


def contact(seed):
    result = steer(microscopic.contact(), 2.5, (1, 3), seed, -1)
    least = min((q.x for q in result.good), default=np.nan)
    return (
        result.outcome()
        + specials_near(result, "fold", [], 0)
        + requirement(result.stop == "absorbed", "it is not absorbed")
        + Outcome(
            f"the least ok x is {least:.3f}; it stops {result.seconds - result.last_ok:.1f} s after its last ok point"
        )
    )


def wilhelm(seed):
    result = steer(microscopic.wilhelm(), 10.0, (4, 10), seed, until=lambda q: q.x < 2.5)
    return result.outcome() + specials_near(result, "fold", [6], 0.02) + wrong_labels(result, between(0, 3))


def brusselator(seed, observed=slice(0, 2)):
    result = steer(microscopic.brusselator(observed=observed), 1.0, (1, 3), seed, until=lambda q: q.p > 2.5)
    return result.outcome() + specials_near(result, "hopf", [2], 0.1) + wrong_labels(result, lambda q: q.p > 2)


def unreachable(seed, cubic=-1.0):
    result = steer(microscopic.unreachable(cubic), 0.0, (0, 1), seed)
    z = np.ravel([(q.x - (q.p, 0)) / (q.x_se + q.p_se) for q in result.good])
    return (
        result.outcome()
        + Outcome(f"ok points within {np.abs(z).max(initial=0):.1f} se", np.sum(np.abs(z) > 5), z)
        + wrong_labels(result, lambda q: q.p > 0.5)
    )


def telephones(seed):
    result = steer(microscopic.telephones(), 18.0, bounds := (15, 28), seed)
    return against(result, microscopic.telephones_branch(), bounds, within=0.1)


def neurons(seed):
    result = steer(microscopic.neurons(), -1.5, bounds := (-1.5, 1.5), seed)
    return against(result, microscopic.neurons_branch(), bounds, within=0.01)


def ignition(seed):
    result = steer(microscopic.ignition(), 1.0, bounds := (0, 5), seed, until=lambda q: q.x > 1.5)
    return against(result, microscopic.ignition_branch(), bounds, within=0.01)


def voters(seed):
    result = steer(microscopic.voters(), 0.02, bounds := (0, 0.15), seed, until=lambda q: q.x > 0.3)
    return against(result, microscopic.voters_branch(), bounds, within=0.0005)


def noisy_reading(seed, noise):
    result = steer(microscopic.noisy_reading(microscopic.cusp(), noise), -1.0, bounds := (-1, 1), seed)
    return against(result, microscopic.cusp_branch(), bounds, within=0.03)


def spiking(seed):
    result = steer(microscopic.spiking(), -6.0, bounds := (-7, -1), seed, 1)
    return against(result, microscopic.spiking_branch(), bounds, within=0.03)


def integrate_and_fire(seed):
    result = steer(microscopic.integrate_and_fire("count"), 11.0, (-2, 18), seed, 1)
    return (
        result.outcome()
        + specials_near(result, "fold", [12.50, 2.27], 0.15)
        + wrong_labels(result, between(3.3, 71, 1.5))
        + labelled_unstable(result, 5, 65)
    )


def virus(seed):
    result = steer(microscopic.virus(), 0.1, (0, 0.15), seed, -1)
    wrong = sum(q.p <= 0.036 and q.stability != "unstable" for q in result.good)
    return result.outcome() + Outcome(f"{wrong} ok points at p ≤ 0.036 that are not labelled unstable", wrong)


def schlogl(seed):
    result = steer(Network.from_antimony(SCHLOGL, "k", size=1), 40.0, (20, 300), seed, 1, method="steered")
    return result.outcome() + passes_both_turns(result, 159, 441)


def piecewise_linear(seed):
    result = steer(microscopic.piecewise_linear(), -1.2, bounds := (-1.2, 1.2), seed)
    return against(result, microscopic.piecewise_linear_branch(), bounds) + passes_both_turns(result, -0.5, 0.5)


# Each of these takes the first of many seeds.
POOLED = {
    "cusp": cusps,
    "quiet_cusp": functools.partial(cusps, noise=0.002),
    "loud_cusp": functools.partial(cusps, noise=0.04),
    "units": lambda first: cusps(first + 50, p_unit=1e-6, x_unit=1e4, time_unit=100),
    "other_units": lambda first: cusps(first + 100, p_unit=1e3, x_unit=1e-5, time_unit=0.01, offset=1e-3),
    "few_calls": few_calls,
}
SINGLE = {
    "zgb": zgb,
    "contagion": contagion,
    "rotors": rotors,
    "gene": gene,
    "contact": contact,
    "wilhelm": wilhelm,
    "brusselator": brusselator,
    "brusselator_x": functools.partial(brusselator, observed=0),
    "brusselator_y": functools.partial(brusselator, observed=1),
    "unreachable": unreachable,
    "unreachable_subcritical": functools.partial(unreachable, cubic=1.0),
    "neurons": neurons,
    "telephones": telephones,
    "ignition": ignition,
    "voters": voters,
    "noisy_reading": functools.partial(noisy_reading, noise=0.02),
    "loud_reading": functools.partial(noisy_reading, noise=0.1),
    "spiking": spiking,
    "integrate_and_fire": integrate_and_fire,
    "virus": virus,
    "schlogl": schlogl,
    "piecewise_linear": piecewise_linear,
}
CASES = POOLED | SINGLE


def measure(task):
    name, seed = task
    return attempt(CASES[name], seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    tasks = [
        (name, arguments.first_seed + n)
        for name in arguments.cases or CASES
        for n in range(1 if name in POOLED else arguments.seeds)
    ]
    for (name, seed), outcome in zip(tasks, in_parallel(measure, tasks, arguments.jobs), strict=True):
        print(f"{name}, seed {seed}, {outcome.misses} missed: {outcome}", flush=True)


if __name__ == "__main__":
    main()
