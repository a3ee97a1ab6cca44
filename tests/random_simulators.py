"""Random simulators with no lifting, and their exact branches.

In its own units a simulator has the parameter q, from −1 to 1, and the equations

    dz = [r B(z) (c + w u − g(z)) + k (h − z) + n] dt + s dW
    dh = (z − h) dt / T_h       a hidden variable
    du = (q − u) dt / T_u       a lag in the effect of the parameter
    dn = (−n dt + s' dW') / T_n     coloured noise

so that its steady states are c + w q = g(z). The curve g is a polynomial, or a line less a sigmoid. B is 1 where the
parameter is added to the drift, and exp(e tanh z) where it multiplies a function of the state. The reading is z + d q,
or a Poisson count with that rate over the last call, and may have Gaussian noise added.

Seeds below 10000 are for tuning. Seeds from 50000 are kept for the final figure.

    system = RandomSimulator(7)
    run = system.run()
    print(system, system.judge(run.branch), system.exact.folds)
"""

from typing import NamedTuple

import numba
import numpy as np
from exact_branches import ExactBranch, turns

import stochcont_lab as scl

MAX_POINTS = 200
TIME_STEP = 0.02
TABULATED = 1.5  # The exact branch is known for |q| up to this, since a point may lie a little beyond a bound.
COUNTING_TIME = 0.3  # The noise of a counted reading is stated for a call of this length.

Z, HIDDEN, LAGGED, COLOURED, READING = range(5)


class Shape(NamedTuple):
    """The curve g. It has two folds if ``depth`` is positive, and none otherwise."""

    sigmoidal: bool
    depth: float
    skew: float
    steepening: float


class Dynamics(NamedTuple):
    """The coefficients of the equations. A time of zero means that the variable is absent."""

    rate: float
    leverage: float
    centre: float
    half_width: float
    coupling: float
    hidden_time: float
    lag_time: float
    white_noise: float
    coloured_noise: float
    noise_time: float


class Reading(NamedTuple):
    """How z is read. If ``counts`` is not zero, events occur at the rate ``counts · (z + direct · q − floor)``."""

    direct: float
    added_noise: float
    counts: float
    floor: float


@numba.njit(cache=True)
def _curve(z, shape):
    a, b, c = shape.depth, shape.skew, shape.steepening
    if shape.sigmoidal:  # A power of the logistic function, scaled so that its greatest slope is 1, at z = 0.
        power = np.exp(b)
        return z - (1 + a) * (1 + np.exp(-4 * z - b)) ** -power / (4 * (power / (1 + power)) ** (1 + power))
    # The integral of (3z² − a)(1 + bz + cz²).
    return z * (-a + z * (-a * b / 2 + z * (1 - a * c / 3 + z * (0.75 * b + z * 0.6 * c))))


@numba.njit(cache=True)
def _leverage(z, leverage):
    return np.exp(leverage * np.tanh(z))


@numba.njit(cache=True)
def _drift(z, hidden, lagged, q, shape, d):
    push = d.rate * (d.centre + d.half_width * (lagged if d.lag_time else q) - _curve(z, shape))
    if d.leverage:
        push *= _leverage(z, d.leverage)
    return (
        push + d.coupling * (hidden - z),
        (z - hidden) / d.hidden_time if d.hidden_time else 0.0,
        (q - lagged) / d.lag_time if d.lag_time else 0.0,
    )


