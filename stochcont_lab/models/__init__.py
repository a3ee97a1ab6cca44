"""The systems of the paper. Each implements `stochcont_lab.Model`."""

from ._active_ising import ActiveIsing
from ._ising import Ising
from ._swift_hohenberg import SwiftHohenberg

__all__ = [
    "ActiveIsing",
    "Ising",
    "SwiftHohenberg",
]
