import numpy as np
from lammps import lammps

import stochcont_lab as scl

# An atom is tied to a fixed one by a bond with two wells, (r − 3)⁴/4 − (r − 3)²/2, and is pulled with the force p.
SYSTEM = """
atom_style bond
atom_modify map array
region box block -10 10 -5 5 -5 5
create_box 1 box bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 1
create_atoms 1 single 0 0 0
create_atoms 1 single 2 0 0
mass 1 0.05
pair_style zero 5
pair_coeff * *
bond_style class2
bond_coeff 1 3 -0.5 0 0.25
create_bonds single/bond 1 1 2
group pulled id 2
fix move pulled nve
"""


def initial(p, rng):
    simulator = lammps(cmdargs=["-screen", "none", "-log", "none"])
    simulator.commands_string(SYSTEM)
    return simulator


def evolve(simulator, p, tau, rng):
    steps = int(np.ceil(tau / 0.01))
    simulator.commands_string(f"""
        fix bath pulled langevin 1e-4 1e-4 0.05 {rng.integers(1, 900_000_000)}
        fix pull pulled addforce {p} 0 0
        fix rail pulled setforce NULL 0 0
        timestep {tau / steps}
        run {steps} post no
    """)
    return simulator


def dump(simulator):
    return b"".join(bytes(simulator.gather_atoms(name, 1, 3)) for name in "xv")


def restore(data):
    simulator = initial(None, None)
    for name, values in zip("xv", np.frombuffer(data).reshape(2, -1).copy(), strict=True):
        simulator.scatter_atoms(name, 1, 3, np.ctypeslib.as_ctypes(values))
    return simulator


model = scl.FunctionModel(
    initial=initial,
    evolve=evolve,
    restrict=lambda simulator: simulator.gather_atoms("x", 1, 3)[3],
    dump=dump,
    restore=restore,
    close=lambda simulator: simulator.close(),
    parameter="force",
    observable="length",
)
arguments = {"start": -1, "bounds": (-1, 1)}

if __name__ == "__main__":
    with scl.Continuation(model, **arguments) as run:
        print(run.run().special_points)
