"""What a curve follows: a family of models, one for each value of q."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..._sampling.sampler import Sampler
from ..._simulators.contract import paired
from ..._simulators.model import Model, System
from ..._support.arrays import Floats
from ..node import Memory
from ..settings import ADAPTABLE
from ..work import Work
from .source import Source


class Family(System, ABC):
    """A system whose parameter is q, and whose observable is a special point ``(p, x_0, ...)`` of its member at q.

    p and x are in the coordinates of the run that found the ``source``.

    Attributes
    ----------
    p_bounds, vector
        The range outside which no member is called, and whether x is a vector.
    """

    source: Source
    p_bounds: tuple[float, float]
    vector: bool
    _log_q = False

    @abstractmethod
    def member(self, q: float, y: Floats, parent: Sampler) -> tuple[Model, Sampler]:
        """Return the model at the user's ``q``, for use near ``y = (p, x_0, ...)``, and what runs it."""

    @abstractmethod
    def place(self, y: Floats) -> str:
        """Name the p of ``y = (p, x_0, ...)``, for a message."""

    def in_logarithm(self) -> Family:
        """Return the same family with ln q as its parameter."""
        family = copy.copy(self)
        family._log_q = True
        return family

    def _shown(self, p: float) -> float:
        return math.exp(p) if self._log_q else p


def family_of(system: System) -> Family:
    assert isinstance(system, Family)
    return system


def member_work(work: Work, y: Floats, memory: Memory | None = None) -> Work:
    """Return the working state of a branch at the q of ``y``, which starts at the rest of it."""
    family = family_of(work.model)
    q = work.model._shown(float(np.clip(y[0], *work.settings.bounds)))
    model, sampler = family.member(q, y[1:], work.sampler)
    settings = replace(
        work.settings,
        **{name: getattr(work.knobs, name) for name in ADAPTABLE},
        start=paired(y[1:], family.vector),
        bounds=family.p_bounds,
        scale=paired(work.scale[1:], family.vector),
        tol=None,
        log_p=False,
    )
    return Work(model, settings, (), work.history, sampler, memory or Memory(), lambda same: (same, {}))


def where(family: System, y: Floats) -> str:
    """Name the point ``y = (q, p, x_0, ...)``, for a message."""
    return f"{family.parameter} = {family._shown(y[0]):.6g}, {family_of(family).place(y[1:])}"
