"""Try Network on other people's models, which are not part of this project.

    python benchmarks/published_networks.py suite FOLDER [CASE ...]      # the SBML Test Suite's stochastic cases
    python benchmarks/published_networks.py biomodels FOLDER [CASE ...]  # BIOMD0000000233.xml and others

The suite's files may lie in FOLDER itself or in a folder for each case. The BioModels run with size="auto" and default
settings. To time another release on the same cases, put its checkout on PYTHONPATH.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import stochcont_lab as scl
from stochcont_lab.models import Network

REPLICAS = 10_000
Z_RANGE, Y_RANGE = 3, 5  # the suite's own, for the mean and the variance
Z_WORST = 4.7  # which one of some 4,000 normal numbers exceeds in one run of a hundred
SKEWED = "00003"  # its counts are far from normal, so that the suite's Y does not apply

WITHIN = 0.03  # of a special point's p, or of x where the branch has none

# The parameter, the bounds with the start first, and the special points of the deterministic limit.
BRANCHES = {
    "233": ("r1.k1", (10, 4), [("fold", 6)]),
    "027": ("MAPKK", (30, 70), [("fold", 57.380), ("fold", 39.246)]),
    "485": ("B", (2, 5), [("fold", 3.4679)]),
    "507": ("IPTG", (1e-6, 1e-4), [("fold", 3.9232e-5)]),
    "012": ("n", (1.2, 2), [("hopf", 1.61928)]),
    "035": ("Reaction4.deltaR", (0.05, 0.15), [("hopf", 0.096241)]),
    "026": ("MAPKK", (35, 70), [("fold", 58.33), ("fold", 44.43)]),
    "026-k2": ("k2", (0.005, 0.02), [("fold", 0.013255), ("fold", 0.007965)]),
    "203": ("A", (30, 120), [("fold", 87.73), ("fold", 58.98)]),
    "275": ("x", (5, 35), [("fold", 25.89), ("fold", 9.75)]),
    "630": ("reaction_12.v", (0.0025, 0.004), [("fold", 0.003333), ("fold", 0.003057)]),
    "385": ("Rp", (1.6, 4.8), []),
    "toggle": ("v", (1, 4), [("branch", 2)]),
}
TOGGLE = "-> X; v/(1 + Y^2)\n-> Y; v/(1 + X^2)\nX -> ; X\nY -> ; Y\nX = 1; Y = 1; v = 1"  # it needs no file
# These are only simulated: for how long, and the options that they need.
SIMULATED = {
    "017": (1, {}),
    "093": (3600, {}),
    "409": (50, {}),
    "101": (1000, {"ignore_events": True}),
    "341": (1, {"infer_reactions": True}),
}


def scores(path, seed, workers):
    """Return Z and Y of one file, with a row for each time and a column for each species."""
    settings = dict(line.split(":", 1) for line in sibling(path, "settings.txt").read_text().splitlines() if line)
    species, exact = settings["variables"].replace(",", " ").split(), pd.read_csv(sibling(path, "results.csv"))
    model = Network.from_sbml(path, observable=species)
    x = (
        scl.simulate(model, None, exact.iloc[:, 0], replicas=REPLICAS, seed=seed, workers=workers)
        .filter(like="x_")
        .to_numpy()
    )
    mean, sd = (exact[[f"{name}-{part}" for name in species]].to_numpy() for part in ("mean", "sd"))
    deviations = x.reshape(REPLICAS, *mean.shape) * volumes(path, species) - mean
    if np.abs(deviations[:, sd == 0]).max(initial=0) > 1e-9:
        raise AssertionError(f"{path.name}: an amount that is certain is wrong")
    standard = deviations[:, sd > 0] / sd[sd > 0]
    return np.sqrt(REPLICAS) * standard.mean(axis=0), np.sqrt(REPLICAS / 2) * (np.mean(standard**2, axis=0) - 1)


def sibling(path, ending):
    return path.with_name(f"{path.name[:5]}-{ending}")


def volumes(path, names):
    """Return what turns each species' symbol into its amount, which is what the suite gives."""
    import libsbml

    document = libsbml.readSBML(str(path))
    model = document.getModel()
    species = map(model.getSpecies, names)
    return [1 if s.getHasOnlySubstanceUnits() else model.getCompartment(s.getCompartment()).getSize() for s in species]


