"""Ordinary simulators with a lifting that are hard to follow, each judged against the exact branch of its drift.

python benchmarks/hard_cases.py [CASE ...] [--first-seed N] [--seeds N] [--jobs N]
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numba
import numpy as np
from drift_branches import DriftBranch
from harness import Outcome, attempt, finish, in_parallel

import stochcont_lab as scl

CPU_LIMIT = 60
POSITIVE = {"limits": (0, np.inf)}


@numba.njit
def _heun(drift, states, p, tau, dt, noise, demographic, floor, rng):
    """Integrate each row. ``demographic`` noise grows as the square root of the state."""
    steps, size = int(np.ceil(tau / dt)), states.shape[1]
    h, trial, kick = tau / steps, np.empty(size), np.empty(size)
    for n in range(len(states)):
        x = states[n]
        for _ in range(steps):
            first = drift(x, p[n])
            for i in range(size):
                kick[i] = noise[i] * np.sqrt(h * (max(x[i], 0.0) if demographic else 1.0)) * rng.standard_normal()
                trial[i] = x[i] + h * first[i]
            second = drift(trial, p[n])
            for i in range(size):
                x[i] = max(x[i] + h / 2 * (first[i] + second[i]) + kick[i], floor)
    return states


@dataclass
class Case:
    """dx = drift(x, p) dt + noise dW, where ``drift`` returns a tuple.

    Attributes
    ----------
    extent
        The range of each component of x along the branch.
    hidden, reduced
        The values that a lifting gives to further variables, and the drift of x alone once they have relaxed.
    read
        Turns the state's x into the reading.
    """

    drift: Callable
    noise: float | list[float]
    dt: float
    start: tuple
    bounds: tuple[float, float]
    extent: float | list[float]
    demographic: bool = False
    hidden: tuple[float, ...] = ()
    reduced: Callable | None = None
    read: Callable = lambda x: x
    model_options: dict = field(default_factory=dict)
    run_options: dict = field(default_factory=dict)
    judge_options: dict = field(default_factory=dict)

    @cached_property
    def compiled(self):
        return numba.njit(self.drift)

    @property
    def direction(self):
        return self.run_options.get("direction", -1 if self.start[0] == self.bounds[1] else 1)

    @cached_property
    def exact(self):
        least = -0.01 if self.demographic else -np.inf
        return DriftBranch(
            self.reduced or self.compiled, self.start, self.bounds, self.extent, self.direction, 0, least
        )

    def model(self):
        shape, size = np.shape(self.start[1]), np.size(self.start[1])
        noise = np.broadcast_to(self.noise, size + len(self.hidden)).astype(float)
        floor = 0.0 if self.model_options.get("limits") == (0, np.inf) else -np.inf

        def lift(x, p, rng):
            return np.column_stack([x, np.tile(self.hidden, (len(x), 1))]).astype(float)

        def evolve(states, p, tau, rng):
            return _heun(self.compiled, states, p, tau, self.dt, noise, self.demographic, floor, rng)

        def restrict(states):
            return self.read(states[:, :size]).reshape(-1, *shape)

        return scl.FunctionModel(lift, evolve, restrict, vectorized=True, **self.model_options)

    def __call__(self, seed):
        run = scl.Continuation(self.model(), self.start, self.bounds, seed=seed, workers=1, **self.run_options)
        with np.errstate(all="ignore"):
            stop, failed = finish(run, CPU_LIMIT)
            outcome = self.exact.judge(run.branch, **self.judge_options) + Outcome(stop * failed, failed)
        return replace(outcome, simulated=run.cost.simulated, calls=run.cost.calls)


@numba.njit
def _firing(v):
    return 5 / (1 + np.exp(0.56 * (6 - v)))


def _cortical_column(x, p):
    """Jansen and Rit's model, in seconds and mV."""
    excited = 325 * (p + 108 * _firing(135 * x[0])) - 200 * x[4] - 1e4 * x[1]
    inhibited = 1100 * 33.75 * _firing(33.75 * x[0]) - 100 * x[5] - 2500 * x[2]
    return x[3], x[4], x[5], 325 * _firing(x[1] - x[2]) - 200 * x[3] - 1e4 * x[0], excited, inhibited


def _morris_lecar(x, p):
    calcium, target = (1 + np.tanh((x[0] + 1.2) / 18)) / 2, (1 + np.tanh((x[0] - 12) / 17.4)) / 2
    current = p - 2 * (x[0] + 60) - 4 * calcium * (x[0] - 120) - 8 * x[1] * (x[0] + 84)
    return current / 20, 0.067 * (target - x[1]) * np.cosh((x[0] - 12) / 34.8)


def _predator_and_prey(x, p):
    eaten = x[0] * x[1] / (1 + x[0])
    return x[0] * (1 - x[0] / p) - eaten, 1.5 * eaten - 0.5 * x[1]


