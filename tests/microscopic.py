"""Simulators with no lifting, as their authors would write them. Each returns the arguments of a FunctionModel."""

import random

import numba
import numpy as np

DX, DY = np.array([1, -1, 0, 0]), np.array([0, 0, 1, -1])
EMPTY, CO, OXYGEN = 0, 1, 2


def seed_from(rng):
    return int(rng.integers(2**32))


@numba.njit(cache=True)
def _cusp(x, p, tau, noise, rng):
    steps = int(np.ceil(tau / 0.05))
    h = tau / steps
    for i in range(len(x)):
        for _ in range(steps):
            kick, slope = noise * np.sqrt(h) * rng.standard_normal(), p[i] + x[i] - x[i] ** 3
            guess = x[i] + h * slope + kick
            x[i] += h / 2 * (slope + p[i] + guess - guess**3) + kick
    return x


def cusp(noise=0.01, p_unit=1.0, x_unit=1.0, time_unit=1.0, offset=0.0):
    """dx = (p + x − x³) dt + noise dW, in any units."""
    return {
        "initial": lambda p, rng: np.full(len(p), -1.0),
        "evolve": lambda x, p, tau, rng: _cusp(x, p / p_unit, tau / time_unit, noise, rng),
        "restrict": lambda x: x * x_unit + offset,
        "vectorized": True,
    }


def cusp_branch():
    x = np.linspace(-1.6, 1.6, 20001)
    return x**3 - x, x


def noisy_reading(functions, noise):
    """Add Gaussian noise to each reading of a vectorized simulator whose state is one number a replica.

    The noise is drawn by ``evolve`` and kept beside the state, so that a seed fixes it.
    """

    def with_noise(states, rng):
        return np.column_stack([states, noise * rng.standard_normal(len(states))])

    return functions | {
        "initial": lambda p, rng: with_noise(functions["initial"](p, rng), rng),
        "evolve": lambda rows, p, tau, rng: with_noise(functions["evolve"](rows[:, 0].copy(), p, tau, rng), rng),
        "restrict": lambda rows: functions["restrict"](rows[:, 0]) + rows[:, 1],
    }


@numba.njit(cache=True)
def _zigzag(x):
    return x - np.abs(x + 0.5) + np.abs(x - 0.5)


@numba.njit(cache=True)
def _piecewise_linear(x, p, tau, noise, rng):
    steps = int(np.ceil(tau / 0.02))
    h = tau / steps
    for i in range(len(x)):
        for _ in range(steps):
            x[i] += h * (p[i] - _zigzag(x[i])) + noise * np.sqrt(h) * rng.standard_normal()
    return x


def piecewise_linear(noise=0.01):
    """An S-curve of three straight lines, with corners at (p, x) = (0.5, −0.5) and (−0.5, 0.5)."""
    return {
        "initial": lambda p, rng: np.full(len(p), -2.0),
        "evolve": lambda x, p, tau, rng: _piecewise_linear(x, p, float(tau), noise, rng),
        "restrict": lambda x: x,
        "vectorized": True,
    }


def piecewise_linear_branch():
    x = np.linspace(-3, 3, 12001)
    return _zigzag(x), x


@numba.njit(cache=True)
def _unreachable(x, p, tau, cubic, rng):
    steps = int(np.ceil(tau / 0.1))
    h = tau / steps
    for i in range(len(x)):
        for _ in range(steps):
            u, v = x[i]
            x[i, 0] += h * (p[i] - u) + 0.01 * np.sqrt(h) * rng.standard_normal()
            x[i, 1] += h * v * (u - 0.5 + cubic * v * v - v**4) + 0.01 * np.sqrt(h) * rng.standard_normal()
    return x


def unreachable(cubic=-1.0):
    """u follows p, and v = 0 loses its stability at u = 0.5. By symmetry, p cannot push v."""
    return {
        "initial": lambda p, rng: np.zeros((len(p), 2)),
        "evolve": lambda x, p, tau, rng: _unreachable(x, p, tau, cubic, rng),
        "restrict": lambda x: x,
        "vectorized": True,
    }