def suite(folder, cases, seed, workers):
    paths = sorted(path for level in ("l2v4", "l3v2") for path in folder.rglob(f"*-sbml-{level}.xml"))
    paths = [path for path in paths if not cases or int(path.name[:5]) in map(int, cases)]
    zs, ys, refused = [], [], []
    for k, path in enumerate(paths):
        try:
            z, y = scores(path, 1000 * seed + k, workers)
        except ValueError as error:
            print(f"{path.name}  refused: {str(error).partition(': ')[2][:60]}")
            refused.append("<event" in path.read_text() and "event" in str(error))
            continue
        print(f"{path.name}  largest |Z| {np.abs(z).max():.2f}, |Y| {np.abs(y).max():.2f}", flush=True)
        zs.append(z)
        ys += [] if path.name.startswith(SKEWED) else [y]
    if not zs:
        sys.exit(f"no case was simulated from {folder}")
    z, y = np.abs(np.concatenate(zs)), np.abs(np.concatenate(ys or [[0]]))
    print(f"{len(zs)} files simulated and {len(refused)} refused. Z has an rms of {np.sqrt(np.mean(z**2)):.3f}.")
    print(f"{np.sum(z > Z_RANGE)} of {z.size} lie outside ±{Z_RANGE}, where chance gives {0.0027 * z.size:.0f}.")
    print(f"Without case 3, {np.sum(y > Y_RANGE)} of {y.size} values of Y lie outside ±{Y_RANGE}.")
    return all(refused) and z.max() < Z_WORST and np.mean(y > Y_RANGE) < 0.01


def followed(folder, case, size, seed, workers, limit):
    """Return whether the run is right, and what it found. It is given up after ``limit`` seconds of CPU time."""
    parameter, ends, known = BRANCHES[case]
    read, source = (Network.from_antimony, TOGGLE) if case == "toggle" else (Network.from_sbml, file_of(folder, case))
    deadline, model = time.process_time() + limit, read(source, parameter, size=size)
    kind = scl.Diagram if case == "toggle" else scl.Continuation
    run = kind(model, ends[0], tuple(sorted(ends)), seed=seed, workers=workers)
    late = any(time.process_time() > deadline for _ in run.events())
    frame, found = run.to_frame(), (run if case == "toggle" else run.branch).special_points
    ok = frame.query("status == 'ok'")
    lines = [f"size {model.size:g}: {len(ok)} of {len(frame)} points ok" + ", and not finished" * late]
    lines[0] += f"; {np.sum(frame.stability == 'undetermined')} undetermined"
    right = not late and list(found.kind) == [kind for kind, _ in known]
    for special in found.itertuples():
        exact = min((p for kind, p in known if kind == special.kind), key=lambda p: abs(p - special.p), default=np.nan)
        right &= abs(special.p / exact - 1) < WITHIN
        lines.append(f"{special.kind} at {special.p:.5g} ± {special.p_se:.2g}, off by {special.p / exact - 1:+.2%}")
    if len(ok):
        x, se = (ok.filter(regex=rf"^x(_\d+)?{end}$").to_numpy() for end in ("", "_se"))
        lines.append(
            f"median standard error {np.median((se / np.abs(x).max(axis=0)).max(axis=1)):.3%} of the largest x"
        )
    if not known and (right := right and len(ok) > 0):
        p, limit_x = model.deterministic(tuple(sorted(ends)))
        order = np.argsort(p)[: np.isfinite(p).sum()]
        exact = np.column_stack([np.interp(ok.p, p[order], own[order]) for own in limit_x.reshape(len(p), -1).T])
        off = np.abs((x / exact).mean(axis=0) - 1).max()
        right &= off < WITHIN
        lines.append(f"the species that is furthest from its deterministic limit is off by {off:.2%}")
    return right, lines


def simulated(folder, case, size, seed, workers, limit):
    duration, options = SIMULATED[case]
    model = Network.from_sbml(file_of(folder, case), size=size, **options)
    x = scl.simulate(model, None, np.linspace(0, duration, 11), replicas=8, seed=seed, workers=workers).filter(like="x")
    return x.min(axis=None) >= 0, [f"size {model.size:g}: simulated to time {duration}"]


def file_of(folder, case):
    return folder / f"BIOMD0000000{case[:3]}.xml"


def biomodels(folder, cases, size, seed, workers, limit):
    passed = True
    for case in cases or [*BRANCHES, *SIMULATED]:
        began = time.process_time()
        with warnings.catch_warnings(record=True, action="default") as said:
            try:
                right, lines = (followed if case in BRANCHES else simulated)(folder, case, size, seed, workers, limit)
            except (TypeError, ValueError, scl.ModelError) as error:
                right, lines = False, [f"{type(error).__name__}: {str(error)[:200]}"]
        lines += [f"warning: {warning.message}" for warning in said]
        took = (
            f"{case}, seed {seed}: {'right' if right else 'WRONG'}, in {time.process_time() - began:.1f} s of CPU time"
        )
        print(took, *lines, sep="\n    ", flush=True)
        passed &= right
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["suite", "biomodels"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--size", type=float, help='for the BioModels, in place of "auto"')
    parser.add_argument("--limit", type=float, default=900, help="seconds of CPU time for one of the BioModels")
    given = parser.parse_args()
    if given.what == "suite":
        ok = suite(given.folder, given.cases, given.seed, given.workers)
    else:
        ok = biomodels(given.folder, given.cases, given.size or "auto", given.seed, given.workers, given.limit)
    print("passed" if ok else "FAILED")
    sys.exit(not ok)
