"""Testing a user's model before a long run."""

from .checking import check_model
from .report import ModelReport

__all__ = ["ModelReport", "check_model"]