@numba.njit(cache=True)
def _react(s, i, j, partner):
    n, size = 0, len(s)
    for d in range(4):
        n += s[(i + DX[d]) % size, (j + DY[d]) % size] == partner
    pick = np.random.randint(n) if n else -1
    for d in range(4 * (n > 0)):
        a, b = (i + DX[d]) % size, (j + DY[d]) % size
        if s[a, b] == partner:
            if pick == 0:
                s[a, b] = s[i, j] = EMPTY
                return
            pick -= 1


@numba.njit(cache=True)
def _zgb(s, y, trials, seed):
    np.random.seed(seed)
    size = len(s)
    for _ in range(trials):
        i, j = divmod(np.random.randint(size * size), size)
        if s[i, j] != EMPTY:
            continue
        if np.random.random() < y:
            s[i, j] = CO
            _react(s, i, j, OXYGEN)
        else:
            d = np.random.randint(4)
            a, b = (i + DX[d]) % size, (j + DY[d]) % size
            if s[a, b] == EMPTY:
                s[i, j] = s[a, b] = OXYGEN
                _react(s, i, j, CO)
                _react(s, a, b, CO)
    return s


def zgb(size=64):
    """Ziff, Gulari and Barshad's catalyst, written plainly. p is the CO fraction of the gas, x the CO coverage."""
    return {
        "initial": lambda p, rng: np.zeros((size, size), np.int8),
        "evolve": lambda s, p, tau, rng: _zgb(s, p, round(tau * size**2), seed_from(rng)),
        "restrict": lambda s: np.count_nonzero(s == CO) / s.size,
        "limits": (0, 1),
    }


@numba.njit(cache=True)
def _contact(s, rate, trials, seed):
    np.random.seed(seed)
    size = len(s)
    for _ in range(trials):
        i, j = divmod(np.random.randint(size * size), size)
        if s[i, j]:
            if np.random.random() * (1 + rate) < 1:
                s[i, j] = 0
            else:
                d = np.random.randint(4)
                s[(i + DX[d]) % size, (j + DY[d]) % size] = 1
    return s


def contact(size=64):
    """The contact process on a square lattice. p is the infection rate, and the threshold is 1.649."""
    return {
        "initial": lambda p, rng: np.ones((size, size), np.int8),
        "evolve": lambda s, p, tau, rng: _contact(s, p, round(tau * size**2), seed_from(rng)),
        "restrict": lambda s: s.mean(),
        "limits": (0, 1),
    }


@numba.njit(cache=True, fastmath=True)
def _rotors(theta, coupling, tau, seed):
    np.random.seed(seed)
    steps = int(np.ceil(tau / 0.02))
    dt = tau / steps
    for _ in range(steps):
        c, s = np.cos(theta), np.sin(theta)
        u, v = c.mean(), s.mean()
        pull = (coupling + 4 * (u * u + v * v)) * dt
        for n in range(len(theta)):
            theta[n] += pull * (v * c[n] - u * s[n]) + np.sqrt(2 * dt) * np.random.standard_normal()
    return theta


def rotors(n=1000):
    """Noisy Kuramoto rotors with a three-body coupling. p is the pair coupling, x the coherence."""
    return {
        "initial": lambda p, rng: np.zeros(n),
        "evolve": lambda s, p, tau, rng: _rotors(s, p, float(tau), seed_from(rng)),
        "restrict": lambda s: abs(np.exp(1j * s).mean()),
        "limits": (0, 1),
    }


@numba.njit(cache=True)
def _contagion(sick, neighbours, rate, boost, trials, seed):
    np.random.seed(seed)
    degree = neighbours.shape[1]
    for _ in range(trials):
        i = np.random.randint(len(sick))
        if sick[i]:
            sick[i] = np.random.random() >= 0.1
        else:
            k = 0
            for j in neighbours[i]:
                k += sick[j]
            sick[i] = np.random.random() < 0.1 * (rate * k / degree + boost * k * (k - 1) / degree / (degree - 1))
    return sick


