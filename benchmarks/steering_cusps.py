"""The cases of steering.py that pool many runs on the cusp, dx = (p + x − x³) dt + noise dW."""

import sys
from pathlib import Path

import numpy as np
from harness import Outcome, covered, share
from numpy.polynomial import Chebyshev
from steering_runs import steer

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import microscopic
from systems import CUSP_FOLD

FOLDS = np.array([CUSP_FOLD, -CUSP_FOLD])


def passes_both_folds(result):
    return result.stop == "bound" and [s.kind for s in result.branch.specials] == ["fold"] * 2


def cusps(first, noise=0.01, p_unit=1.0, x_unit=1.0, time_unit=1.0, offset=0.0):
    """Judge 50 runs. The errors and the simulated time are in the cusp's own units."""
    functions = microscopic.cusp(noise, p_unit, x_unit, time_unit, offset)
    results = [steer(functions, -p_unit, (-p_unit, p_unit), first + n) for n in range(50)]
    whole = [result.branch for result in results if passes_both_folds(result)]
    folds = np.reshape([[(s.p, s.p_se) for s in branch.specials] for branch in whole], (-1, 2, 2)) / p_unit
    errors = np.abs(folds[..., 0] - FOLDS).ravel()

    points = [point for result in results for point in result.branch]
    rows = np.reshape([(q.p, q.p_se, q.x - offset, q.x_se) for q in points], (-1, 4))
    p, p_se, x, x_se = (rows / [p_unit, p_unit, x_unit, x_unit]).T
    good, labels = np.array([q.status == "ok" for q in points], bool), np.array([q.stability for q in points], str)
    z = ((p + x - x**3) / (p_se + np.abs(1 - 3 * x**2) * x_se))[good]
    wrong = np.sum(labels == np.where(np.abs(x) < 3**-0.5, "stable", "unstable"))
    simulated, calls = [r.simulated / time_unit for r in results], [r.calls for r in results]
    text = (
        f"{len(whole)} of 50 pass both folds, found within {max(errors, default=np.nan):.2g}, "
        f"{share(errors < 2 * folds[..., 1].ravel())} within 2 se; {share(good)} ok, {share(covered(z))} of them "
        f"within 1.96 se; {wrong} wrong labels, {share(labels == 'undetermined')} undetermined; the median run takes "
        f"{np.median(simulated):,.0f} units in {np.median(calls):,.0f} calls, and the dearest {max(calls):,} calls"
    )
    return Outcome(text, 50 - len(whole) + wrong, z, errors, sum(simulated), sum(calls))


def sliding_target(calls, seed, tau=0.3, gain=2.0):
    """Return the errors of both folds from one simulator, whose gain, interval and effect of p are known beforehand.

    The target slides along the branch without stopping, and one polynomial is fitted to the whole record. This is a
    yardstick for what so few calls can give, and no general method.
    """
    rng, evolve = np.random.default_rng(seed), microscopic.cusp()["evolve"]
    x, centre, rows, reach = -1.3, -0.9, [], 1.3
    for target in np.linspace(-reach, reach, calls):
        p = centre - gain * (x - target)
        centre += 0.2 * (p - centre)
        before, (x,) = x, evolve(np.array([x]), np.array([p]), tau, rng)
        rows.append((p, (before + x) / 2))
    p, x = np.transpose(rows)
    push = 2 * reach / (calls * tau)  # the part of p that keeps x moving
    branch = Chebyshev.fit(x, p - push, 7)
    turns = branch.deriv().roots()
    return np.abs(branch(np.sort(turns[np.argsort(np.abs(turns))[:2]].real)) - FOLDS)


def _steered(seed, **options):
    """Return the calls, the simulated time and the errors of both folds, which are infinite unless both are listed."""
    result = steer(microscopic.cusp(), -1.0, (-1, 1), seed, **options)
    folds = [s.p for s in result.branch.specials if s.kind == "fold"]
    whole = len(folds) == len(result.branch.specials) == 2
    return result.calls, result.simulated, np.abs(folds - FOLDS) if whole else np.full(2, np.inf)


def few_calls(first):
    """Give calls and errors on 20 seeds: by default, with one simulator and a budget, and by `sliding_target`.

    The misses, errors and costs that are compared between commits are those of the runs with a budget.
    """
    seeds, budgeted = range(first, first + 20), "M=1, budget=3000"
    runs = {"default": [_steered(seed) for seed in seeds]}
    try:
        runs[budgeted] = [_steered(seed, M=1, budget=3000) for seed in seeds]
    except TypeError as error:  # Older releases have no budget.
        outcome = Outcome(f"{budgeted} is refused: {error}", len(seeds))
    else:
        calls, simulated, errors = (np.array(column) for column in zip(*runs[budgeted], strict=True))
        misses = np.sum((errors.max(axis=1) > 0.004) | (calls > 3000))
        outcome = Outcome("", misses, errors=errors[np.isfinite(errors)], simulated=simulated.sum(), calls=calls.sum())
    for calls in (500, 3000):
        runs[f"sliding target ({calls})"] = [(calls, 0.0, sliding_target(calls, seed)) for seed in seeds]

    lines = [
        f"seed {seed}: "
        + "; ".join(f"{name}: {rows[i][0]:,} calls, off by {rows[i][2].max():.4f}" for name, rows in runs.items())
        for i, seed in enumerate(seeds)
    ]
    for name, rows in runs.items():
        calls, _, errors = (np.array(column) for column in zip(*rows, strict=True))
        lines.append(
            f"{name}: median {np.median(calls):,.0f} calls, at most {calls.max():,}; both folds within 0.004 on "
            f"{np.sum(errors.max(axis=1) <= 0.004)} of {len(seeds)} seeds; "
            f"rms error {np.sqrt(np.mean(errors**2)):.4f}, largest {errors.max():.4f}"
        )
    outcome.text = "\n    ".join([outcome.text, *lines])
    return outcome
