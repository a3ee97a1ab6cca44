"""Steer a network of integrate-and-fire neurons in Brian2 past its fold at 12.50 mV, and draw the branch.

python benchmarks/brian2_fold.py [--seed N] [--M N] [--budget N] [--figure PATH] [--check]

It is the network of `integrate_and_fire` in tests/microscopic.py. The synaptic rate is steered, and the rate of spikes
is recorded beside it. This needs brian2 and matplotlib; Brian2 2.9 needs a numpy below 2.3.
"""

import argparse
import functools
import time

import brian2
import matplotlib.pyplot as plt
import numpy as np
from brian2 import ms

import stochcont_lab as scl

NEURONS, FOLD = 1000, 12.50
START, BOUNDS = 11.0, (-2, 18)
# A replica is a row: the voltages in mV, the ms since each neuron's last spike, and two rates in Hz.
VOLTAGES, SINCE_SPIKE, SYNAPSE, RATE = slice(0, NEURONS), slice(NEURONS, 2 * NEURONS), -2, -1

EQUATIONS = """
dv/dt = (I + 0.5*s - v)/(20*ms) + 4*xi/sqrt(20*ms) : 1 (unless refractory)
I : 1
s : 1 (linked)
"""


@functools.cache
def network(replicas):
    """Put all replicas into one network, since a call of Brian2 has a large cost however short it is."""
    cells = brian2.NeuronGroup(
        replicas * NEURONS,
        EQUATIONS,
        threshold="v > 20",
        reset="v = 10",
        refractory=5 * ms,
        method="euler",
        name="cells",
    )
    pools = brian2.NeuronGroup(replicas, "ds/dt = -s/(50*ms) : 1\nspikes_seen : 1", method="euler", name="pools")
    owners = np.arange(replicas * NEURONS) // NEURONS
    cells.s = brian2.linked_var(pools, "s", index=owners)
    synapses = brian2.Synapses(cells, pools, on_pre=f"s_post += {20 / NEURONS}\nspikes_seen_post += 1", name="synapses")
    synapses.connect(i=np.arange(replicas * NEURONS), j=owners)
    return brian2.Network(cells, pools, synapses)


def initial(p, rng):
    rows = np.zeros((len(p), 2 * NEURONS + 2))
    rows[:, VOLTAGES], rows[:, SINCE_SPIKE] = rng.uniform(10, 15, (len(p), NEURONS)), 99.0
    return rows


def evolve(rows, p, tau, rng):
    net, shape = network(len(rows)), (len(rows), NEURONS)
    cells, pools = net["cells"], net["pools"]
    brian2.seed(int(rng.integers(2**32)))
    cells.v, cells.I = rows[:, VOLTAGES].ravel(), np.repeat(p, NEURONS)
    cells.lastspike = net.t - rows[:, SINCE_SPIKE].ravel() * ms
    pools.s, pools.spikes_seen = rows[:, SYNAPSE], 0
    net.run(tau * ms, namespace={})
    since_spike = np.reshape((net.t - cells.lastspike[:]) / ms, shape)
    rate = 1000 * pools.spikes_seen[:] / (NEURONS * tau)
    return np.column_stack([cells.v[:].reshape(shape), since_spike, pools.s[:], rate])


def check():
    """Make a few plain calls, to see that Brian2 works and what a call costs."""
    rng, p = np.random.default_rng(0), np.array([11.0, 12.0, 14.0, 18.0])
    rows = initial(p, rng)
    for _ in range(6):
        began, rows = time.perf_counter(), evolve(rows, p, 50, rng)
        print(f"synapse {rows[:, SYNAPSE].round(2)}, rate {rows[:, RATE]}, {time.perf_counter() - began:.2f} s")


def draw(branch, path):
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    branch.save_figure(ax=left, xlabel="input (mV)", ylabel="synaptic rate (Hz), steered")
    frame = branch.to_frame()
    right.errorbar(frame.p, frame["rate"], frame["rate_se"], frame.p_se, "o-", markersize=3)
    right.axvline(FOLD, color="grey", linestyle=":")
    right.set(xlabel="input (mV)", ylabel="rate of spikes (Hz), recorded")
    plt.savefig(path, dpi=150)


def steer(seed, until_rate, figure, **options):
    model = scl.FunctionModel(
        initial=initial,
        evolve=evolve,
        restrict=lambda rows: rows[:, SYNAPSE],
        record={"rate": lambda rows: rows[:, RATE]},
        vectorized=True,
        integer_tau=True,
    )
    began, run = time.perf_counter(), scl.Continuation(model, START, BOUNDS, direction=1, seed=seed, **options)
    for point in run:
        print(
            f"{time.perf_counter() - began:4.0f} s, {run.cost.calls:,} calls: p = {point.p:.3f} ± {point.p_se:.2g}, "
            f"x = {point.x:.3f} ± {point.x_se:.2g}, τ = {point.tau:g}, {point.status}, {point.stability}",
            flush=True,
        )
        if point.x > until_rate and run.branch.specials:
            break
    branch = run.branch
    specials = ", ".join(f"{s.kind} {s.p:.3f} ± {s.p_se:.2g}" for s in branch.specials) or "no special point"
    error = min((abs(s.p - FOLD) for s in branch.specials if s.kind == "fold"), default=np.inf)
    stop = branch.stop_reason.name if branch.stop_reason else "cut off"
    print(
        f"{specials}; the fold is off by {error:.3f} mV; {stop} "
        f"after {run.cost.calls:,} calls and {(time.perf_counter() - began) / 60:.1f} minutes of wall time"
    )
    if len(branch):
        draw(branch, figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--M", type=int, help="the number of replicas")
    parser.add_argument("--budget", type=int, help="the most calls, a batch of n replicas counting as n")
    parser.add_argument("--until-rate", type=float, default=10, help="stop above this rate, once a fold is listed")
    parser.add_argument("--figure", default="brian2_fold.png")
    parser.add_argument("--check", action="store_true", help="only make a few plain calls")
    arguments = parser.parse_args()
    brian2.prefs.codegen.target, brian2.defaultclock.dt = "numpy", 0.25 * ms
    brian2.BrianLogger.log_level_error()
    if arguments.check:
        check()
    else:
        options = {name: value for name in ("M", "budget") if (value := getattr(arguments, name))}
        steer(arguments.seed, arguments.until_rate, arguments.figure, **options)


if __name__ == "__main__":
    main()