def contagion(n=2000, degree=10, boost=4.0):
    """Complex contagion on a random regular graph. p is the rate of simple infection, x the infected fraction."""
    import networkx

    graph = networkx.random_regular_graph(degree, n, seed=0)
    neighbours = np.array([list(graph[i]) for i in range(n)])
    return {
        "initial": lambda p, rng: np.ones(n, np.int8),
        "evolve": lambda s, p, tau, rng: _contagion(s, neighbours, p, boost, round(10 * tau * n), seed_from(rng)),
        "restrict": lambda s: s.mean(),
        "limits": (0, 1),
    }


@numba.njit(cache=True)
def _gene(s, basal, half, tau, seed):
    np.random.seed(seed)
    t = 0.0
    while True:
        rna, protein = s
        make = half / 2 * (basal + 1.6 * protein**4 / (half**4 + protein**4))
        total = make + 15 * rna + protein
        t += np.random.exponential(1 / total) if total else np.inf
        if t > tau:
            return s
        r = np.random.random() * total
        if r < make + 5 * rna:
            s[0] += 1 if r < make else -1
        else:
            s[1] += 1 if r < make + 15 * rna else -1


def gene(half=1000.0):
    """A self-activating gene by Gillespie's algorithm, its mRNA hidden. Without noise, p = x − 1.6 x⁴/(1 + x⁴)."""
    return {
        "initial": lambda p, rng: np.zeros(2),
        "evolve": lambda s, p, tau, rng: _gene(s, p, half, float(tau), seed_from(rng)),
        "restrict": lambda s: s[1] / half,
        "limits": (0, np.inf),
    }


@numba.njit(cache=True)
def _brusselator(s, b, tau, volume, seed):
    np.random.seed(seed)
    t = 0.0
    while True:
        x, y = s
        grow = volume + x * (x - 1) * y / volume**2
        total = grow + (b + 1) * x
        t += np.random.exponential(1 / total)
        if t > tau:
            return s
        r = np.random.random() * total
        s[0] += 1 if r < grow else -1
        s[1] += (grow <= r < total - x) - (volume <= r < grow)


def brusselator(volume=1000.0, observed=slice(0, 2)):
    """By Gillespie's algorithm. The steady state is (1, p), with a Hopf point at p = 2."""
    return {
        "initial": lambda p, rng: np.full(2, volume),
        "evolve": lambda s, p, tau, rng: _brusselator(s, p, float(tau), volume, seed_from(rng)),
        "restrict": lambda s: s[observed] / volume,
        "limits": (0, np.inf),
    }


def wilhelm(size=2000):
    """Wilhelm's smallest bistable network in rebop, with Y hidden. p = X²/(X − 1.5), with a fold at (6, 3)."""
    import rebop

    def evolve(counts, p, tau, rng):
        network = rebop.Gillespie()
        network.add_reaction(p, ["Y"], ["X", "X"])
        network.add_reaction(1 / size, ["X", "X"], ["X", "Y"])
        network.add_reaction(1 / size, ["X", "Y"], ["Y"])
        network.add_reaction(1.5, ["X"], [])
        result = network.run(counts, tmax=tau, nb_steps=1, rng=rng)
        return {name: int(result[name].values[-1]) for name in counts}

    return {
        "initial": lambda p, rng: {"X": 8 * size, "Y": 6 * size},
        "evolve": evolve,
        "restrict": lambda counts: counts["X"] / size,
        "limits": (0, np.inf),
    }


@numba.njit(cache=True)
def _telephones(calls, load, tau, capacity, seed):
    np.random.seed(seed)
    links = len(calls)
    for _ in range(np.random.poisson(tau * links * (load + capacity))):
        i = np.random.randint(links)
        if np.random.random() * (load + capacity) >= load:
            calls[i] -= np.random.randint(capacity) < calls[i]
        elif calls[i] < capacity:
            calls[i] += 1
        else:
            for _ in range(3):
                a, b = np.random.randint(links), np.random.randint(links)
                if a != b and max(calls[a], calls[b]) < capacity:
                    calls[a] += 1
                    calls[b] += 1
                    break
    return calls


