"""Birth-death processes and two-species networks whose mean passage times are known exactly."""

import numba
import numpy as np

import stochcont_lab as scl


@numba.njit(cache=True)
def _jump(counts, births, deaths, tau, rng):
    for i in range(len(counts)):
        n, time = counts[i], 0.0
        while births[n] + deaths[n] > 0:
            total = births[n] + deaths[n]
            time += rng.exponential() / total
            if time > tau:
                break
            n += 1 if rng.random() * total < births[n] else -1
        counts[i] = n
    return counts


def birth_death(rates, start):
    """``rates(p)`` gives the births and the deaths at each count from 0 on."""

    def evolve(counts, p, tau, rng):
        for value in np.unique(p):
            counts[p == value] = _jump(counts[p == value], *rates(value), float(tau), rng)
        return counts

    def initial(p, rng):
        return np.full(len(p), start)

    return scl.FunctionModel(initial=initial, evolve=evolve, restrict=lambda n: n, vectorized=True, limits=(0, np.inf))


def passage_time(births, deaths, start, end):
    """The mean time from ``start`` to ``end``, as a sum of the mean times of single steps."""
    if end > start:
        top = len(births) - 1
        return passage_time(deaths[::-1], births[::-1], top - start, top - end)
    step = total = 0.0
    for n in range(len(births) - 1, end, -1):
        step = (1 + births[n] * step) / deaths[n]
        total += step * (n <= start)
    return total


def epidemic_rates(size, r):
    n = np.arange(size + 1.0)
    return r * n * (size - n) / size, n


def epidemic(size):
    """SIS among ``size`` people. p is the reproduction number, and x the number infected."""
    return birth_death(lambda r: epidemic_rates(size, r), size // 2)


def epidemic_lifetime(size, r):
    return passage_time(*epidemic_rates(size, r), round(size * (1 - 1 / r)), 0)


SCHLOGL = "=> X; k\n 2 X => 3 X; 0.015*X*(X - 1)\n X => ; 3.5*X\n 3 X => 2 X; X*(X - 1)*(X - 2)/60000\n X = 50; k = 100"


def schlogl_rates(k):
    n = np.arange(1001.0)
    return (k + 0.015 * n * (n - 1)) * (n < 1000), 3.5 * n + n * (n - 1) * (n - 2) / 60000


def stationary_law(births, deaths):
    logarithm = np.append(0, np.cumsum(np.log(births[:-1] / deaths[1:])))
    return np.exp(logarithm - logarithm.max())


def random_birth_death(rng):
    """Return a model with a random barrier and time scale, the arguments of `Lifetimes`, and the exact answer."""
    while True:
        size, speed, kind = int(np.exp(rng.uniform(np.log(15), np.log(400)))), 10 ** rng.uniform(-1, 1), rng.integers(3)
        x = np.arange(3 * size + 1) / size
        if kind == 0:  # logistic growth, which dies out
            births, deaths = rng.uniform(1.3, 4) * x / (1 + rng.uniform(1, 3) * x), x
        else:  # a switch by a Hill function
            hill = rng.integers(3, 7)
            births, deaths = rng.uniform(0.1, 0.4) + rng.uniform(1.3, 2) * x**hill / (1 + x**hill), x
        births, deaths = speed * size * births * (x < 3), speed * size * deaths
        wells = np.flatnonzero((births > deaths)[:-1] & (births <= deaths)[1:])
        if len(wells) != 1 + (kind > 0) or wells[0] < 3:
            continue
        start, end = (wells[0], 0) if kind == 0 else wells[:: 1 if kind == 1 else -1]
        if 1e2 < (exact := passage_time(births, deaths, start, end)) < 1e15 and exact * speed > 1e2:
            return birth_death(lambda p, both=(births, deaths): both, start), {"until": end}, exact


@numba.njit(cache=True)
def _express(states, making, burst, turnover, tau, rng):
    for i in range(len(states)):
        protein, messenger, time = states[i, 0], states[i, 1], 0.0
        while True:
            made = making[min(protein, len(making) - 1)]
            lost, read = turnover * messenger, burst * turnover * messenger
            total = made + lost + read + protein
            time += rng.exponential() / total
            if time > tau:
                break
            pick = rng.random() * total
            if pick < made + lost:
                messenger += 1 if pick < made else -1
            else:
                protein += 1 if pick < made + lost + read else -1
        states[i, 0], states[i, 1] = protein, messenger
    return states


def gene_lifetime(making, burst, turnover, start, end):
    """Solve the master equation of a protein and its messenger by state reduction, which subtracts nothing."""
    most = int(3 * making.max() / turnover + 14)
    proteins = np.arange(end) if end > start[0] else np.arange(end + 1, len(making))
    n, m = (part.ravel() for part in np.meshgrid(proteins, np.arange(most), indexing="ij"))
    size, index, exits = len(n), np.arange(len(n)), np.zeros(len(n))
    moves = [
        (1, making[n] * (m < most - 1)),
        (-1, turnover * m),
        (most, burst * turnover * m * (n < len(making) - 1)),
        (-most, 1.0 * n),
    ]
    rates = np.zeros((size, 2 * most + 1))
    for shift, rate in moves:
        inside = (index + shift >= 0) & (index + shift < size)
        rates[:, most + shift], exits = rate * inside, exits + rate * ~inside
    return _mean_exit_times(rates, exits, most)[(start[0] - proteins[0]) * most + start[1]]


@numba.njit(cache=True)
def _mean_exit_times(rates, exits, width):
    """The algorithm of Grassmann, Taksar and Heyman on a band: ``rates[i, width + j - i]`` leads from i to j."""
    size = len(exits)
    times, totals = np.ones(size), np.zeros(size)
    for k in range(size):
        totals[k] = exits[k] + rates[k, width + 1 :].sum()
        for i in range(k + 1, min(k + width + 1, size)):
            share = rates[i, width + k - i] / totals[k]
            exits[i] += share * exits[k]
            times[i] += share * times[k]
            for j in range(k + 1, min(k + width + 1, size)):
                rates[i, width + j - i] += share * rates[k, width + j - k] * (i != j)
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, min(k + width + 1, size)):
            times[k] += rates[k, width + j - k] * times[j]
        times[k] /= totals[k]
    return times


def random_gene(rng):
    """Do as `random_birth_death` for a protein that activates its own gene. The messenger is hidden."""
    while True:
        size, hill = int(np.exp(rng.uniform(np.log(30), np.log(400)))), rng.integers(3, 6)
        burst, turnover = np.exp(rng.uniform(np.log(0.3), np.log(3))), np.exp(rng.uniform(np.log(2), np.log(10)))
        x = np.arange(3 * size + 1) / size
        level = rng.uniform(0.1, 0.4) + rng.uniform(1.3, 2) * x**hill / (1 + x**hill)
        wells, making = np.flatnonzero((level > x)[:-1] & (level <= x)[1:]), size * level / burst
        if len(wells) != 2 or making.max() / turnover > 60:
            continue
        first, end = wells[:: rng.choice([1, -1])]
        start = first, round(making[first] / turnover)
        if 1e2 < (exact := gene_lifetime(making, burst, turnover, start, end)) < 1e15:
            break
    model = scl.FunctionModel(
        initial=lambda p, rng: np.tile(start, (len(p), 1)),
        evolve=lambda states, p, tau, rng: _express(states, making, burst, turnover, float(tau), rng),
        restrict=lambda states: states[:, 0],
        vectorized=True,
        limits=(0, np.inf),
    )
    return model, {"until": end}, exact
