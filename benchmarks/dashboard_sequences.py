"""Drive the dashboard's state with random sequences of actions, and check that nothing is lost.

python benchmarks/dashboard_sequences.py [--first-seed N] [--seeds N] [--length N]
"""

import argparse
import sys
import tempfile
import time
import traceback
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import lab_sequences

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--length", type=int, default=20, help="the number of actions in a sequence")
    given, failed, began = parser.parse_args(), 0, time.process_time()
    for seed in range(given.first_seed, given.first_seed + given.seeds):
        with tempfile.TemporaryDirectory() as folder:
            try:
                lab_sequences.play(seed, folder, given.length)
            except Exception:
                failed += 1
                print(traceback.format_exc(limit=-3), flush=True)
    seconds = time.process_time() - began
    print(f"{given.seeds - failed} of {given.seeds} sequences of {given.length} actions pass; {seconds:.0f} s of CPU")
    sys.exit(failed > 0)