@numba.njit(cache=True)
def _advance(states, qs, tau, shape, dynamics, reading, rng):
    """Advance each row by Heun's method, and store its new reading."""
    shape, dynamics, reading = Shape(*shape), Dynamics(*dynamics), Reading(*reading)
    steps = max(1, int(np.ceil(tau / TIME_STEP)))
    dt = tau / steps
    memory = np.exp(-dt / dynamics.noise_time) if dynamics.noise_time else 0.0
    renewal = dynamics.coloured_noise * np.sqrt((1 - memory**2) / (2 * dynamics.noise_time)) if memory else 0.0
    for i in range(len(states)):
        z, hidden, lagged, coloured = states[i, Z], states[i, HIDDEN], states[i, LAGGED], states[i, COLOURED]
        q, mean = min(max(qs[i], -3.0), 3.0), 0.0  # Far outside the bounds the time step would be too long.
        for _ in range(steps):
            kick = dynamics.white_noise * np.sqrt(dt) * rng.standard_normal() + coloured * dt
            if memory:
                coloured = memory * coloured + renewal * rng.standard_normal()
            a = _drift(z, hidden, lagged, q, shape, dynamics)
            b = _drift(z + dt * a[0] + kick, hidden + dt * a[1], lagged + dt * a[2], q, shape, dynamics)
            change = dt / 2 * (a[0] + b[0]) + kick
            mean += (z + change / 2) / steps
            z, hidden, lagged = z + change, hidden + dt / 2 * (a[1] + b[1]), lagged + dt / 2 * (a[2] + b[2])
        shown = z + reading.direct * q
        if reading.counts and tau > 0:
            exposure = reading.counts * tau
            shown = reading.floor + rng.poisson(exposure * max(mean + reading.direct * q - reading.floor, 0)) / exposure
        states[i, Z], states[i, HIDDEN], states[i, LAGGED], states[i, COLOURED] = z, hidden, lagged, coloured
        states[i, READING] = shown + reading.added_noise * rng.standard_normal()
    return states


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _sign(rng):
    return float(rng.choice([-1, 1]))


def _draw_shape(rng, kind):
    if rng.random() < 0.5:
        depths = {"S-curve": (0.6, 2.0), "narrow": (0.08, 0.2), "monotone": (-0.7, -0.15)}
        return Shape(True, rng.uniform(*depths[kind]), rng.uniform(-0.9, 1.1), 0.0)
    depths = {"S-curve": (0.5, 1.3), "narrow": (0.16, 0.35), "monotone": (-1.2, -0.15)}
    steepening = rng.uniform(0, 0.3)
    return Shape(False, rng.uniform(*depths[kind]), rng.uniform(-1.4, 1.4) * steepening**0.5, steepening)


def _draw_range(rng, kind, z, g):
    """Return the values of g at the bounds, which leave room for feedback beyond the folds."""
    if kind != "S-curve":
        return np.interp(rng.uniform(1.1, 1.5, 2) * [-1, 1], z, g)
    high, low = g[turns(g)]
    return np.array([low, high]) + (high - low) * rng.uniform(0.4, 1.2, 2) * [-1, 1]


def _draw_dynamics(rng, z, g, low, high):
    """Draw the coefficients for the stretch ``z`` of the curve, on which the median rate of relaxation becomes 1."""
    leverage = _sign(rng) * rng.uniform(0.3, 0.8) * (rng.random() < 0.4)
    hidden_time = _log_uniform(rng, 0.1, 3) * (rng.random() < 0.45)
    coupling = rng.uniform(0.3, 1.5) if hidden_time else 0.0
    if hidden_time and rng.random() < 0.4:  # Negative feedback, too weak to make a Hopf point.
        coupling = -min(coupling, 0.5 / hidden_time)
    noise, noise_time = np.ptp(z) * _log_uniform(rng, 0.0008, 0.005), _log_uniform(rng, 0.1, 2) * (rng.random() < 0.3)
    return Dynamics(
        rate=float(1 / np.median(np.abs(_leverage(z, leverage) * np.gradient(g, z)))),
        leverage=leverage,
        centre=float(low + high) / 2,
        half_width=_sign(rng) * float(high - low) / 2,
        coupling=coupling,
        hidden_time=hidden_time,
        lag_time=_log_uniform(rng, 0.1, 1) * (rng.random() < 0.3),
        white_noise=float(noise * (0.3 if noise_time else 1)),
        coloured_noise=float(noise * (noise_time > 0)),
        noise_time=noise_time,
    )


