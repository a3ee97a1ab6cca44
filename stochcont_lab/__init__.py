"""Bifurcation diagrams of stochastic simulators."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .check import ModelReport, check_model
from .continuation import Continuation, load
from .engine.branch import Branch
from .engine.cloud import probe
from .engine.events import Adjustment, Fit, Point, Progress, SpecialPoint, StopReason
from .engine.function_model import FunctionModel
from .engine.journal import Intervention
from .engine.model import Model, ModelError
from .engine.power_law import PowerLaw, fit_power_law
from .engine.snapshot import Snapshot

if TYPE_CHECKING:
    from .lab import Lab

__all__ = [
    "Adjustment",
    "Branch",
    "Continuation",
    "Fit",
    "FunctionModel",
    "Intervention",
    "Lab",
    "Model",
    "ModelError",
    "ModelReport",
    "Point",
    "PowerLaw",
    "Progress",
    "Snapshot",
    "SpecialPoint",
    "StopReason",
    "check_model",
    "fit_power_law",
    "load",
    "probe",
]


def __getattr__(name: str) -> Any:
    # The dashboard brings in Bokeh and ipywidgets, which a script on a cluster has no use for.
    if name == "Lab":
        from .lab import Lab

        return Lab
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
