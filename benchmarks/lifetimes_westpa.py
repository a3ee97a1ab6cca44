"""Compare the simulated time that a lifetime costs with that of WESTPA, on the epidemic of 200 at R = 2.

pip install westpa
python benchmarks/lifetimes_westpa.py [--seed N] [--repeats N]

WESTPA's own driver splits, merges and recycles the walkers, here in one process and without its files. Its bins,
walkers and τ are the best that we found by hand for a plain weighted ensemble, and the search for them is not counted.
It draws its own random numbers, so the seed does not fix its result.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from westpa.core.binning import RectilinearBinMapper
from westpa.core.segment import Segment
from westpa.core.states import InitialState, TargetState
from westpa.core.systems import WESTSystem
from westpa.core.we_driver import WEDriver

import stochcont_lab as scl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import rare_events

SIZE, R, HOME = 200, 2.0, 100
TAU, PER_BIN, INTERVALS, TRANSIENT = 0.03, 10, 2000, 800
MODEL = rare_events.epidemic(SIZE)


def westpa_fluxes(intervals, rng):
    """Return the flux into extinction in each interval, and the time that was simulated."""
    system = WESTSystem()
    system.pcoord_ndim, system.pcoord_len = 1, 2
    system.bin_mapper = RectilinearBinMapper([[*np.arange(-0.5, HOME), np.inf]])
    system.bin_target_counts = np.full(system.bin_mapper.nbins, PER_BIN)
    driver, extinct = WEDriver(system=system), TargetState("extinct", [0.0], 0)
    homes = [InitialState(k, 0, 0, pcoord=np.array([HOME])) for k in range(10 * PER_BIN)]
    driver.populate_initial(homes[:1], [1.0], system)
    fluxes, simulated = [], 0.0
    for _ in range(intervals):
        walkers = list(driver.next_iter_segments)
        counts = np.array([walker.pcoord[0, 0] for walker in walkers], dtype=int)
        for k, count in enumerate(MODEL.evolve(counts, np.full(len(counts), R), TAU, rng)):
            walkers[k].seg_id, walkers[k].status, walkers[k].pcoord[-1] = k, Segment.SEG_STATUS_COMPLETE, count
        driver.new_iteration(homes, [extinct])
        driver.assign(walkers)
        fluxes.append(sum(walker.weight for walker in driver.recycling_segments) / TAU)
        driver.construct_next()
        simulated += TAU * len(walkers)
    return np.array(fluxes), simulated


def report(name, rates, simulated):
    """Print and return the time for an error of 10%, from the scatter of independent ``rates`` about the exact one."""
    ratios = np.array(rates) * rare_events.epidemic_lifetime(SIZE, R)
    scatter = np.sqrt(np.mean((ratios - 1) ** 2))
    cost = np.mean(simulated) * (scatter / 0.1) ** 2
    print(f"{name}: {ratios.mean():.2f} of the exact rate, scatter {scatter:.0%}, {cost:.2g} for 10%", flush=True)
    return cost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=8)
    given = parser.parse_args()
    seeds = range(given.seed, given.seed + given.repeats)
    rows = [scl.Lifetimes(MODEL, R, 0, tol=0.1, seed=seed, workers=1).run(False).rows[0] for seed in seeds]
    print("by our own errors:", *(f"{row.simulated * (row.log_se / 0.1) ** 2:.2g}" for row in rows))
    ours = report("ours", [1 / row.lifetime for row in rows], [row.simulated for row in rows])
    fluxes, times = zip(*(westpa_fluxes(INTERVALS, np.random.default_rng(seed)) for seed in seeds), strict=True)
    theirs = report("WESTPA", [flux[TRANSIENT:].mean() for flux in fluxes], times)
    print(f"ours takes {ours / theirs:.2f} times the simulated time")
