"""Models so cheap that whole runs can be repeated many times, and an exact comparison of runs."""

import dataclasses

import numpy as np

import stochcont_lab as scl

# Some 10 ms a point.
QUICK = {"start": (0.0, 0.1), "bounds": (0.0, 1.0), "n_fit": 6, "M": 2, "M_max": 4, "ds": 0.1, "seed": 5}


def relax(x, p, tau, rng):
    """The exact step of dx = (p − x) dt + 0.01 dW, whose steady state is x = p."""
    decay = np.exp(-tau)
    return p + (x - p) * decay + 0.01 * np.sqrt((1 - decay**2) / 2) * rng.standard_normal(np.shape(x))


def line(evolve=relax, **options):
    return scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, **{"vectorized": True, **options})


def field(cells=8, **options):
    """Cells that relax in place, with a structure lifting whose result depends on every state of its history."""

    def evolve(state, p, tau, rng):
        state[:] = relax(state, p[:, None], tau, rng)
        return state

    def relift(history, x, p, rng):
        mixed = sum(history) / len(history)
        return mixed - mixed.mean(axis=1, keepdims=True) + x[:, None]

    def lift(x, p, rng):
        return np.repeat(x[:, None], cells, axis=1)

    # The first cell counts double, so that x remembers the arrangement of the cells.
    def skewed(state, p, tau, rng):
        state[:, 0] += 0.1 * (state[:, 0] - state.mean(axis=1))
        return evolve(state, p, tau, rng)

    return scl.FunctionModel(lift, skewed, lambda s: s.mean(axis=1), relift=relift, vectorized=True, **options)


def boxed(pack, unpack, structured=True):
    """`line`, one replica at a time, on states that ``pack`` makes from x."""

    def relift(history, x, p, rng):
        return pack(x + 1e-4 * np.sin(1e3 * unpack(history[0])))

    return scl.FunctionModel(
        lambda x, p, rng: pack(x),
        lambda state, p, tau, rng: pack(float(relax(unpack(state), p, tau, rng))),
        unpack,
        relift=relift if structured else None,
    )


def exchange(nested=False):
    """Two pools with a conserved total, of which the second holds the share p / (1 + p). States may be dicts."""

    def evolve(x, p, tau, rng):
        total = x.sum(axis=-1)
        second = relax(x[..., 1], total * p / (1 + p), tau, rng)
        return np.stack([total - second, second], axis=-1)

    def pack(x):
        return {"pools": (x,), "name": "two pools"}

    if not nested:
        return line(evolve, observable=["A", "B"])
    return scl.FunctionModel(
        lambda x, p, rng: pack(x),
        lambda state, p, tau, rng: pack(evolve(state["pools"][0], p, tau, rng)),
        lambda state: state["pools"][0],
        relift=lambda history, x, p, rng: history[0] | {"pools": (x,)},
    )


def recorded_cusp():
    """dx = (p + x − x³) dt + 0.005 dW with no lifting, which records x². The fixture of format 4 was made with it."""

    def evolve(x, p, tau, rng):
        for _ in range(steps := int(np.ceil(tau / 0.05))):
            x = x + (p + x - x**3) * tau / steps + 0.005 * np.sqrt(tau / steps) * rng.standard_normal(x.shape)
        return x

    return scl.FunctionModel(
        initial=lambda p, rng: 0 * p - 1, evolve=evolve, restrict=lambda x: x, vectorized=True, record={"x²": np.square}
    )


def quick(model=None, **options):
    return scl.Continuation(model or field(), **QUICK | options)


def stepped(run, points):
    for _ in range(points):
        assert run.step() is not None
    return run


def plain(thing):
    """Turn results into nested lists that are equal only if every number in them is."""
    if dataclasses.is_dataclass(thing):
        return [type(thing).__name__, *(plain(getattr(thing, item.name)) for item in dataclasses.fields(thing))]
    if isinstance(thing, list | tuple):
        return [plain(item) for item in thing]
    if isinstance(thing, np.ndarray):
        return [thing.shape, thing.astype(complex).tobytes()]
    return repr(float(thing)) if isinstance(thing, float) else thing


def finished(run):
    """Return everything in the branch at the end of ``run``, for comparison."""
    for _ in run.events():
        pass
    return plain(run.branch)