def _fast_rotation(x, p):
    growth, turning = 0.1 * (p - x[0] ** 2 - x[1] ** 2), 10 * (1 + 0.1 * p)
    return growth * x[0] - turning * x[1], growth * x[1] + turning * x[0]


def _cusp(x, p):
    return (p + x[0] - x[0] ** 3,)


def _phase(x, p):
    return (p - np.sin(x[0]),)


ANYWHERE = {"other_branches": True}
CASES = {
    "jansen_rit": Case(
        _cortical_column,
        [0, 0, 0, 0, 20, 0],
        0.001,
        (400, [0.13, 30, 22, 0, 0, 0]),
        (50, 400),
        [0.1, 20, 20, 10, 100, 100],
    ),
    "stiff_neuron": Case(
        lambda x, p: (x[0] - x[0] ** 3 / 3 - x[1] + p, 0.01 * (x[0] + 0.7 - 0.8 * x[1])),
        [0.005, 0.0005],
        0.2,
        (0, [-1.2, -0.6]),
        (0, 2),
        [2.5, 3],
    ),
    "morris_lecar": Case(_morris_lecar, [0.05, 0.0005], 0.4, (-20, [-70, 0.0]), (-20, 150), [80, 0.5]),
    "fast_rotation": Case(_fast_rotation, 0.001, 0.004, (-1, [0, 0]), (-1, 1), 1, judge_options={"distance": 0.02}),
    "predator_dies_out": Case(
        _predator_and_prey,
        0.005,
        0.1,
        (3, [0.5, 1.25]),
        (0.2, 3),
        1.3,
        demographic=True,
        model_options=POSITIVE,
        judge_options=ANYWHERE,
    ),
    "predator_invades": Case(
        _predator_and_prey,
        0.005,
        0.1,
        (0.3, [0.3, 0.0]),
        (0.3, 0.8),
        1,
        demographic=True,
        model_options=POSITIVE,
    ),
    "thin_ellipse": Case(
        lambda x, p: (1 - p**2 - 25 * (x[0] - p) ** 2,),
        0.005,
        0.01,
        (0, 0.2),
        (-2, 2),
        2,
        judge_options={"stop": "closed loop"},
    ),
    "subcritical": Case(lambda x, p: (p * x[0] + x[0] ** 3,), 0.005, 0.05, (-2, 0.0), (-2, 2), 1.4),
    "pitchfork_sideways": Case(
        lambda x, p: (p * x[0] - x[0] ** 3,),
        0.0005,
        0.1,
        (0.5, 0.7),
        (-0.5, 0.5),
        1.4,
        judge_options={"specials": [("branch", 0)]},
    ),
    "rounded_crossing": Case(
        lambda x, p: (x[0] * (p - x[0]),),
        0.002,
        0.2,
        (-0.1, 0.0),
        (-0.1, 0.1),
        1,
        run_options={"scale": (0.8, 1)},
        judge_options={"distance": 0.05},
    ),
    "large_offset": Case(lambda x, p: (p + x[0] - 1000 - (x[0] - 1000) ** 3,), 0.002, 0.05, (-1, 998.7), (-1, 1), 2.6),
    "guess_of_zero": Case(lambda x, p: (1e-6 * p - x[0],), 1e-8, 0.2, (0, 0.0), (0, 5), 5e-6),
    "kicked_by_lifting": Case(
        lambda x, p: (p + x[1] - x[0] ** 3, 10 * (x[0] - x[1])),
        [0.01, 0],
        0.05,
        (-1, -1.3),
        (-1, 1),
        2.6,
        hidden=(0,),
        reduced=_cusp,
    ),
    "noisy_and_hidden": Case(
        lambda x, p: (p + x[0] - x[0] ** 3, -x[1]), 0.02, 0.05, (-1, -1.3), (-1, 1), 2.6, hidden=(0,), reduced=_cusp
    ),
    "angle": Case(
        _phase,
        0.01,
        0.05,
        (-0.5, -0.5),
        (-0.5, 1.5),
        3,
        read=lambda x: np.angle(np.exp(1j * x)),
        judge_options=ANYWHERE | {"stop": None},
    ),
    "angle_with_limits": Case(
        _phase,
        0.01,
        0.05,
        (0.8, 0.9),
        (-0.8, 0.8),
        3,
        read=lambda x: x % (2 * np.pi),
        model_options={"limits": (0, 2 * np.pi)},
        judge_options=ANYWHERE | {"stop": None},
    ),
}


def measure(task):
    name, seed = task
    return attempt(CASES[name], seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    tasks = [(name, arguments.first_seed + n) for name in arguments.cases or CASES for n in range(arguments.seeds)]
    for (name, seed), outcome in zip(tasks, in_parallel(measure, tasks, arguments.jobs), strict=True):
        print(f"{name}, seed {seed}, {outcome.misses} missed: {outcome}; {outcome.simulated:.3g} simulated", flush=True)


if __name__ == "__main__":
    main()
