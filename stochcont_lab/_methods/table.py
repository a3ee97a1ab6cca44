"""The methods, by the names that users give them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._simulators.model import Floats, System
from .curves.method import LiftedCurve, SteeredCurve
from .cycles.birth import birth
from .cycles.method import Shooting, Watching
from .interface import Method
from .node import Node
from .paper.method import Paper
from .settled.method import SettledMethod
from .steered.method import Steered

METHODS: dict[str, Method] = {"settled": SettledMethod(), "paper": Paper(), "steered": Steered()}
METHODS |= {"curve": LiftedCurve(), "steered curve": SteeredCurve()}  # which `follow` chooses
METHODS |= {"cycles": Shooting(), "envelope": Watching()}  # which `switch` chooses at a Hopf point


def default_method(model: System) -> str:
    """Return the name of the method that a model gets unless another is asked for."""
    return "settled" if model._has("lift") else "steered"


def cycle_arguments(model: System, nodes: Sequence[Node], p: float) -> tuple[Floats, dict[str, Any]]:
    """Return the direction in which to leave the Hopf point at ``p`` that ends ``nodes``, and the other arguments."""
    mode, arguments = birth(model, nodes, p)
    return mode, arguments | {"method": "cycles" if model._has("lift") else "envelope"}