def _draw_reading(rng, z, q):
    """Draw a reading that rises all along the branch. Its noise is at most what 0.1 is on the cusp."""
    inside, direct = np.abs(q) <= 1, 0.0
    if rng.random() < 0.2:
        sign = _sign(rng)
        opposing = max(np.max(-sign * np.gradient(q, z)), 1e-9)
        direct = sign * float(min(rng.uniform(0.2, 0.6) / opposing, rng.uniform(0.05, 0.25) * np.ptp(z[inside])))
    shown = (z + direct * q)[inside]
    added, counted = rng.random(2) < (0.35, 0.25)
    added_noise, counting_noise = (
        np.ptp(shown) * _log_uniform(rng, 0.002, 0.038) / np.sqrt(1 + (added and counted)) for _ in range(2)
    )
    floor = shown.min() - rng.uniform(0.1, 0.6) * np.ptp(shown)
    counts = (shown.mean() - floor) / (COUNTING_TIME * counting_noise**2)
    return Reading(direct, float(added_noise * added), float(counts * counted), float(floor))


def _growth_rates(z, slope, d):
    """Return the greatest real part of the eigenvalues of the whole system at each steady state."""
    jacobian = np.zeros((len(z), 2, 2))
    jacobian[:, 0, 0] = -d.rate * _leverage(z, d.leverage) * slope - d.coupling
    if d.hidden_time:
        jacobian[:, 0, 1], jacobian[:, 1] = d.coupling, np.array([1, -1]) / d.hidden_time
    rates = np.linalg.eigvals(jacobian).real.max(axis=1) if d.hidden_time else jacobian[:, 0, 0]
    # The lag and the coloured noise drive z and are not driven by it, so each only adds the eigenvalue −1/T.
    return np.maximum(rates, max((-1 / time for time in (d.lag_time, d.noise_time) if time), default=-np.inf))


