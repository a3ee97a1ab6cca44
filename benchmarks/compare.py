"""Run the accuracy benchmarks and the hard cases on fixed seeds, and compare two versions of the package row by row.

python benchmarks/compare.py BEFORE [AFTER] [--rows PATTERN ...] [--save FILE] [--jobs N]

A version is a commit, a folder that holds stochcont_lab (such as "."), or a JSON file written by --save. The benchmarks
are always those beside this script. Beside a file, the other version is run on the rows and seeds that the file holds.

python benchmarks/compare.py HEAD~1 . --rows "steering/*" random_steering
python benchmarks/compare.py main --save main.json
python benchmarks/compare.py main.json . --rows "steering/*cusp"

Coverage is the share of deviations within 1.96 standard errors, and the error is the rms error of the special points.
Simulated time and calls are summed over a row's runs. In the accuracy, curve and cycle rows, built-in models are not
counted.
"""

import argparse
import contextlib
import fnmatch
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from baseline_rows import ROWS
from harness import covered

HERE = Path(__file__).resolve().parent
FORMATS = {
    "misses": "{:.0f}",
    "coverage": "{:.1%}",
    "rms z": "{:.2f}",
    "error": "{:.2g}",
    "simulated": "{:,.0f}",
    "calls": "{:,.0f}",
    "CPU s": "{:.0f}",
}


def git(*arguments):
    return subprocess.run(["git", "-C", HERE.parent, *arguments], check=True, capture_output=True).stdout


def is_saved(version):
    return version.endswith(".json")


def is_tree(version):
    return (Path(version) / "stochcont_lab").is_dir()


def exists(version):
    if is_saved(version):
        return Path(version).is_file()
    try:
        return is_tree(version) or bool(git("rev-parse", "--verify", f"{version}^{{commit}}"))
    except subprocess.CalledProcessError:
        return False


@contextlib.contextmanager
def checked_out(version):
    """Yield a folder that holds this version of the package, and a name for it."""
    if is_tree(version):
        yield Path(version).resolve(), version
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=git("archive", version, "stochcont_lab"), check=True)
        yield Path(folder), git("rev-parse", "--short", version).decode().strip()


def measure(version, tasks, jobs, save):
    """Measure ``tasks`` in a process that imports this version. The file ``save`` is renewed after each of them."""
    with checked_out(version) as (tree, name):
        measured = {"version": name, "records": []}
        command = [sys.executable, HERE / "baseline_rows.py", "--tree", tree, "--jobs", str(jobs)]
        environment = os.environ | {"PYTHONPATH": str(tree)}
        with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
            child.stdin.write(json.dumps(tasks).encode())
            child.stdin.close()
            for line in child.stdout:
                measured["records"].append(record := json.loads(line))
                print(f"{name}: {describe(record)}", file=sys.stderr, flush=True)
                if save:
                    save.write_text(json.dumps(measured))
    if child.returncode:
        sys.exit(f"The benchmarks of {name} ended with the status {child.returncode}.")
    return measured


def describe(record):
    return f"{record['row']}, seed {record['seed']}, {record['misses']} missed: {record['text']}"


def rms(values):
    return np.sqrt(np.mean(np.square(values))) if values else np.nan


def figures(records):
    z, errors = ([value for record in records for value in record[key]] for key in ("z", "errors"))
    return {
        "misses": sum(record["misses"] for record in records),
        "coverage": np.mean(covered(z)) if z else np.nan,
        "rms z": rms(z),
        "error": rms(errors),
        "simulated": sum(record["simulated"] for record in records) or np.nan,
        "calls": sum(record["calls"] for record in records) or np.nan,
        "CPU s": sum(record["seconds"] for record in records),
    }


def cell(template, values):
    return " → ".join("–" if np.isnan(value) else template.format(value) for value in values)


def table(versions):
    """Return a line for each row. ``versions`` holds the records of one version or of two, on the same seeds."""
    lines = {}
    for row in dict.fromkeys(record["row"] for record in versions[0]):
        own = [[record for record in records if record["row"] == row] for records in versions]
        found = [figures(records) for records in own]
        lines[row] = {"seeds": len(own[0])} | {key: cell(FORMATS[key], [f[key] for f in found]) for key in FORMATS}
        if len(found) == 2:
            lines[row]["time ratio"] = cell("{:.2f}", [found[1]["simulated"] / found[0]["simulated"]])
    return pd.DataFrame.from_dict(lines, orient="index").to_string()


def key(record):
    return record["row"], record["seed"]


def choose_tasks(saved, arguments):
    """Return the pairs (row, seed) to compare. Saved files decide them, if there are any."""
    if saved:
        held = [{key(record) for record in measured["records"]} for measured in saved]
        tasks = [key(record) for record in saved[0]["records"] if all(key(record) in keys for keys in held)]
    else:
        tasks = []
        for name, row in ROWS.items():
            first = row.first_seed if arguments.first_seed is None else arguments.first_seed
            count = arguments.seeds if arguments.seeds and row.seeds > 1 else row.seeds
            tasks += [(name, first + n) for n in range(count)]
    return [task for task in tasks if any(fnmatch.fnmatchcase(task[0], pattern) for pattern in arguments.rows)]


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("versions", nargs="*", metavar="VERSION", help="a commit, a folder or a JSON file")
    parser.add_argument("--rows", nargs="+", default=["*"], metavar="PATTERN", help="names, which may hold * and ?")
    parser.add_argument("--list", action="store_true", help="name the rows")
    parser.add_argument("--save", type=Path, metavar="FILE", help="write the last version's rows to this JSON file")
    parser.add_argument("--first-seed", type=int, help="in place of each row's own")
    parser.add_argument("--seeds", type=int, help="how many, in the rows that do not pool their runs")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="print the line of each seed below the table")
    arguments = parser.parse_args()
    if arguments.list:
        print(*ROWS, sep="\n")
        parser.exit()
    versions = arguments.versions
    if len(versions) not in (1, 2):
        parser.error("give one version or two")
    if unknown := [version for version in versions if not exists(version)]:
        parser.error(f"{unknown[0]} is no commit, saved file or folder that holds stochcont_lab")
    if unmatched := [pattern for pattern in arguments.rows if not fnmatch.filter(ROWS, pattern)]:
        parser.error(f"no row matches {unmatched[0]}; --list names them")
    if arguments.save and (is_saved(versions[-1]) or not is_saved(arguments.save.name)):
        parser.error("--save needs a name that ends in .json, and a last version that is not a file already")
    if any(map(is_saved, versions)) and (arguments.first_seed is not None or arguments.seeds):
        parser.error("a saved file fixes the seeds")
    return arguments


def main():
    arguments = parse_arguments()
    saved = {version: json.loads(Path(version).read_text()) for version in filter(is_saved, arguments.versions)}
    if not (tasks := choose_tasks(list(saved.values()), arguments)):
        sys.exit("The saved files hold none of these rows on the same seeds.")
    names, versions = [], []
    for number, version in enumerate(arguments.versions, 1):
        save = arguments.save if number == len(arguments.versions) else None
        measured = saved.get(version) or measure(version, tasks, arguments.jobs, save)
        names.append(measured["version"])
        versions.append([record for record in measured["records"] if key(record) in tasks])
    print(" → ".join(names), table(versions), sep="\n")
    if arguments.verbose:
        for name, records in zip(names, versions, strict=True):
            print("", name, *map(describe, records), sep="\n")


if __name__ == "__main__":
    main()
