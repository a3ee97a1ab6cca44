"""The systems of the paper. Each implements `stochcont_lab.Model`."""

from .active_ising import ActiveIsing
from .ising import Ising
from .swift_hohenberg import SwiftHohenberg

__all__ = [
    "ActiveIsing",
    "Ising",
    "SwiftHohenberg",
]
