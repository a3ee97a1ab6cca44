"""Measure the settled method against known answers, over many seeds.

python benchmarks/accuracy.py [CASE ...] [--first-seed N]
"""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Outcome

import stochcont_lab as scl
from stochcont_lab.models import Ising

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import diagrams
import systems
from random_systems import RandomSystem, Verdict


def branches(model, start, bounds, seeds, **options):
    return [scl.Continuation(model, start, bounds, seed=seed, **options).run(progress=False) for seed in seeds]


def pooled(runs):
    return pd.concat([branch.to_frame() for branch in runs], ignore_index=True)


def special_errors(runs, kind, truth):
    """Report on the runs that reach a bound and find just the special points in ``truth``."""
    whole = [b.special_points for b in runs if b.stop_reason == "bound" and len(b.specials) == len(truth)]
    whole = [table for table in whole if (table.kind == kind).all()]
    errors = np.array([table.p - truth for table in whole])
    z = errors / np.array([table.p_se for table in whole])
    stops = sorted({b.stop_reason.name for b in runs} - {"bound"})
    extra = sum(len(b.specials) > len(truth) or any(s.kind != kind for s in b.specials) for b in runs)
    text = (
        f"{len(whole)} of {len(runs)} runs complete{f' (others stop as {stops})' if stops else ''}; "
        f"largest error of a {kind} point {np.abs(errors).max(initial=0):.2g}, "
        f"rms {np.sqrt(np.mean(z**2)):.2f} of its se; {extra} runs with a false special point"
    )
    return Outcome(text, len(runs) - len(whole), z, errors)


def cusp(first, noise=0.002, tol=2e-4):
    runs = branches(systems.cusp(noise), (-1, -1.3), (-1, 1), range(first, first + 50), tol=tol)
    frame = pooled(runs)
    good, decided = frame[frame.status == "ok"], frame[frame.stability != "undetermined"]
    right = (decided.stability == "unstable") == (decided.x.abs() < 3**-0.5)
    z = systems.cusp_deviations(good)
    text = (
        f"{len(good) / len(frame):.1%} ok, {(z.abs() < 1.96).mean():.1%} of them within 1.96 se; "
        f"{right.mean():.2%} of labels right, {1 - len(decided) / len(frame):.1%} undetermined"
    )
    return special_errors(runs, "fold", [systems.CUSP_FOLD, -systems.CUSP_FOLD]) + Outcome(text, (~right).sum(), z)


def noisy_cusp(first):
    return cusp(first, noise=0.02, tol=2e-3)


def units(first):
    model = systems.cusp(p_unit=1e-6, x_unit=1e4, time_unit=100)
    runs = branches(model, (-1e-6, -1.3e4), (-1e-6, 1e-6), range(first, first + 10))
    return special_errors(runs, "fold", [1e-6 * systems.CUSP_FOLD, -1e-6 * systems.CUSP_FOLD])


def growing(first):
    runs = branches(systems.hill_switch(), (0.1, 0.1), (0.1, 1.2), range(first, first + 10))
    return special_errors(runs, "fold", systems.hill_folds())


def schlogl(first):
    runs = branches(systems.schlogl(), (20, 6), (20, 300), range(first, first + 3))
    return special_errors(runs, "fold", [244.28, 55.72])


def co_oxidation(first):
    runs = branches(systems.co_oxidation(), (19, (0.4, 0.01, 0.55)), (19, 23), range(first, first + 10))
    return special_errors(runs, "hopf", [20.2395, 21.2779])


def epidemic(first):
    seeds = range(first, first + 10)
    down = special_errors(branches(systems.sis(), (2, 0.5), (0.5, 2), seeds), "branch", [1])
    extinct = special_errors(branches(systems.sis(), (0.5, 0), (0.5, 2), seeds), "branch", [1])
    return replace(down, text=f"from above: {down}") + replace(extinct, text=f"along x = 0: {extinct}")


def pitchfork(first):
    runs = [scl.Continuation(systems.pitchfork(), (-1, 0), (-1, 1), seed=seed) for seed in range(first, first + 10)]
    report = special_errors([run.run(progress=False) for run in runs], "branch", [0])
    ends = [(side, run.switch(0, side).run(progress=False)[-1]) for run in runs for side in (1, -1)]
    reached = sum(abs(end.x - side) < 0.01 for side, end in ends)
    return report + Outcome(f"{reached} of {len(ends)} switches reach x = ±1", len(ends) - reached)


def circle(first):
    runs = branches(systems.circle(), (0, 1), (-2, 2), range(first, first + 10))
    closed = sum(b.stop_reason == "closed loop" and len(b.specials) == 2 for b in runs)
    return Outcome(f"{closed} of {len(runs)} runs go once round, through two folds, and stop", len(runs) - closed)


