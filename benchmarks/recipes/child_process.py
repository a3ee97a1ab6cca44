import subprocess
import sys
from pathlib import Path

import stochcont_lab as scl

PROGRAM = [sys.executable, "-S", Path(__file__).with_name("child_program.py")]


def launch():
    return subprocess.Popen(PROGRAM, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def ask(child, command):
    print(command, file=child.stdin, flush=True)
    return child.stdout.readline()


def evolve(child, p, tau, rng):
    ask(child, f"run {p} {tau} {rng.integers(2**32)}")
    return child


def restore(data):
    ask(child := launch(), f"set {float(data)}")
    return child


def close(child):
    child.kill()
    child.communicate()


model = scl.FunctionModel(
    initial=lambda p, rng: launch(),
    evolve=evolve,
    restrict=lambda child: float(ask(child, "read")),
    dump=lambda child: ask(child, "read").encode(),
    restore=restore,
    close=close,
)
arguments = {"start": -1, "bounds": (-1, 1)}

if __name__ == "__main__":
    with scl.Continuation(model, **arguments) as run:
        print(run.run().special_points)
