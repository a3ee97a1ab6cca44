"""Steer a simulator, count what it is asked for, and compare the branch with what is known of it."""

import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness import Outcome, covered, finish, share

import stochcont_lab as scl

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from exact_branches import ExactBranch

CPU_LIMIT = 600.0


@dataclass
class Result:
    """A run. ``seconds`` is its CPU time, and ``last_ok`` is the part of that up to its last ok point."""

    branch: scl.Branch
    stop: str
    failed: bool
    simulated: float
    calls: int
    seconds: float
    last_ok: float
    outside: float

    @property
    def good(self):
        return [point for point in self.branch if point.status == "ok"]

    def outcome(self):
        """Return the description and the cost, to which each check adds its own findings."""
        return Outcome(str(self), self.failed or not self.good, simulated=self.simulated, calls=self.calls)

    def __str__(self):
        branch = self.branch
        specials = ", ".join(f"{s.kind} {s.p:.5g} ± {s.p_se:.2g}" for s in branch.specials) or "no special point"
        end = f" at p = {branch[-1].p:.5g}, x = {np.ravel(branch[-1].x)[0]:.3g}" if len(branch) else ""
        cost = f"{self.simulated:,.0f} units in {self.calls:,} calls, " if self.calls else ""
        outside = f", {self.outside:.0%} outside the simulator" if np.isfinite(self.outside) else ""
        return (
            f"{specials}; {len(self.good)} of {len(branch)} points ok, "
            f"{sum(point.stability == 'undetermined' for point in branch)} undetermined; {self.stop}{end}; "
            f"{cost}{self.seconds:.0f} s of CPU{outside}"
        )


class CountedSimulator:
    """Counts the calls of a simulator, a batch of n replicas as n, with the time simulated and the time taken."""

    def __init__(self, functions):
        self.functions, self.calls, self.simulated, self.inside = functions, 0, 0.0, 0.0

    def _timed(self, name, *arguments):
        began = time.perf_counter()
        value = self.functions[name](*arguments)
        self.inside += time.perf_counter() - began
        return value

    def evolve(self, state, p, tau, rng):
        replicas = len(p) if self.functions.get("vectorized") else 1
        self.calls, self.simulated = self.calls + replicas, self.simulated + tau * replicas
        return self._timed("evolve", state, p, tau, rng)

    def restrict(self, state):
        return self._timed("restrict", state)

    def model(self):
        return scl.FunctionModel(**self.functions | {"evolve": self.evolve, "restrict": self.restrict})


def steer(simulator, start, bounds, seed, direction=None, until=lambda point: False, **options):
    """Run until a point meets ``until``. The simulator is a built-in model, or the arguments of a FunctionModel."""
    counted = CountedSimulator(simulator) if isinstance(simulator, dict) else None
    if counted:  # A first call compiles the kernel.
        scl.simulate(scl.FunctionModel(**simulator), start, [1 if simulator.get("integer_tau") else 1e-3], seed=0)
    wall, cpu, last_ok = time.perf_counter(), time.process_time(), 0.0

    def watch(point):
        nonlocal last_ok
        if point.status == "ok":
            last_ok = time.process_time() - cpu
        return until(point)

    model = counted.model() if counted else simulator
    run = scl.Continuation(model, start, bounds, direction=direction, seed=seed, workers=1, **options)
    stop, failed = finish(run, CPU_LIMIT, watch)
    cost = counted or getattr(run, "cost", None)  # Older releases do not count the calls of a built-in model.
    simulated, calls = (cost.simulated, cost.calls) if cost else (0.0, 0)
    outside = 1 - counted.inside / (time.perf_counter() - wall) if counted else np.nan
    return Result(run.branch, stop, failed, simulated, calls, time.process_time() - cpu, last_ok, outside)


def requirement(met, complaint):
    return Outcome("" if met else complaint, not met)


def specials_near(result, kind, truths, within):
    """Require one special point within ``within`` of each true p, and no other."""
    left, errors, complaints = list(result.branch.specials), [], []
    for truth in truths:
        nearest = min((s for s in left if s.kind == kind), key=lambda s: abs(s.p - truth), default=None)
        if nearest and abs(nearest.p - truth) <= within:
            left.remove(nearest)
            errors.append(nearest.p - truth)
        else:
            complaints.append(f"no {kind} within {within:g} of {truth:.5g}")
    unexpected = len(left) - len(complaints)  # One that is only misplaced is not counted twice.
    complaints += ["a false special point"] * unexpected
    return Outcome("; ".join(complaints), len(complaints), errors=errors)


def wrong_labels(result, unstable):
    """Count the labels that contradict ``unstable(point)``, which is None where the truth is not sharp enough."""
    judged = [(q.stability, truth) for q in result.branch if (truth := unstable(q)) is not None]
    wrong = sum(label == ("stable" if truth else "unstable") for label, truth in judged)
    return Outcome(f"{wrong} wrong labels", wrong)


def between(low, high, margin=0.0):
    return lambda q: None if min(abs(q.x - low), abs(q.x - high)) < margin else low < q.x < high


def labelled_unstable(result, low, high):
    """Require that at most 15% of the points with x between ``low`` and ``high`` lack the label unstable."""
    flags = [point.stability == "unstable" for point in result.branch if low < point.x < high]
    text = f"{sum(flags)} of {len(flags)} points from x = {low:g} to {high:g} labelled unstable"
    return Outcome(text, not flags or np.mean(flags) < 0.85)


def passes_both_turns(result, low, high):
    """Require points on the middle branch, from x = ``low`` to ``high``, and an end at a bound beyond it."""
    middle = [point.p for point in result.branch if low < point.x < high]
    passed = len(middle) > 1 and middle[-1] < middle[0] and result.stop == "bound" and result.branch[-1].x > high
    return Outcome("passes both turns" if passed else "does not pass both turns", not passed)


def against(result, curve, bounds, within=None):
    """Compare with the branch of the infinite system, along which x rises. Its folds count if ``within`` is given."""
    exact = ExactBranch.from_curve(*curve, bounds)
    verdict, folds = exact.judge(result.branch), [p for p, _ in exact.folds]
    wrong_points, labels = len(verdict.wrong_points), len(verdict.wrong_labels)
    text = (
        f"exact folds {np.round(folds, 4)}; {share(covered(verdict.point_z))} within 1.96 se, and all within "
        f"{np.abs(verdict.point_z).max(initial=0):.1f}; {wrong_points} wrong ok points, {labels} wrong labels"
    )
    outcome = result.outcome() + Outcome(text, wrong_points + labels, verdict.point_z)
    return outcome + specials_near(result, "fold", folds, within) if within else outcome
