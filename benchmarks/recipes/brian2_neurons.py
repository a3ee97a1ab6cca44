import functools

import brian2
import numpy as np
from brian2 import ms

import stochcont_lab as scl

brian2.prefs.codegen.target, brian2.defaultclock.dt = "numpy", 0.25 * ms
NEURONS = 1000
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


model = scl.FunctionModel(
    initial=initial,
    evolve=evolve,
    restrict=lambda rows: rows[:, SYNAPSE],
    record={"rate": lambda rows: rows[:, RATE]},
    vectorized=True,
    integer_tau=True,
)
arguments = {"start": 11.0, "bounds": (9, 14), "M": 8}

if __name__ == "__main__":
    print(scl.Continuation(model, **arguments).run().special_points)
