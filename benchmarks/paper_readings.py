"""Try each reading of structure lifting that the text of Willers et al. allows, on their two Ising runs.

python benchmarks/paper_readings.py [READING ...] [--seeds N] [--first-seed N]

The ordered branch gives T′c by first-order lifting, which the paper puts at 2.296. On m = 0 it gives the largest |m|
under second-order lifting, which holds that branch in the paper. The lattices are smaller than the paper's, with more
replicas in their place, as its text allows.
"""

import argparse
import contextlib
import dataclasses
from unittest import mock

import numpy as np

import stochcont_lab as scl
from stochcont_lab._methods.work import Work
from stochcont_lab._sampling.sampler import Outcome
from stochcont_lab.models import Ising

T_C = Ising.critical_temperature


class OneParent(Ising):
    """The whole cloud is lifted from the final states of its middle value, which lay nearest to the root."""

    def __post_init__(self):
        super().__post_init__()
        object.__setattr__(self, "block", 10**6)

    def relift(self, history, x, p, rng):
        return super().relift([np.repeat(past[[len(past) // 2]], len(past), 0) for past in history], x, p, rng)


class AtInterfaces(Ising):
    """Flips fall on spins that have an opposed neighbour, for as long as there are any."""

    def relift(self, history, x, p, rng):
        lattices = self.spins(history[0])
        for spins, m in zip(lattices, x, strict=True):
            while gain := round((m - spins.mean()) * spins.size / 2):
                old = -np.sign(gain)
                beside = sum(np.roll(spins, step, axis) != old for step in (1, -1) for axis in (0, 1))
                sites = np.flatnonzero((spins == old) & ((beside > 0) | (not beside.any())))
                spins.flat[rng.choice(sites, min(abs(gain), len(sites)), replace=False)] = -old
        return np.concatenate([self.adopt(spins) for spins in lattices])


def one_after_another(work, activity, y, times, newest=None, lift=Work.lift):
    """Lift each value of a cloud from the final states of the value before it, as a plain loop over them would."""
    parts = []
    for rows in np.array_split(y, max(1, len(y) // work.knobs.M)):
        parts.append(outcome := (yield from lift(work, activity, rows, times)))
        work.history = (outcome.states, *work.history)[: work.settings.lifting]
    return Outcome(np.concatenate([part.x for part in parts], axis=1), np.concatenate([part.states for part in parts]))


@dataclasses.dataclass(frozen=True)
class Reading:
    model: type = Ising
    scale: tuple[float, float] = (1.0, 1.0)
    chained: bool = False

    def follow(self, size, until, **settings):
        run = scl.Continuation(self.model(size), method="paper", scale=self.scale, workers=1, **settings)
        with mock.patch.object(Work, "lift", one_after_another) if self.chained else contextlib.nullcontext():
            next((point for point in run if abs(point.x) < until), None)
        return run.to_frame()

    def critical_temperature(self, seed):
        frame = self.follow(
            100 if self.chained else 256,
            0.25,
            start=(1.4, 0.99),
            bounds=(1.4, 2.6),
            lifting=1,
            adapt=(),
            tau=lambda T: 1 + 69 * np.clip((T - 1.4) / (T_C - 1.4), 0, 1),
            M=64 if self.chained else 1,
            sigma=0.05,
            n_fit=100,
            ds=0.1,
            max_points=80,
            seed=seed,
        )
        steep = frame.query("abs(x) < 0.6")
        return np.polyfit(steep.x**2, steep.p, 1)[1] if len(steep) > 1 else np.nan

    def largest_m(self, seed):
        settings = {"ds": 0.4, "sigma": 0.2, "n_fit": 10, "tol": 0.04, "M": 1, "M_min": 1, "M_max": 6, "tau_max": 500}
        frame = self.follow(200, -1, start=(3.4, 0), bounds=(1.4, 3.4), lifting=2, max_points=12, seed=seed, **settings)
        return frame.x.abs().max()


READINGS = {
    "as built": Reading(),
    "T over Tc": Reading(scale=(T_C, 1.0)),
    "short steps in m": Reading(scale=(1.0, 0.25)),
    "one parent": Reading(OneParent),
    "one after another": Reading(chained=True),
    "at interfaces": Reading(AtInterfaces),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("readings", nargs="*", metavar="READING", help=", ".join(READINGS))
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.readings) - set(READINGS):
        parser.error(f"unknown readings {sorted(unknown)}; choose from {', '.join(READINGS)}")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name in arguments.readings or READINGS:
        ends, drifts = (
            [f(seed) for seed in seeds] for f in (READINGS[name].critical_temperature, READINGS[name].largest_m)
        )
        print(f"{name}: T′c = {np.round(ends, 3)}; the largest |m| on m = 0 is {np.round(drifts, 3)}", flush=True)
