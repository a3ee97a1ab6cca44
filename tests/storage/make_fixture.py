"""Write format_4.h5 and format_4_lifetimes.h5, and beside each what a reader must find there.

The files of a released format must never change. A later format gets a fixture of its own.
"""

import sys
from pathlib import Path

from rare_events import epidemic
from toys import recorded_cusp, stepped

import stochcont_lab as scl


def write_lifetimes(path):
    diagram = scl.Diagram(epidemic(100), 1.8, (1.5, 3), ds=0.2, seed=1).run()
    lifetimes = diagram.lifetimes([2, 2.4], until=0).run()
    lifetimes.horizon = 1000
    diagram.save(path)
    lifetimes.to_csv(path.with_suffix(".csv"))


if __name__ == "__main__":
    path = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("format_4.h5")
    diagram = scl.Diagram(recorded_cusp(), 0.1, (-0.1, 0.6), budget=10**6, seed=1, checkpoint=path)
    diagram.rename("branch 1", "steered, ρ₀")
    run = diagram.runs["steered, ρ₀"]
    run.tune(budget=20)
    assert run.run().stop_reason == "budget"
    run.tune(budget=500_000)
    while not run.branch.specials:
        stepped(run, 1)
    run.refine(0, tol=3e-4)
    diagram.save(path)
    whole = path.stat().st_size
    stepped(run, 1)
    assert path.read_bytes().count(b"\x89SCL", whole) == 1, "the fixture must end in an addition"
    diagram.to_frame().to_csv(path.with_suffix(".csv"), index=False)
    print(diagram.cost, run.interventions)
    write_lifetimes(path.with_stem(f"{path.stem}_lifetimes"))
