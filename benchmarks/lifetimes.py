"""Measure the accuracy and the cost of lifetimes: the table in docs/accuracy.md.

python benchmarks/lifetimes.py [CASE ...] [--seed N] [--runs N] [--jobs N]
"""

import argparse
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from harness import in_parallel

import stochcont_lab as scl
from stochcont_lab.models import ZGB, Ising, Network

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import rare_events

MAGNET = Ising(32, parameter="field", temperature=1 / 0.65)


def measured(model, p, seed, **options):
    return scl.Lifetimes(model, p, seed=seed, workers=1, **options).run(progress=False).rows[0]


def said(row, exact, exact_se=0.0):
    z = np.log(row.lifetime / exact) / np.hypot(row.log_se, exact_se)
    return (
        f"p = {row.p:.4g}: {row.lifetime:.3g} ± {row.log_se:.0%} against {exact:.3g} ± {exact_se:.0%}, off by {z:+.1f} "
        f"errors; {row.status}, {row.method}, {row.simulated:.2g} simulated"
    )


def epidemic(given):
    for r in (1.5, 1.75, 2.0):
        print(said(measured(rare_events.epidemic(200), r, given.seed, until=0), rare_events.epidemic_lifetime(200, r)))


def cost(given):
    """The simulated time for an error of 10%, with the pilot; and how it and the memory grow with the barrier."""
    rows = [measured(rare_events.epidemic(200), 2, given.seed + k, until=0, tol=0.1) for k in range(5)]
    print("for 10%:", *(f"{row.simulated * (row.log_se / 0.1) ** 2:.2g}" for row in rows))
    for size in (50, 500):
        print(
            said(measured(rare_events.epidemic(size), 2, given.seed, until=0), rare_events.epidemic_lifetime(size, 2))
        )
    for tol in (0.06, 0.02):
        tracemalloc.start()
        row = measured(rare_events.epidemic(60), 2, given.seed, until=0, tol=tol)
        print(f"{row.simulated:.2g} simulated in at most {tracemalloc.get_traced_memory()[1] / 2**20:.1f} MiB")
        tracemalloc.stop()


def one_random(seed):
    make = rare_events.random_gene if seed % 2 else rare_events.random_birth_death
    model, arguments, exact = make(np.random.default_rng(seed))
    row = measured(model, 1, seed, **arguments)
    return row.status == "ok", np.log(row.lifetime / exact) / row.log_se, np.log10(exact)


def random(given):
    ok, z, decades = np.transpose(list(in_parallel(one_random, range(given.seed, given.seed + given.runs), given.jobs)))
    z = z[ok > 0]
    print(
        f"{ok.sum():.0f} of {len(ok)} ok, with lifetimes from 10^{decades.min():.1f} to 10^{decades.max():.1f}: "
        f"{np.mean(np.abs(z) < 1.96):.0%} within 1.96 errors, the worst {np.abs(z).max():.1f}, the mean {z.mean():+.2f}"
    )


def schlogl(given):
    model = Network.from_antimony(rare_events.SCHLOGL, "k", size=1)
    lifetimes = scl.Diagram(model, 40, (20, 300), seed=given.seed, workers=1).run(False).lifetimes().run(False)
    table, law = lifetimes.landscape(200), rare_events.stationary_law(*rare_events.schlogl_rates(200))
    z = (table.potential + np.log(np.interp(table.x, np.arange(len(law)), law))) / table.potential_se
    print(f"{lifetimes}, against 197.04; the landscape's {len(z)} values are within {np.abs(z).max():.1f} errors")


def plainly(model, p, first, has_left, tau, seed, count):
    """Return the mean time to leave, and its relative error, from plain runs that are each watched to their end."""
    rng, times, now = np.random.default_rng(seed), [], 0
    states = first(np.full(count, p), rng)
    while len(states):
        states, now = model.evolve(states, np.full(len(states), p), tau, rng), now + tau
        left = has_left(model.restrict(states))
        times, states = times + [now] * left.sum(), states[~left]
    return np.mean(times), np.std(times, ddof=1) / np.mean(times) / np.sqrt(count)


def magnet(given):
    """The fields are 0.1 and 0.05 in units of kT, and are against the spins."""
    strong, weak = (partial(measured, MAGNET, -h / 0.65, given.seed, until=0) for h in (0.1, 0.05))
    print(
        said(strong(), *plainly(MAGNET, -0.1 / 0.65, MAGNET.create, lambda m: m <= 0, 50, given.seed, 256)), flush=True
    )
    print(weak())


def catalyst(given):
    model = ZGB(32)
    plain = plainly(model, 0.528, model.create, lambda x: x >= 0.9, 10, given.seed, 100)
    print(said(measured(model, 0.528, given.seed, until=0.9), *plain))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (epidemic, cost, random, schlogl, magnet, catalyst)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(cases), help=", ".join(cases))
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=100, help="of the random systems")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.cases:
        print(name, flush=True)
        cases[name](arguments)
