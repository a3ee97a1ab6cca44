"""Runs as HDF5 files. ``docs/saving.md`` gives the layout, which every later release must still read."""

from .reading import read
from .writing import Checkpoint, save

__all__ = ["Checkpoint", "read", "save"]