def telephones(links=300, capacity=30):
    """A loss network in which a blocked call tries three detours over two links. x is the mean load of a link."""
    return {
        "initial": lambda p, rng: np.zeros(links, np.int64),
        "evolve": lambda calls, p, tau, rng: _telephones(calls, p, tau, capacity, seed_from(rng)),
        "restrict": lambda calls: calls.mean(),
    }


def telephones_branch(capacity=30):
    """Return p and x for infinitely many links, from Erlang's loss formula."""
    offered, blocked = np.linspace(10, 80, 4000), 1.0
    for n in range(1, capacity + 1):
        blocked = offered * blocked / (n + offered * blocked)
    detoured = 1 - (1 - (1 - blocked) ** 2) ** 3
    return offered / (1 + 2 * blocked * detoured / (1 - blocked)), offered * (1 - blocked)


def neurons(n=2000):
    """Binary neurons with thresholds of their own, which excite each other and update a fifth at a time."""

    def evolve(firing, p, tau, rng):
        for _ in range(tau):
            chance = 1 / (1 + np.exp(thresholds - p - 7 * firing.mean()))
            firing = np.where(rng.random(n) < 0.2, rng.random(n) < chance, firing)
        return firing

    thresholds = np.linspace(2.5, 4.5, n)
    return {"initial": lambda p, rng: np.zeros(n, bool), "evolve": evolve, "restrict": np.mean, "integer_tau": True}


def neurons_branch():
    """Return p and x for infinitely many neurons."""
    drive = np.linspace(-2, 9, 4000)
    x = (np.logaddexp(0, drive - 2.5) - np.logaddexp(0, drive - 4.5)) / 2
    return drive - 7 * x, x


@numba.njit(cache=True)
def _ignition(u, p, tau, seed):
    np.random.seed(seed)
    n = len(u) - 1
    steps = int(np.ceil(tau * n * n / 0.3))
    dt = tau / steps
    for _ in range(steps):
        heating = (u[:-2] - 2 * u[1:-1] + u[2:]) * n * n + p * np.exp(u[1:-1])
        u[1:-1] += heating * dt + 0.05 * np.sqrt(dt * n) * np.random.standard_normal(n - 1)
    return u


def ignition(cells=16):
    """A noisy slab that heats itself, ∂u/∂t = u″ + p eᵘ, and explodes off its branch. x is its mean temperature."""
    return {
        "initial": lambda p, rng: np.zeros(cells + 1),
        "evolve": lambda u, p, tau, rng: _ignition(u, p, float(tau), seed_from(rng)),
        "restrict": lambda u: u.sum() / cells,
    }


