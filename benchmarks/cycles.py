"""Measure oscillations, with default settings, against exact cycles and long plain simulation.

python benchmarks/cycles.py [CASE ...] [--first-seed N] [--seeds N]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Outcome
from scipy.signal import find_peaks

import stochcont_lab as scl
from stochcont_lab.models import Network

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from oscillators import hopf

BRUSSELATOR = "=> X; 1\n X => Y; b*X\n 2 X + Y => 3 X; X^2*Y\n X => ; X\n X = 1; Y = 1.5; b = 1.5"


def cycles(model, start, bounds, seed):
    run = scl.Continuation(model, start, bounds, seed=seed)
    next(event for event in run.events() if isinstance(event, scl.SpecialPoint))
    return run.switch(0).run(progress=False)


def subcritical(seeds):
    branches = [cycles(hopf(), (-0.4, (0.0, 0.0)), (-0.4, 0.3), seed) for seed in seeds]
    frame = pd.concat([branch.to_frame() for branch in branches])
    folds = [[special.p for special in branch.specials] for branch in branches]
    r, ok = frame.x_0_max, frame.status == "ok"
    # The nearest exact cycle, since at the birth and at the fold the radius is no function of p.
    exact = np.linspace(0, 1.2, 24001)
    true = exact[[np.argmin(np.hypot(exact**4 - exact**2 - p, exact - x)) for p, x in zip(frame.p, r, strict=True)]]
    at_p = np.sqrt((1 + np.sign(r**2 - 0.5) * np.sqrt(np.maximum(1 + 4 * frame.p, 0))) / 2)
    clear = (r > 0.2) & (frame.p > -0.24)
    z = (frame.p - r**4 + r**2) / np.hypot(frame.p_se, (4 * r**3 - 2 * r) * frame.x_0_max_se)
    wrong = frame.stability == np.where(true**2 < 0.5, "stable", "unstable")
    period = np.abs(frame.period * (1 + true**2 / 2) / 2 / np.pi - 1)
    text = (
        f"{sum(branch.stop_reason == 'bound' for branch in branches)} of {len(branches)} reach the bound; "
        f"{sum(len(found) == 1 for found in folds)} list one fold, off by at most "
        f"{np.abs(np.concatenate(folds) + 0.25).max():.2g}; {ok.sum()} of {len(frame)} points ok; "
        f"radius off by at most {np.abs(r / true - 1)[ok].max():.2%}, and at the same p by "
        f"{np.abs(r / at_p - 1)[ok & clear].max():.2%} away from the birth and the fold; period by {period.max():.2%}; "
        f"{(np.abs(z[ok]) < 2).mean():.0%} within two standard errors; {wrong.sum()} wrong labels, "
        f"{(frame.stability == 'undetermined').mean():.0%} undetermined"
    )
    whole = sum(branch.stop_reason == "bound" and len(branch.specials) == 1 for branch in branches)
    return Outcome(text, len(branches) - whole + wrong.sum(), z[ok], np.concatenate(folds) + 0.25)


def brusselator(seeds, size=2000):
    model = Network.from_antimony(BRUSSELATOR, "b", size=size)
    times = np.arange(100, 2100, 0.05)
    x = scl.simulate(model, 3.0, times, seed=1).x_0.to_numpy()
    (tops, _), (bottoms, _) = (find_peaks(sign * x, prominence=1.5) for sign in (1, -1))
    plain = np.array([np.diff(times[tops]).mean(), x[bottoms].mean(), x[tops].mean()])
    lasts = [cycles(model, 1.5, (1.5, 3), seed)[-1] for seed in seeds]
    found = np.array([(q.cycle.period, q.cycle.x_min[0], q.cycle.x_max[0]) for q in lasts if q.p == 3])
    text = (
        f"{len(found)} of {len(lasts)} reach b = 3, by {sorted({q.cycle.source for q in lasts})}; there "
        f"{len(tops)} laps of plain simulation give the period, least and greatest X {plain.round(4)}, from which "
        f"the runs differ by at most {np.abs(found / plain - 1).max(axis=0).round(4)} of each"
    )
    return Outcome(text, len(lasts) - len(found), errors=found / plain - 1)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (subcritical, brusselator)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(cases)}")
    for name in arguments.cases or cases:
        print(f"{name}: {cases[name](range(arguments.first_seed, arguments.first_seed + arguments.seeds))}", flush=True)
