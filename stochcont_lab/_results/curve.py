"""The result of following a special point in a second parameter."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from .._simulators.model import Floats
from .branch import Branch
from .events import Point, SpecialPoint

_COLUMNS = ("stability", "tau", "M", "sigma", "ds", "status", "leg")
_BAND = 2  # standard errors to each side
NAMES = {"fold": "fold", "hopf": "Hopf point", "period doubling": "period doubling"}


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvePoint(Point):
    """A point of a curve. Its ``stability`` and ``multiplier`` are those of the modes that are not critical.

    Attributes
    ----------
    q, q_se
        The second parameter. Its error is 0 if the point was found at fixed q.
    leg
        On which side of the start it lies: 0 or 1.
    """

    q: float
    q_se: float
    leg: int


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveSpecial(SpecialPoint):
    """A ``"cusp"`` of a curve, or a ``"turn"``, at which q has an extremum."""

    q: float
    q_se: float


def in_plane(item: Any) -> Any:
    """Return a point or a special point of a curve as one of a branch whose x is q."""
    if isinstance(item, CurveSpecial):
        return SpecialPoint(item.kind, item.p, item.p_se, item.q, item.found_at, np.zeros(2))
    return replace(Point(**{f.name: getattr(item, f.name) for f in fields(Point)}), x=item.q, x_se=item.q_se)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plane(Branch):
    """A curve as it is drawn: a branch whose x is q, with its points in their order along it."""

    kind: str
    log_q: bool

    def band(self) -> Floats:
        """Return the two edges of the band of two standard errors, of shape ``(2, points, 2)`` for p and q."""
        logs = np.array([self.log_p, self.log_q])
        y, se = np.reshape([(q.p, q.x, q.p_se, q.x_se) for q in self], (-1, 2, 2)).swapaxes(0, 1)
        if len(y) < 2:
            return np.array([y - _BAND * se, y + _BAND * se])
        se, y = se / np.where(logs, y, 1), np.log(y, out=y.copy(), where=logs)
        span = np.maximum(np.ptp(y, axis=0), se.max(axis=0)) + np.finfo(float).tiny
        steps = np.diff(y / span, axis=0)
        # At a cusp the curve turns back, and its sides stay as they are.
        steps[1:] *= np.cumprod(np.copysign(1, np.sum(steps[1:] * steps[:-1], axis=1)))[:, np.newaxis]
        normals = (np.vstack([steps[:1], steps]) + np.vstack([steps, steps[-1:]]))[:, ::-1] * [1, -1]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + np.finfo(float).tiny
        offsets = _BAND * np.linalg.norm(normals * se / span, axis=1, keepdims=True) * normals * span
        edges = np.array([y - offsets, y + offsets])
        return np.exp(edges, out=edges.copy(), where=logs)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curve(Branch):
    """The points of a curve in two parameters, in the order in which they were found.

    Attributes
    ----------
    kind
        What is followed: ``"fold"``, ``"hopf"`` or ``"period doubling"``.
    second, log_q
        The label of q, and whether the run steps in ln q.
    """

    points: tuple[CurvePoint, ...] = ()
    specials: tuple[CurveSpecial, ...] = ()
    kind: str
    second: str
    log_q: bool

    @property
    def along(self) -> list[CurvePoint]:
        """The points in their order along the curve."""
        return [q for q in reversed(self.points) if q.leg] + [q for q in self.points if not q.leg]

    @property
    def plane(self) -> Plane:
        """The curve in the plane of p and q, which is what figures draw."""
        points, specials = tuple(map(in_plane, self.along)), tuple(map(in_plane, self.specials))
        axes = self.parameter, (self.second,), False
        more: dict[str, Any] = {"model_records": self.model_records, "kind": self.kind, "log_q": self.log_q}
        return Plane(points, specials, self.stop_reason, *axes, self.method, self.log_p, **more)

    @property
    def _column_labels(self) -> dict[str, str]:
        return {"q": self.second, **super()._column_labels}

    def to_frame(self) -> pd.DataFrame:
        """Return the points as a table, one row each."""
        rows = [
            [q.q, q.p, q.p_se, q.q_se, *np.ravel(q.x), *np.ravel(q.x_se), *(getattr(q, name) for name in _COLUMNS)]
            for q in self.points
        ]
        errors = [f"{name}_se" for name in self.x_columns]
        columns = ["q", "p", "p_se", "q_se", *self.x_columns, *errors, *_COLUMNS]
        return self._with_records(pd.DataFrame(rows, columns=columns))

    @property
    def special_points(self) -> pd.DataFrame:
        """The cusps and the turns in q, as a table."""
        rows = [[s.kind, s.q, s.p, s.p_se, s.q_se, *np.ravel(s.x)] for s in self.specials]
        return pd.DataFrame(rows, columns=["kind", "q", "p", "p_se", "q_se", *self.x_columns])

    def __repr__(self) -> str:
        flagged = sum(point.status != "ok" for point in self.points)
        found = ", ".join(f"{s.kind} at q = {s.q:.5g} ± {s.q_se:.2g}, p = {s.p:.5g}" for s in self.specials)
        parts = [f"{len(self)} points of a {NAMES[self.kind]}", f"{flagged} flagged" * bool(flagged), found]
        return f"<Curve: {'; '.join(filter(None, [*parts, str(self.stop_reason or '')]))}>"
