"""Measure whole diagrams, with default settings, against the known ones.

python benchmarks/whole_diagrams.py [CASE ...] [--first-seed N] [--seeds N]
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import stochcont_lab as scl

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import diagrams

# For each system, how many runs it takes and the ends (p, |x|) that they must reach, if any.
SMALL = {
    "subcritical": (3, [(0.3, 0), (0.3, 1.114), (0.3, 1.114)]),
    "transcritical": (4, [(-1, 0), (-1, 1), (1, 0), (1, 1)]),
    "loop": (1, []),
    "two_pitchforks": (7, [(1, 0), (1, 1), (1, 1), *[(1, 1.225)] * 4]),
    "isola": (2, [(1, 0)]),
}


def small(name, seed, workers=None):
    arguments, expected = getattr(diagrams, name)()
    diagram, (count, ends) = scl.Diagram(**arguments, seed=seed, workers=workers).run(progress=False), SMALL[name]
    lasts = [branch[-1] for branch in diagram.branches.values() if branch.stop_reason == "bound"]
    reached = sorted((point.p, np.linalg.norm(point.x).round(1)) for point in lasts)
    whole = len(diagram.runs) == count and reached == [(p, round(x, 1)) for p, x in ends] and not diagram.notes
    wrong = diagrams.mismatches(diagram, expected)
    off = max((min(abs(p - q) for _, q, _ in expected) for p in diagram.special_points.p), default=np.inf)
    return whole and not wrong, off, f"{len(diagram.runs)} branches; {wrong or ''} {diagram.notes or ''}"


def stripes_points(n, highest=0.12, critical=10, cells=96):
    """Return where the even stripes with ``n`` waves change their stability, by Newton's method on all cosines."""
    k = np.arange(cells // 2)
    waves = np.cos(2 * np.pi * np.outer(np.arange(cells), k) / cells)
    project, damping = np.linalg.pinv(waves), (1 - (k / critical) ** 2) ** 2

    def rates(p):
        a = (k == n) * np.sqrt(4 / 3 * (p - damping[n]))
        for _ in range(8):
            field = waves @ a
            jacobian = np.diag(p - damping) - project @ (3 * field[:, None] ** 2 * waves)
            a = a - np.linalg.lstsq(jacobian, (p - damping) * a - project @ field**3)[0]
        return np.sort(np.linalg.eigvals(jacobian).real)[::-1]

    ends = damping[n] + 1e-4, highest
    return [brentq(lambda p, j=j: rates(p)[j], *ends) for j in range(4) if rates(ends[0])[j] * rates(ends[1])[j] < 0]


def eckhaus(name, seed):
    diagram = scl.Diagram(**diagrams.eckhaus(), seed=seed, workers=1).run(progress=False)
    true = [0, 0.0361, 0.0441, *(p for n in (9, 10, 11) for p in 2 * stripes_points(n))]
    found, true = np.sort(diagram.special_points.p), np.sort(true)
    off = np.abs(found - true).max() if len(found) == len(true) else np.inf
    return off < 0.002 and not diagram.notes, off, f"{diagram!r}; the truth is {true.round(6)}"


if __name__ == "__main__":
    cases = dict.fromkeys(SMALL, small) | {"eckhaus": eckhaus}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(cases)}")
    for name in arguments.cases or cases:
        results = []
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            began = time.process_time()
            right, off, remarks = cases[name](name, seed)
            results.append((right, off, time.process_time() - began))
            if not right or name == "eckhaus":
                print(f"  {name}, seed {seed}: {remarks}", flush=True)
        right, off, seconds = np.transpose(results)
        print(
            f"{name}: {right.sum():.0f} of {len(right)} right; special points off by at most {off.max():.2g}; "
            f"{np.median(seconds):.0f} s of CPU, at most {seconds.max():.0f}",
            flush=True,
        )
