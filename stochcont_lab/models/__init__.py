"""The systems of the paper. Each implements `stochcont_lab.Model`."""

from .ising import Ising
from .swift_hohenberg import SwiftHohenberg

__all__ = [
    "Ising",
    "SwiftHohenberg",
]
