"""The systems of the paper. Each implements `stochcont_lab.Model`."""

from .swift_hohenberg import SwiftHohenberg

__all__ = [
    "SwiftHohenberg",
]
