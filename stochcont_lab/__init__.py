"""Bifurcation diagrams of stochastic simulators."""

import typing as _typing
from importlib import import_module as _import

from ._check import ModelReport, check_model
from ._diagram import Diagram
from ._diagram.loading import load
from ._engine.journal import Intervention
from ._results.branch import Branch
from ._results.cost import Cost
from ._results.events import Adjustment, Cycle, Fit, Point, Progress, SpecialPoint, StopReason
from ._results.lifetime import Front, Lifetime
from ._results.power_law import PowerLaw, fit_power_law
from ._runs.continuation import Continuation
from ._runs.lifetimes import Lifetimes
from ._runs.probe import probe
from ._runs.simulate import simulate
from ._simulators.function_model import FunctionModel
from ._simulators.model import Model, ModelError
from ._simulators.snapshot import Snapshot

if _typing.TYPE_CHECKING:
    from ._lab import Lab

__all__ = [
    "Adjustment",
    "Branch",
    "Continuation",
    "Cost",
    "Cycle",
    "Diagram",
    "Fit",
    "Front",
    "FunctionModel",
    "Intervention",
    "Lab",
    "Lifetime",
    "Lifetimes",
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
    "simulate",
]


def __getattr__(name: str) -> _typing.Any:
    # These bring in numba, Bokeh or ipywidgets, which a script on a cluster may have no use for.
    if name == "Lab":
        return _import("._lab", __name__).Lab
    if name in ("models", "plots"):
        return _import(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "models", "plots"]