def ignition_branch(cells=16):
    """Return p and x without noise, by marching outwards from the middle of the same grid."""
    heat = np.geomspace(0.01, 150, 4000) / cells**2
    drop = [0 * heat, -heat / 2]
    for _ in range(cells // 2 - 1):
        drop.append(2 * drop[-1] - drop[-2] - heat * np.exp(drop[-1]))
    return heat * cells**2 * np.exp(drop[-1]), np.trapezoid(drop - drop[-1], axis=0) * 2 / cells


@numba.njit(cache=True)
def _voters(dissents, p, updates, seed):
    np.random.seed(seed)
    n = len(dissents)
    for _ in range(updates):
        i = np.random.randint(n)
        if np.random.random() < p:
            dissents[i] = np.random.random() < 0.5
            continue
        asked = 0
        while asked < 9 and dissents[np.random.randint(n)] != dissents[i]:
            asked += 1
        dissents[i] ^= asked == 9
    return dissents


def voters(n=2000):
    """Each voter tosses a coin with probability p, and else yields only to nine others who all disagree."""
    return {
        "initial": lambda p, rng: np.zeros(n, bool),
        "evolve": lambda dissents, p, tau, rng: _voters(dissents, p, round(tau * n), seed_from(rng)),
        "restrict": np.mean,
        "limits": (0, 1),
    }


def voters_branch():
    """Return p and the dissenting fraction x for infinitely many voters."""
    x = np.linspace(1e-3, 0.45, 4000)
    conforming = x * (1 - x) ** 9 - (1 - x) * x**9
    return conforming / (conforming + 0.5 - x), x


def spiking(n=20000, coupling=8.0):
    """Poisson neurons with one shared synapse. p is their input, x the spikes of the last call per neuron and time.

    The noise of x grows as τ shrinks, and x answers p at once. The folds are at p = −2.934 and −5.066.
    """

    def evolve(state, p, tau, rng):
        synapse, spikes, steps = state[0], 0, int(np.ceil(tau / 0.02))
        dt = tau / steps
        for _ in range(steps):
            fired = rng.poisson(n * dt / (1 + np.exp(-p - coupling * synapse)))
            synapse, spikes = synapse + fired / n - synapse * dt, spikes + fired
        return synapse, spikes / n / tau

    return {
        "initial": lambda p, rng: (0.0, 0.0),
        "evolve": evolve,
        "restrict": lambda state: state[1],
        "limits": (0, np.inf),
    }


def spiking_branch(coupling=8.0):
    """Return p and x for infinitely many neurons."""
    drive = np.linspace(-8, 8, 16001)
    x = 1 / (1 + np.exp(-drive))
    return drive - coupling * x, x


@numba.njit(cache=True, fastmath=True)
def _integrate_and_fire(voltages, refractory, rates, p, milliseconds, rng):
    dt, spikes = 0.25, 0
    for _ in range(4 * milliseconds):
        drive, fired = p + 0.5 * rates[0], 0
        for i in range(len(voltages)):
            if refractory[i] > 0:
                refractory[i] -= 1
                continue
            voltages[i] += (drive - voltages[i]) * dt / 20 + 4 * np.sqrt(dt / 20) * rng.standard_normal()
            if voltages[i] > 20:
                voltages[i], refractory[i], fired = 10.0, 20, fired + 1
        rates[0] += (1000 * fired / (len(voltages) * dt) - rates[0]) * dt / 50
        spikes += fired
    rates[1] = 1000 * spikes / (len(voltages) * milliseconds)
    return voltages, refractory, rates


def integrate_and_fire(observed="count", n=1000):
    """Leaky integrate-and-fire neurons that all excite each other. p is their input in mV, and time is in ms.

    x is a rate in Hz: the ``"count"`` of spikes in the last call, or the ``"synapse"``, which averages them over 50 ms.
    The folds are at 12.50 and 2.27 mV, near 3 and 71 Hz. They are the extrema of p = μ − f(μ)/2, where f(μ) is the
    rate of uncoupled neurons with the input μ, simulated for 6 s with the same time step.
    """
    column = ["synapse", "count"].index(observed)
    return {
        "initial": lambda p, rng: (rng.uniform(10, 15, n), np.zeros(n, np.int64), np.zeros(2)),
        "evolve": lambda state, p, tau, rng: _integrate_and_fire(*state, p, tau, rng),
        "restrict": lambda state: state[2][column],
        "limits": (0, 200),
        "integer_tau": True,
    }


def virus(n=400):
    """Mesa's virus on a network, with no resistance. p is the chance of spreading, x the infected fraction.

    Plain runs die out at p = 0.036 and below.
    """
    from mesa.examples.basic.virus_on_network.model import VirusOnNetwork, number_infected

    def initial(p, rng):
        before = random.getstate()
        random.seed(0)  # Mesa draws the graph from the global generator, and all replicas must share one graph.
        model = VirusOnNetwork(n, 6, n // 2, p, 0.4, 0.5, 0.0, seed=seed_from(rng))
        random.setstate(before)
        return model

    def evolve(model, p, tau, rng):
        model.random.seed(seed_from(rng))
        for agent in model.agents:
            agent.virus_spread_chance = p
        for _ in range(tau):
            model.step()
        return model

    return {
        "initial": initial,
        "evolve": evolve,
        "restrict": lambda model: number_infected(model) / n,
        "limits": (0, 1),
        "integer_tau": True,
    }
