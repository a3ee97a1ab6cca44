"""Measure the accuracy and the cost of curves in two parameters: the table in docs/accuracy.md.

python benchmarks/curves.py [cusp selkov wilhelm contagion] [--seeds 10] [--first 100] [--sbml BIOMD0000000233.xml]
"""

import argparse
import functools
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import stochcont_lab as scl
from stochcont_lab.models import Network

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import families
import microscopic

WILHELM = "Y => 2 X; k1*Y\n 2 X => X + Y; X^2\n X + Y => Y; X*Y\n X => ; k4*X\n X=6; Y=4.5; k1=8; k4=1.5"


def until_special(model, start, bounds, seed, direction=None):
    run = scl.Continuation(model, start, bounds, direction=direction, seed=seed)
    while not run.branch.specials and run.step():
        pass
    return run


def summary(branch, deviations):
    frame = branch.to_frame()
    return {
        "points": len(frame),
        "flagged": (frame.status != "ok").sum(),
        "within 2 se": np.mean(np.abs(deviations) < 2),
        "stop": branch.stop_reason.name,
        "deviations": np.asarray(deviations),
    }


def cusp(seed, arguments):
    for noise, lift in ((0.01, True), (0.05, True), (0.01, False)):
        family = families.cusp(noise, lift, seen := [])
        run = scl.Continuation(family(1.0), (-1, -1.3) if lift else -1, (-1, 1), seed=seed)
        run.run(False)
        branch_time = families.simulated_time(seen)
        seen.clear()
        branch = run.follow(0, family, q=1.0, bounds=(-0.5, 1.0)).run(False)
        cusps = [np.hypot(s.p, s.q) for s in branch.specials if s.kind == "cusp"]
        yield {
            "case": f"cusp, noise {noise}, {run.settings.method}",
            **summary(branch, families.cusp_deviations(branch.to_frame())),
            "error": cusps[0] if len(branch.specials) == len(cusps) == 1 else np.inf,
            "both arms": branch[-1].q == 1 and branch[-1].p < 0,
            "cost": families.simulated_time(seen) / len(branch) / branch_time,
        }


def selkov(seed, arguments):
    family = families.selkov(0.002)
    run = until_special(family(0.06), (0.15, (0.15, 1.8)), (0.1, 1.2), seed)
    branch = run.follow(0, family, q=0.06, bounds=(0.06, 0.2)).run(False)
    distances, se = families.selkov_distances(branch.to_frame())
    yield {
        "case": "Sel'kov",
        **summary(branch, distances / se),
        "error": np.abs(distances).max(),
        "both arms": branch[-1].q == 0.06 and branch[-1].p > 0.8,
        "turn": next((s.q for s in branch.specials if s.kind == "turn"), np.nan),
    }


def wilhelm(seed, arguments):
    if arguments.sbml:
        model, second = Network.from_sbml(arguments.sbml, "r1.k1", ["X", "Y"], size=500), "r4.k4"
    else:
        model, second = Network.from_antimony(WILHELM, "k1", size=500), "k4"
    branch = until_special(model, 10.0, (4, 10), seed).follow(0, model.family(second), q=1.5, bounds=(1, 2)).run(False)
    frame = branch.to_frame()
    deviations = (frame.p - 4 * frame.q) / np.hypot(frame.p_se, 4 * frame.q_se)
    yield {"case": "Wilhelm", **summary(branch, deviations), "error": np.abs(frame.p / (4 * frame.q) - 1).max()}


BOOSTS = (3.7, 4.0, 4.3)


@functools.lru_cache(maxsize=8)
def contagious(boost):
    return scl.FunctionModel(**microscopic.contagion(boost=boost))


@functools.cache
def separate_fold(boost, seed):
    return until_special(contagious(boost), 2.3 - 0.42 * boost, (0.05, 1.0), seed, -1).branch.specials[0]


def contagion(seed, arguments):
    run = until_special(contagious(4.0), 0.62, (0.05, 1.0), seed, -1)
    branch = run.follow(0, contagious, q=4.0, bounds=(BOOSTS[0], BOOSTS[-1]), parameter="boost").run(False)
    ours = [next(point for point in branch if point.q == boost) for boost in BOOSTS]
    theirs = [separate_fold(boost, arguments.first - 1) for boost in BOOSTS]
    gaps = np.array([a.p - b.p for a, b in zip(ours, theirs, strict=True)])
    se = [np.hypot(a.p_se, b.p_se) for a, b in zip(ours, theirs, strict=True)]
    yield {"case": "contagion", **summary(branch, gaps / se), "error": np.abs(gaps).max(), "gaps": gaps.round(4)}


if __name__ == "__main__":
    cases = {case.__name__: case for case in (cusp, selkov, wilhelm, contagion)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases), help=", ".join(cases))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--sbml", help="Wilhelm's network from BioModels; without it, the same reactions as Antimony")
    arguments, rows = parser.parse_args(), []
    for name in arguments.cases:
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            for row in cases[name](seed, arguments):
                rows.append(row)
                print(
                    seed,
                    *(
                        f"{key}: {value:.4g}" if isinstance(value, float) else f"{key}: {value}"
                        for key, value in row.items()
                        if key != "deviations"
                    ),
                    sep="; ",
                    flush=True,
                )
    print(pd.DataFrame(rows).groupby("case")[["within 2 se", "error"]].agg(["min", "mean", "max"]))
