"""Two runs whose lifting or whose structure misleads a short simulation. No wrong point may be called ok.

python benchmarks/hidden_bias.py [CASE ...] [--first-seed N] [--seeds N]
"""

import argparse

import numpy as np
from harness import Outcome

import stochcont_lab as scl
from stochcont_lab.models import ActiveIsing, Ising

WRONG_ERRORS = 4


def short_tau(seed):
    """Near the critical point, a τ of 30 sweeps sees the lifting heal, and not the magnetisation relax."""
    run = scl.Continuation(Ising(128), (1.8, 0.95), (1.8, 2.24), seed=seed, workers=1)
    for _ in range(3):
        run.step()
    run.tune(tau=30, M=12, sigma=0.02, adapt=())
    frame = run.run(progress=False).to_frame()
    slope = np.abs(Ising.onsager(frame.p + 1e-6) - Ising.onsager(frame.p)) / 1e-6
    z, ok = (frame.x - Ising.onsager(frame.p)) / (frame.x_se + slope * frame.p_se), frame.status == "ok"
    text = f"{ok.sum()} of {len(frame)} points ok, within {z[ok].abs().max():.1f} se; flagged {[*frame.status[~ok]]}"
    return Outcome(text, (z[ok].abs() > WRONG_ERRORS).sum(), z[ok], simulated=run.cost.simulated, calls=run.cost.calls)


def doomed_band(seed):
    """Plain simulation keeps a band at ρ₀ = 4, and dissolves it at 4.24 within a thousand units of time."""
    run = scl.Continuation(ActiveIsing((100, 100)), (4.0, 0.695), (4.0, 4.24), ds=0.5, seed=seed, workers=1)
    first, *_, last = run.run(progress=False)
    wrong = last.status == "ok" and last.snapshot.label.endswith("band")
    text = "; ".join(f"{q.status} at {q.p:.3g}, {q.snapshot.label}" for q in run.branch)
    return Outcome(text, wrong + (first.status != "ok"), simulated=run.cost.simulated, calls=run.cost.calls)


CASES = {case.__name__: case for case in (short_tau, doomed_band)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    for name in arguments.cases or CASES:
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            print(f"{name}, seed {seed}: {CASES[name](seed)}", flush=True)
