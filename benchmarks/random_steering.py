"""Steer random simulators with default settings, and judge each run against the exact branch.

python benchmarks/random_steering.py [--first-seed N] [--count N] [--jobs N] [--cpu-limit SECONDS] [--verbose]

Seeds below 10000 are for tuning. Seeds from 50000 are kept for the final figure.
The simulators are in tests/random_simulators.py, and the judge is in tests/exact_branches.py.
"""

import argparse
import functools
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness import Outcome, covered, finish, in_parallel, share

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from exact_branches import Verdict
from random_simulators import RandomSimulator

CPU_LIMIT = 60.0


@dataclass
class Trial:
    """One run. Its simulated time is in the simulator's own unit, so that runs can be added up."""

    system: str
    traits: list[str]
    folds: int
    verdict: Verdict
    stop: str
    failed: bool
    calls: int
    simulated: float
    seconds: float

    @property
    def faulty(self):
        return self.failed or bool(self.verdict.faults)

    def __str__(self):
        return f"{self.system}: {self.verdict}; {self.stop}; {self.calls:,} calls, {self.seconds:.1f} s of CPU"


def trial(seed, cpu_limit=CPU_LIMIT):
    system, rng = RandomSimulator(seed), np.random.default_rng(0)
    p = np.array([system.start])
    system.evolve(system.initial(p, rng), p, system.time_unit, rng)  # to compile
    began, run = time.process_time(), system.continuation()
    stop, failed = finish(run, cpu_limit)
    return Trial(
        system=str(system),
        traits=list(system.traits),
        folds=len(system.exact.folds),
        verdict=system.judge(run.branch),
        stop=stop,
        failed=failed,
        calls=system.calls,
        simulated=system.simulated / system.time_unit,
        seconds=time.process_time() - began,
    )


def outcome(seed, cpu_limit=CPU_LIMIT):
    """Return the figures of one run. A run with any fault is one miss."""
    t = trial(seed, cpu_limit)
    return Outcome(str(t), t.faulty, t.verdict.point_z, t.verdict.fold_errors, t.simulated, t.calls)


def summary(trials):
    verdicts, folded = [t.verdict for t in trials], [t for t in trials if t.folds]
    point_z, fold_z = [z for v in verdicts for z in v.point_z], [z for v in verdicts for z in v.fold_z]
    errors = [error for v in verdicts for error in v.fold_errors] or [np.nan]
    points = sum(v.points for v in verdicts)
    stops = Counter(t.stop.partition("(")[0] for t in trials)
    traits = Counter(trait for t in trials for trait in t.traits)
    faulty = Counter(trait for t in trials if t.faulty for trait in t.traits)
    lines = [
        f"{sum(v.misleading for v in verdicts)} of {len(trials)} systems have a wrong ok point "
        f"({sum(bool(v.wrong_points) for v in verdicts)}), a wrong label "
        f"({sum(bool(v.wrong_labels) for v in verdicts)}) or a false special point "
        f"({sum(bool(v.false_specials) for v in verdicts)})",
        f"{sum(t.failed for t in trials)} fail by running out of CPU time or raising an exception",
        f"{share([not (t.verdict.missed_folds or t.failed) for t in folded])} of the {len(folded)} with folds find "
        f"every fold, and {share([v.reached_end for v in verdicts])} of all reach the far bound",
        f"within 1.96 se: {share(covered(point_z))} of {len(point_z)} ok points, "
        f"{share(covered(fold_z))} of {len(fold_z)} folds",
        f"error of a fold over the width of the bounds: median {np.median(errors):.2g}, largest {max(errors):.2g}",
        f"of {points} points, {sum(v.undetermined for v in verdicts) / max(points, 1):.1%} are undetermined and "
        f"{len(point_z) / max(points, 1):.1%} ok",
        "stop reasons: " + ", ".join(f"{name} {count}" for name, count in stops.most_common()),
        "faulty, by trait: " + ", ".join(f"{name} {faulty[name]}/{count}" for name, count in sorted(traits.items())),
        f"median of a run: {np.median([t.calls for t in trials]):,.0f} calls, "
        f"{np.median([t.simulated for t in trials]):,.0f} units of time, "
        f"{np.median([t.seconds for t in trials]):.1f} s of CPU; {sum(t.seconds for t in trials):.0f} s in all",
    ]
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--cpu-limit", type=float, default=CPU_LIMIT, help="seconds after which a run has failed")
    parser.add_argument("--verbose", action="store_true", help="print a line for the sound runs too")
    arguments, trials = parser.parse_args(), []
    if min(arguments.count, arguments.jobs, arguments.cpu_limit) <= 0:
        parser.error("--count, --jobs and --cpu-limit must be positive")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    for result in in_parallel(functools.partial(trial, cpu_limit=arguments.cpu_limit), seeds, arguments.jobs):
        trials.append(result)
        if result.faulty or arguments.verbose:
            print(result, flush=True)
    print(summary(trials))


if __name__ == "__main__":
    main()