def random_drifts(first):
    verdicts = []
    for seed in range(first, first + 300):
        system = RandomSystem(seed)
        (run := system.run()).run(progress=False)
        verdicts.append(verdict := system.judge(run))
        if verdict != Verdict(0, 0, 0, 0, True):
            print(f"   seed {seed}: {verdict}", flush=True)
    runs = pd.DataFrame(verdicts) > 0
    text = (
        f"of {len(runs)} runs, {runs.wrong_points.sum()} have a wrong ok point, "
        f"{(runs.wrong_labels | runs.false_specials).sum()} a wrong label or a false special point, "
        f"{runs.missed_specials.sum()} miss a special point, and {runs.reached_end.sum()} reach their end"
    )
    return Outcome(text, sum(verdict != Verdict(0, 0, 0, 0, True) for verdict in verdicts))


def coverage(first):
    """Say how often the first special point lies within two of its standard errors. One that is missed does not."""
    cases = [
        ("fold", systems.cusp(), (0, -1), (0, 0.5), systems.CUSP_FOLD),
        ("branch", systems.pitchfork(), (-1, 0), (-1, 1), 0),
        ("hopf", systems.fitzhugh_nagumo(), (0, [-1.2, -0.6]), (0, 0.7), systems.fitzhugh_nagumo_hopf()),
    ]
    total = Outcome("")
    for kind, model, start, bounds, truth in cases:
        runs = [scl.Continuation(model, start, bounds, seed=seed) for seed in range(first, first + 50)]
        firsts = (next((e for e in run.events() if isinstance(e, scl.SpecialPoint)), None) for run in runs)
        found = [special for special in firsts if special and special.kind == kind]
        errors, se = np.array([(s.p - truth, s.p_se) for s in found]).T
        text = (
            f"{kind}: {np.sum(np.abs(errors) < 2 * se)} of {len(runs)} within 2 se "
            f"(mean error {errors.mean():.2g}, spread {errors.std():.2g}, median se {np.median(se):.2g})"
        )
        total += Outcome(text, len(runs) - len(found), errors / se, errors)
    return total


def stripes(first):
    """Pass the point at which stripes with nine waves lose their stability, and count each point's simulated time."""
    plain, errors, dearest, spent = diagrams.eckhaus()["model"], [], [], [0.0]

    def evolve(states, p, tau, rng):
        spent[-1] += tau * len(p)
        return plain.evolve(states, p, tau, rng)

    model = scl.FunctionModel(plain.lift, evolve, plain.restrict, vectorized=True)
    for seed in range(first, first + 10):
        spent[:] = [0.0]
        run = scl.Continuation(model, (0.2, [0, 0.47, 0, 0, 0]), (0.05, 0.2), seed=seed)
        for _ in run:
            spent.append(0.0)
        errors.append(abs(run.branch.specials[0].p - 0.094904) if len(run.branch.specials) == 1 else np.inf)
        dearest.append(max(spent) / np.median(spent[:-1]))
    text = f"branch point off by {np.round(errors, 4)}; the dearest point costs {np.round(dearest, 1)} times the median"
    return Outcome(text, np.isinf(errors).sum(), errors=[error for error in errors if np.isfinite(error)])


def ising_zero(first):
    runs = branches(Ising(), (3.4, 0), (1.4, 3.4), range(first, first + 2), lifting=0)
    frame = pooled(runs)
    stable = frame.stability == "stable"
    complete = sum(b.stop_reason == "bound" for b in runs)
    text = (
        f"{complete} of {len(runs)} runs complete, |m| ≤ {frame.x.abs().max():.3f}; "
        f"{stable[frame.p > 2.5].mean():.0%} stable above 2.5, the lowest stable at {frame.p[stable].min():.2f}, "
        f"the highest unstable at {frame.p[frame.stability == 'unstable'].max():.2f}"
    )
    return Outcome(text, len(runs) - complete)


def ising(first):
    lines, deviations = [], []
    for seed in range(first, first + 5):
        wall, cpu = time.perf_counter(), time.process_time()
        (branch,) = branches(Ising(256), (1.8, 0.95), (1.8, 2.255), [seed])
        frame, law = branch.to_frame(), scl.fit_power_law(branch)
        slope = (Ising.onsager(frame.p + 1e-6) - Ising.onsager(frame.p)) / 1e-6
        deviations.append((frame.x - Ising.onsager(frame.p)) / (frame.x_se + np.abs(slope) * frame.p_se))
        lines.append(
            f"seed {seed}: T_c = {law.critical:.4f} ± {law.critical_se:.4f}, β = {law.exponent:.4f} ± "
            f"{law.exponent_se:.4f}, {(frame.status == 'ok').sum()} of {len(frame)} points ok, "
            f"{time.perf_counter() - wall:.0f} s ({time.process_time() - cpu:.0f} s of CPU)"
        )
        print("  ", lines[-1], np.round(deviations[-1], 1).tolist(), flush=True)
    z = np.concatenate(deviations)
    return Outcome(f"rms deviation from Onsager {np.sqrt(np.mean(z**2)):.2f} se", np.sum(np.abs(z) > 5), z)


CASES = [cusp, noisy_cusp, units, growing, schlogl, co_oxidation, epidemic, pitchfork, circle]
CASES += [coverage, random_drifts, stripes, ising_zero, ising]

if __name__ == "__main__":
    named = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(named))
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(named):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(named)}")
    for name in arguments.cases or named:
        began = time.process_time()
        print(f"{name}: {named[name](arguments.first_seed)} [{time.process_time() - began:.0f} s of CPU]", flush=True)
