"""The result of a run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from . import shortcuts
from .events import Observable, Point, SpecialPoint, StopReason
from .vertical import Vertical

_COLUMNS = ("theta", "delta", "multiplier", "stability", "tau", "M", "sigma", "ds", "status", "n_unstable")
_ENDS = ("min", "max", "min_se", "max_se")


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """The points of a run at one moment. It does not change when the run goes on.

    Attributes
    ----------
    points, specials
        The accepted points and the bifurcations between them, in order.
    stop_reason
        Why the run ended, or None while it can go on.
    parameter, observables
        The model's labels of p and of each component of x.
    vector
        Whether x is a vector.
    method
        The name of the method that found it.
    log_p
        Whether the run steps in ln p, so that p is drawn on a logarithmic axis.
    origin
        The special point from which it was switched, if it was. It is drawn from there.
    model_records
        The names of the quantities that the model records now. See `record_names` for those of the points.
    notes
        What the model has to say of these points, such as that noise has moved them far from its deterministic limit.
    """

    points: tuple[Point, ...]
    specials: tuple[SpecialPoint, ...]
    stop_reason: StopReason | None
    parameter: str
    observables: tuple[str, ...]
    vector: bool
    method: str
    log_p: bool = False
    origin: SpecialPoint | None = None
    model_records: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    def __getitem__(self, index: int) -> Point:
        return self.points[index]

    @property
    def x_columns(self) -> list[str]:
        """The names of the observable's columns: ``x``, or ``x_0``, ``x_1``, ..."""
        return [f"x_{j}" for j in range(len(self.observables))] if self.vector else ["x"]

    @property
    def record_names(self) -> tuple[str, ...]:
        """The names of the recorded quantities. A point that was found without one has NaN for it in tables."""
        return tuple(dict.fromkeys([*self.model_records, *(name for point in self.points for name in point.recorded)]))

    def _with_records(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add the columns ``name`` and ``name_se`` of each recorded quantity to the table of points."""
        for name in self.record_names:
            frame[name] = np.array([point.recorded.get(name, np.nan) for point in self.points])
            frame[f"{name}_se"] = np.array([point.recorded_se.get(name, np.nan) for point in self.points])
        return frame

    @property
    def _column_labels(self) -> dict[str, str]:
        """The model's label for each column that has one."""
        return dict(zip(["p", *self.x_columns], [self.parameter, *self.observables], strict=True))

    def to_frame(self) -> pd.DataFrame:
        """Return the points as a table, one row each."""
        errors = [f"{name}_se" for name in self.x_columns]
        rows = [
            [q.p, *_parts(q.x), q.p_se, *_parts(q.x_se), *(getattr(q, name) for name in _COLUMNS)] for q in self.points
        ]
        frame = pd.DataFrame(rows, columns=["p", *self.x_columns, "p_se", *errors, *_COLUMNS])
        if cycles := [q.cycle for q in self.points if q.cycle]:
            ends = [f"{name}_{end}" for end in _ENDS for name in self.x_columns]
            more = [
                [c.period, c.period_se, *np.ravel([getattr(c, f"x_{end}") for end in _ENDS]), c.source] for c in cycles
            ]
            frame = frame.join(pd.DataFrame(more, columns=["period", "period_se", *ends, "source"]))
        return self._with_records(frame)

    @property
    def special_points(self) -> pd.DataFrame:
        """The folds, branch points, Hopf points and period doublings as a table."""
        rows = [[s.kind, s.p, s.p_se, *_parts(s.x)] for s in self.specials]
        return pd.DataFrame(rows, columns=["kind", "p", "p_se", *self.x_columns])

    to_csv, save_figure, save_html = shortcuts.to_csv, shortcuts.save_figure, shortcuts.save_html
    _repr_html_ = shortcuts.branch_summary

    def __repr__(self) -> str:
        flagged = sum(point.status != "ok" for point in self.points)
        found = ", ".join(f"{s.kind} at {s.p:.5g} ± {s.p_se:.2g}" for s in self.specials)
        parts = [
            f"{len(self)} points",
            f"{flagged} flagged" * bool(flagged),
            found,
            str(self.stop_reason or ""),
            *self.notes,
        ]
        return f"<Branch: {'; '.join(filter(None, parts))}>"


def _parts(x: Observable) -> list[float]:
    return np.ravel(x).tolist()


def as_branch(result: Any) -> Branch:
    """Return the branch of a run, or a branch itself."""
    branch = getattr(result, "branch", result)
    if not isinstance(branch, Branch):
        raise TypeError(
            f"expected a run, a branch or a diagram, not {type(result).__name__}; pass reference data as overlays="
        )
    return branch


def on_log_axis(branches: Sequence[Branch]) -> bool:
    """Say whether one of ``branches`` asks for a logarithmic axis of p, and all can be drawn on it."""
    return any(b.log_p for b in branches) and all(b.log_p or all(q.p > 0 for q in b) for b in branches)


def has_branches(results: Sequence[Any]) -> bool:
    """Whether ``results`` are more than lifetimes that have no diagram."""
    return any(getattr(one, "_diagram", True) is not None for one in results)


def to_draw(
    results: Sequence[Any], labels: Sequence[str] | None, component: Any
) -> tuple[list[Branch], list[str], Vertical]:
    """Check the arguments that all diagrams take. A `Diagram` stands for its visible branches, with their names.
    Both ways from one start have the same name, and are drawn as one curve. If that is all, its name is empty.

    A curve in two parameters stands for its plane. The list of labels is empty if there are none.
    """
    named = [pair for one in results for pair in (one._drawn() if hasattr(one, "_drawn") else [("", as_branch(one))])]
    if any(hasattr(branch, "plane") for _, branch in named):
        named = _one_kind(named)
    if not (branches := [branch for _, branch in named]):
        raise ValueError("a diagram needs at least one run or branch that is not hidden")
    fewest = min(branches, key=lambda branch: len(branch.observables))
    records = list(dict.fromkeys(name for branch in branches for name in branch.record_names))
    vertical = Vertical.of(component, branches[0].observables[: len(fewest.observables)], branches[0].vector, records)
    if labels is None:
        own = len(named) > 1 and any(name for name, _ in named)
        names = [name or f"run {i + 1}" for i, (name, _) in enumerate(named) if own]
        return branches, names if len(set(names)) > 1 else [""] * len(names), vertical
    names = [labels] if isinstance(labels, str) else [str(label) for label in labels]
    if len(names) != len(branches):
        raise ValueError(f"labels has {len(names)} names for {len(branches)} branches")
    return branches, names, vertical


def _one_kind(named: list[tuple[str, Any]]) -> list[tuple[str, Branch]]:
    """Keep curves in two parameters if one comes first, and else branches. Only a diagram may have both."""
    curves = hasattr(named[0][1], "plane")
    if any(hasattr(branch, "plane") != curves and not name for name, branch in named):
        raise ValueError(
            "curves in two parameters have other axes than branches, so draw them in a figure of their own"
        )
    return [(name, getattr(branch, "plane", branch)) for name, branch in named if hasattr(branch, "plane") == curves]
