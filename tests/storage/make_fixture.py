"""Write format_1.h5, and beside it what a reader must find there.

Once format 1 is released these files must never change. A later format gets a fixture of its own.
"""

from pathlib import Path

import stochcont_lab as scl
from stochcont_lab.models import SwiftHohenberg

if __name__ == "__main__":
    here = Path(__file__).parent
    model = SwiftHohenberg(dim=1, grid=8, pattern="flat", observable="modes")
    run = scl.Continuation(model, (-0.11, 0.0), (-0.2, 0.4), ds=0.06, n_fit=6, seed=1, workers=1)
    run.step()
    run.tune(tau=2.0)
    run.step()
    run.rewind(1)
    while not run.branch.specials:
        assert run.step() is not None
    run.save(here / "format_1.h5")
    run.to_frame().to_csv(here / "format_1.csv", index=False)
