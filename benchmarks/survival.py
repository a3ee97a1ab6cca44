"""Do to long runs what a cluster does, many times over, and see that they go on with the same numbers.

python benchmarks/survival.py [closings kills bytes] [--times N]
"""

import argparse
import faulthandler
import logging
import multiprocessing
import os
import random
import signal
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

import stochcont_lab as scl
from stochcont_lab._storage import writing

PATIENCE = 60  # seconds, after which one trial counts as hung and ends the benchmark


def lifted(drift, noise, step):
    def evolve(x, p, tau, rng):
        steps = int(np.ceil(tau / step))
        for dt in [tau / steps] * steps:
            x = x + drift(x, p) * dt + noise * np.sqrt(dt) * rng.standard_normal(x.shape)
        return x

    return scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True)


def table(run):
    run.run(progress=False)
    return run.to_frame().to_csv()


def broken_off(run, sabotage, delay):
    """Drive the run, with ``sabotage`` on another thread after ``delay``. Return whether that stopped it."""
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    (timer := threading.Timer(delay, sabotage)).start()
    try:
        run.run(progress=False)
    except scl.ModelError:
        return True
    finally:
        timer.join()
        faulthandler.cancel_dump_traceback_later()
    return False


def closings(times=200):
    """Close a Dask client in mid-run."""
    from distributed import Client, LocalCluster

    def make(**options):
        return scl.Continuation(
            lifted(lambda x, p: p - x, 0.01, 0.5), (0, 0.1), (0, 1), max_points=6, seed=1, **options
        )

    expected, stopped, same = table(make()), 0, 0
    logging.disable(logging.ERROR)
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        for _ in range(times):
            run = make(executor=(client := Client(cluster.scheduler_address, set_as_default=False)))
            stopped += broken_off(run, client.close, random.uniform(0, 0.1))
            run.executor = None
            same += table(run) == expected
    print(f"{times} closings: no hang; {stopped} stopped the run, and {same} runs went on to the same numbers")


def kills(times=20):
    """Kill the worker of a whole diagram."""

    def make(**options):
        model = lifted(lambda x, p: x * (p + x**2 - x**4), 0.002, 0.1)
        return scl.Diagram(model, (-0.1, 0.0), (-0.1, 0.1), ds=0.15, seed=3, search=2, **options)

    expected, stopped, same = table(whole := make()), 0, 0
    for _ in range(times):
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            worker, diagram = pool.submit(os.getpid).result(), make(executor=pool)
            delay = random.uniform(0, 1.5 * whole.cost.seconds)
            stopped += broken_off(diagram, lambda worker=worker: os.kill(worker, signal.SIGKILL), delay)
        diagram.executor = None
        same += table(diagram) == expected
    print(f"{times} kills: {stopped} stopped the diagram, and {same} diagrams went on to the same numbers")


def written(branches):
    starts, model = [(0, float(k)) for k in range(branches)], lifted(lambda x, p: np.rint(x) - x, 0.001, 0.5)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(writing, "append", wraps=writing.append) as appended,
        mock.patch.object(writing, "write_whole", wraps=writing.write_whole) as replaced,
    ):
        scl.Diagram(model, starts, (0, 1), ds=0.4, scale=(1, 1), seed=1, checkpoint=Path(folder, "d.h5")).run(False)
    return sum(len(c.args[2]) for c in appended.call_args_list) + sum(len(c.args[1]) for c in replaced.call_args_list)


def sizes(times=None):
    """Count the bytes that a diagram's checkpoint writes."""
    few, many = written(10), written(100)
    print(f"10 branches write {few:,} bytes and 100 write {many:,}, which is {many / few:.1f} times as many")


if __name__ == "__main__":
    cases = {"closings": closings, "kills": kills, "bytes": sizes}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(cases), help=", ".join(cases))
    parser.add_argument("--times", type=int)
    given = parser.parse_args()
    for name in given.cases:
        cases[name](*[given.times] if given.times else [])