class RandomSimulator:
    """The simulator that ``seed`` draws.

    Attributes
    ----------
    start, end, bounds
        Where a run begins and where it should finish, which are the two bounds.
    exact
        The `ExactBranch`, with its growth rates per unit of the user's time.
    calls, simulated
        What `evolve` has been asked for since the last `continuation`. A batch of n replicas counts n times.
    """

    def __init__(self, seed):
        self.seed, self.calls, self.simulated, rng = seed, 0, 0.0, np.random.default_rng([seed, 1])
        self.kind = str(rng.choice(["S-curve", "narrow", "monotone"], p=[0.8, 0.07, 0.13]))
        self.shape = _draw_shape(rng, self.kind)
        z = np.linspace(-8, 8, 80001)
        g = _curve(z, self.shape)
        low, high = _draw_range(rng, self.kind, z, g)
        inside = (low <= g) & (g <= high)
        self.dynamics = _draw_dynamics(rng, z[inside], g[inside], low, high)
        q = (g - self.dynamics.centre) / self.dynamics.half_width
        z, g, q, inside = (values[np.abs(q) <= TABULATED] for values in (z, g, q, inside))
        self.reading = _draw_reading(rng, z, q)
        self._draw_units(rng)

        p, x = self._to_p(q), self._to_x(z + self.reading.direct * q)
        rates, order = _growth_rates(z, np.gradient(g, z), self.dynamics) / self.time_unit, np.argsort(x)
        self.exact = ExactBranch(p[order], x[order], rates[order], (2 * self.p_unit, float(np.ptp(x[inside]))))

        first = np.flatnonzero(inside)[rng.choice([0, -1])]
        self._first_z = z[first] + rng.normal(0, 0.02) * np.ptp(z[inside])
        self.start, self.end = (float(self._to_p(side * np.sign(q[first]))) for side in (1, -1))
        self.bounds = min(self.start, self.end), max(self.start, self.end)

    def _draw_units(self, rng):
        self.p_unit, self.x_unit = _log_uniform(rng, 1e-3, 1e3), _sign(rng) * _log_uniform(rng, 1e-3, 1e3)
        self.time_unit = _log_uniform(rng, 0.03, 100)
        self.p_offset, self.x_offset = rng.normal(0, 10, 2) * (rng.random(2) < 0.6) * [self.p_unit, self.x_unit]
        if self.reading.counts:  # A count is positive, and zero when there is no event.
            self.x_unit = abs(self.x_unit)
            self.x_offset = -self.reading.floor * self.x_unit

    def _to_p(self, q):
        return self.p_offset + self.p_unit * q

    def _to_x(self, shown):
        return self.x_offset + self.x_unit * shown

    def initial(self, p, rng):
        q, states = (p - self.p_offset) / self.p_unit, np.zeros((len(p), 5))
        states[:, [Z, HIDDEN]], states[:, LAGGED] = self._first_z, q
        states[:, READING] = self._first_z + self.reading.direct * q + rng.normal(0, self.reading.added_noise, len(p))
        return states

    def evolve(self, states, p, tau, rng):
        self.calls, self.simulated = self.calls + len(p), self.simulated + tau * len(p)
        coefficients = tuple(self.shape), tuple(self.dynamics), tuple(self.reading)  # Numba is slow to take named ones.
        return _advance(states, (p - self.p_offset) / self.p_unit, tau / self.time_unit, *coefficients, rng)

    def restrict(self, states):
        return self._to_x(states[:, READING])

    def model(self):
        return scl.FunctionModel(initial=self.initial, evolve=self.evolve, restrict=self.restrict, vectorized=True)

    def continuation(self, **options):
        """Return a run that has not begun. ``options`` are those of `Continuation`."""
        self.calls, self.simulated = 0, 0.0
        options = {"seed": self.seed, "max_points": MAX_POINTS, "workers": 1} | options
        return scl.Continuation(self.model(), self.start, self.bounds, **options)

    def run(self, **options):
        """Return a finished run."""
        (run := self.continuation(**options)).run(progress=False)
        return run

    def judge(self, branch):
        """Compare ``run.branch`` with the exact branch."""
        return self.exact.judge(branch, self.end)

    def table(self, branch):
        """Return the points of ``run.branch`` beside the truth."""
        return self.exact.table(branch)

    @property
    def traits(self):
        """Return a phrase for each trait that the simulator has. Times are in its own unit, and noise in extents."""
        d, reading, extent = self.dynamics, self.reading, self.exact.extent[1] / abs(self.x_unit)
        counting_noise = 0.0
        if reading.counts:
            counting_noise = np.sqrt(np.median(self.exact.x) / self.x_unit / (reading.counts * COUNTING_TIME))
        gap = np.ptp([p for p, _ in self.exact.folds] or [0]) / self.exact.extent[0]
        sizes = {
            self.kind: f" (folds {gap:.1%} apart)" if gap else "",
            "sigmoidal" if self.shape.sigmoidal else "polynomial": "",
            "multiplicative" if d.leverage else "additive": "",
            "hidden": f" (time {d.hidden_time:.2g}, coupling {d.coupling:.2g})" if d.hidden_time else None,
            "lag": f" ({d.lag_time:.2g})" if d.lag_time else None,
            "coloured": f" ({d.noise_time:.2g})" if d.noise_time else None,
            "noisy reading": f" ({reading.added_noise / extent:.1%})" if reading.added_noise else None,
            "counted": f" ({counting_noise / extent:.1%})" if reading.counts else None,
            "direct": f" ({reading.direct * np.sign(d.half_width):.2g})" if reading.direct else None,
        }
        return {name: name + size for name, size in sizes.items() if size is not None}

    def __str__(self):
        return f"seed {self.seed} [{', '.join(self.traits.values())}, time unit {self.time_unit:.2g}]"
