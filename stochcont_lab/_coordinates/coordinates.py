"""The map between the user's p and x and a method's."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._ensembles.dispatch import Dispatcher
from .._ensembles.ensemble import Ensembles
from .._ensembles.meter import Meter
from .._methods.curves.family import Family
from .._methods.node import Node
from .._methods.settings import ADAPTABLE, Settings
from .._results.events import Cycle, Fit
from .._simulators.contract import periods, x_limits
from .._simulators.managed import managed
from .._simulators.model import Floats, Model, System
from .._simulators.wrappers import Logarithmic, Whole, unwrapped
from .interpolation import InterpolatedEnsembles
from .laws import Laws, Reduced

_ROUNDING = 1e-13  # of ln p, after scaling there and back


@dataclass(frozen=True)
class Coordinates:
    """How one run's method sees the model. Its vectors are ``(p or ln p, kept components of x...)``.

    Attributes
    ----------
    around
        Where the angles of the first point are expected, if the start does not say.
    twins
        Whether a whole p is part of the state, so that a replica cannot alternate between two values.
    copyable
        Whether a deep copy of a state is independent. It is asked only of a model that has no hooks for its states.
    """

    log_p: bool = False
    laws: Laws | None = None
    around: tuple[float, ...] | None = None
    twins: bool = False
    copyable: bool = True

    @property
    def plain(self) -> bool:
        """Whether results are the same in these coordinates as in the user's."""
        return not self.log_p and self.laws is None

    def inner_p(self, p: Any) -> Any:
        return np.log(p) if self.log_p else p

    def outer_p(self, p: Any) -> Any:
        return np.exp(p) if self.log_p else p

    def inner_x(self, x: Any) -> Any:
        """Leave the derived components out of a setting that has one value for each, or one for all."""
        return tuple(x[j] for j in self.laws.kept) if self.laws and isinstance(x, tuple) else x

    def settings(self, s: Settings) -> Settings:
        """Return the user's settings as the method sees them."""
        if self.plain:
            return s

        def inner(values: Sequence[float]) -> Any:
            return tuple(math.log(p) if self.log_p else p for p in values)

        schedules = {name: _in_log(f, s.bounds) for name in ADAPTABLE if self.log_p and callable(f := getattr(s, name))}
        heading = s.heading and (s.heading[0] / (s.start[0] if self.log_p else 1), self.inner_x(s.heading[1]))
        return replace(
            s,
            **schedules,
            start=(*inner(s.start[:1]), self.inner_x(s.start[1])),
            bounds=inner(s.bounds),
            at=inner(s.at),
            heading=heading,
            tol=self.inner_x(s.tol),
            x_size=self.inner_x(s.x_size),
            scale=s.scale and (s.scale[0], self.inner_x(s.scale[1])),
        )

    def model(self, model: Model, settings: Settings, last: Any) -> Model:
        """Return the model as the method sees it, at the point after the one whose x is ``last``, if any."""
        start, shape = settings.start[1], np.shape(self.inner_x(settings.start[1]))
        around = np.reshape(self.around or start, np.shape(start)) if last is None else last
        inner = unwrapped(managed(model, self.copyable), around)
        if self.laws:
            inner = Reduced(inner, self.laws)
        if model.integer_p:
            inner = Whole(inner, shape)
        return Logarithmic(inner, shape, settings.bounds) if self.log_p else inner

    def system(self, system: System, settings: Settings, last: Any) -> System:
        """Do as `model`, but for a family too, whose members are put in coordinates one by one."""
        if isinstance(system, Family):
            return system.in_logarithm() if self.log_p else system
        return self.model(system._simulator(), settings, last)

    def ensembles(
        self, dispatcher: Dispatcher, key: tuple[int, ...], shape: tuple[int, ...], meter: Meter | None = None
    ) -> Ensembles:
        """Return what runs the ensembles of such a model."""
        if self.twins:
            return InterpolatedEnsembles(dispatcher, key, shape, self.outer_p, self.inner_p, meter)
        return Ensembles(dispatcher, key, shape, meter)

    def tuned(self, model: System, inner: Settings, outer: Settings, changed: Collection[str]) -> Settings:
        """Carry what has ``changed`` in the user's settings over to the method's, and to its model."""
        if isinstance(model, Logarithmic):
            model.bounds = outer.bounds
        now = self.settings(outer)
        return replace(inner, **{name: getattr(now, name) for name in {*changed, "adapt", *ADAPTABLE}})

    def place(self, y: Floats) -> Floats:
        """Map a point, or rows of them, to the user's coordinates."""
        p = self.outer_p(y[..., 0])
        return np.concatenate([p[..., None], self.laws.completed(p, y[..., 1:]) if self.laws else y[..., 1:]], axis=-1)

    def slope(self, y: Floats) -> Floats:
        """Return the matrix that maps directions at the point ``y``."""
        matrix = np.vstack([np.eye(len(y))[:1], self.laws.matrix[:, 1:]]) if self.laws else np.eye(len(y))
        matrix[:, 0] *= math.exp(y[0]) if self.log_p else 1
        return matrix

    def fit(self, fit: Fit) -> Fit:
        """Map a cloud to the user's coordinates."""
        if self.plain:
            return fit
        trace = None if fit.trace is None else self.place(fit.trace)
        return replace(
            fit, center=self.place(fit.center), direction=self.slope(fit.center) @ fit.direction, trace=trace
        )

    def node(self, node: Node, model: System, landmarks: Collection[float]) -> Node:
        """Map a point to the user's coordinates. If it was aimed at one of ``landmarks``, its p is exactly that.

        The error of a derived component is an upper bound, since the correlation of its terms is not known.
        """
        if self.plain:
            return node

        def mapped(item: Any, se: Floats) -> tuple[dict[str, Any], Floats, Any]:
            inner = np.append(item.p, item.x)
            y, slope = self.place(inner), self.slope(inner)
            near = [
                p for p in landmarks if abs(self.inner_p(p) - item.p) <= _ROUNDING * self.log_p * max(1, abs(item.p))
            ]
            x, se = np.clip(y[1:], *x_limits(model, len(y) - 1)), _bound(slope, se)
            own, x_se = (x, se[1:]) if np.ndim(item.x) else (float(x[0]), float(se[1]))
            return {"p": float(min(near, default=y[0])), "x": own, "p_se": float(se[0])}, slope, x_se

        specials = []
        for special in node.specials:
            values, slope, _ = mapped(special, np.append(special.p_se, np.zeros_like(special.x)))
            specials.append(replace(special, **values, crossing=slope @ special.crossing))
        values, slope, x_se = mapped(node.point, node.se)
        point = replace(node.point, **values, x_se=x_se, fit=self.fit(node.point.fit), cycle=self._cycle(node))
        scale = _bound(slope, node.scale)
        scale = np.where(scale > 0, scale, scale[1:].max())
        return replace(node, point=point, specials=tuple(specials), tangent=slope @ node.tangent, scale=scale)

    def _cycle(self, node: Node) -> Cycle | None:
        """Map a point's cycle. The extremes of a derived component are those of the mean loop."""
        if (cycle := node.point.cycle) is None or self.laws is None:
            return cycle
        loop, slope = self.place(np.insert(cycle.loop, 0, node.point.p, axis=1))[:, 1:], self.slope(node.y)[1:, 1:]
        ends: dict[str, Any] = {"x_min": loop.min(axis=0), "x_max": loop.max(axis=0)}
        for name in list(ends):
            ends[name][list(self.laws.kept)] = getattr(cycle, name)
            ends[f"{name}_se"] = _bound(slope, getattr(cycle, f"{name}_se"))
        return replace(cycle, loop=loop, **ends)


def _bound(slope: Floats, sizes: Floats) -> Floats:
    """Return the most that changes of these ``sizes`` can come to. One that is not known spoils only its own sums."""
    return np.sum(np.abs(slope) * np.where(slope != 0, sizes, 0), axis=1)


def _in_log(schedule: Any, bounds: tuple[float, float]) -> Any:
    return lambda p: schedule(min(max(math.exp(p), bounds[0]), bounds[1]))


def wound_up(nodes: Sequence[Node], model: System) -> Sequence[Node]:
    """Move the first two points by whole periods to near the last, so that a branch round a circle is seen to close."""
    if model.period is None or len(nodes) < 3:
        return nodes
    period, way = periods(model, np.size(nodes[0].point.x)), (nodes[-1].y - nodes[0].y)[1:]
    shift = (period * np.rint(way / np.where(period > 0, period, 1))).reshape(np.shape(nodes[0].point.x))
    return (*(replace(node, point=replace(node.point, x=node.point.x + shift)) for node in nodes[:2]), *nodes[2:])
