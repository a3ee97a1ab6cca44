"""Stand-ins for the code that a saved run lacks, so that its results can still be read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from .model import Model


class NotSavedError(RuntimeError):
    """A loaded run needs something that no file can hold."""


@dataclass(eq=False)
class MissingSchedule:
    """A schedule of the knob ``knob`` that was not passed to ``load``. ``name`` was the function's."""

    knob: str
    name: str

    def __call__(self, p: float) -> NoReturn:
        raise NotSavedError(
            f"this run has a schedule of {self.knob} ({self.name}), and a file holds no code: "
            f"pass it again, as load(path, {self.knob}=...)"
        )


@dataclass(eq=False, repr=False)
class MissingModel(Model):
    """A user's model that was not passed to ``load``. ``name`` was its repr, and ``code`` its fingerprints."""

    name: str
    parameter: str
    observable: str | Sequence[str]
    integer_tau: bool
    block: int
    period: Any = None
    integer_p: bool = False
    code: tuple[str, ...] = ()
    record_names: tuple[str, ...] = ()

    max_lifting = math.inf

    def __repr__(self) -> str:
        return self.name

    def refuse(self, *arguments: Any) -> NoReturn:
        raise NotSavedError(
            f"this run was made with {self.name}, and a file holds no code: "
            "to go on, pass the model again, as load(path, model=...)"
        )

    create = lift = evolve = restrict = read_records = refuse  # type: ignore[assignment]
