"""Time stochcont_lab beside its peers, and print the tables of docs/performance.md.

    python benchmarks/speed.py                  # everything; use an otherwise idle machine
    python benchmarks/speed.py ising cores      # the rows whose names start so
    python benchmarks/speed.py --list

The Ising rows need mcising: pip install -e ".[peers]".
"""

import argparse
import os
import platform
import sys
import time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

# A row that claims one core must not borrow more through BLAS. This has to precede the import of NumPy.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", RAYON_NUM_THREADS="1")

import speed_costs
import speed_kernels
import speed_runs

TABLES = [speed_kernels.KERNELS, speed_runs.RUNS, speed_costs.SCALING, speed_costs.WAITS, speed_costs.SHARES]


def machine():
    """Describe the hardware and the versions."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    flags = facts.get("flags", "").split()
    vectors = "AVX-512" if "avx512bw" in flags else "AVX2" if "avx2" in flags else platform.machine()
    software = [f"Python {platform.python_version()}"]
    for package in ("numpy", "numba", "scipy", "mcising"):
        try:
            software.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            software.append(f"no {package}")
    processor = facts.get("model name", platform.processor())
    return f"{processor} ({vectors}), {os.cpu_count()} cores; {', '.join(software)}."


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="rows to measure, or the starts of their names")
    parser.add_argument("--repeats", type=int, default=3, help="measurements of each ratio (default: 3)")
    parser.add_argument("--list", action="store_true", help="name the rows and stop")
    arguments = parser.parse_args()
    rows = {name: label for table in TABLES for name, (label, _) in table.rows.items()}
    if arguments.list:
        print("\n".join(f"{name:20}{label}" for name, label in rows.items()))
        return
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    for start in arguments.names:
        if not any(name.startswith(start) for name in rows):
            parser.error(f"unknown row {start!r}; choose from {', '.join(rows)}")

    began = time.perf_counter()
    print(machine())
    for table in TABLES:
        if chosen := [name for name in table.rows if name.startswith(tuple(arguments.names) or "")]:
            print(f"\n### {table.title}\n")
            print_row("row", *table.columns)
            print_row(*["---"] * (1 + len(table.columns)))
        for name in chosen:
            label, measure = table.rows[name]
            try:
                cells = measure(arguments.repeats)
            except ModuleNotFoundError as missing:
                cells = [f"skipped: needs {missing.name}"] + [""] * (len(table.columns) - 2)
            print_row(f"`{name}`", label, *cells)
    print(f"\nThis took {time.perf_counter() - began:.0f} s.", file=sys.stderr)


if __name__ == "__main__":
    main()
