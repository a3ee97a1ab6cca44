"""A run of stochastic continuation, as users drive it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from .._coordinates import Coordinates
from .._engine.arguments import advised, chosen, resolve, with_first_state
from .._engine.driver import Driver, History
from .._engine.journal import Intervention, folded
from .._ensembles.dispatch import Dispatcher, checked_executor
from .._methods.scaling import first_scale
from .._methods.settings import Knobs, Schedule, Settings, labels
from .._methods.table import METHODS, cycle_arguments
from .._results import shortcuts
from .._results.branch import Branch
from .._results.cost import Cost, calls_in_words
from .._results.events import Event, Point, Progress, SpecialPoint
from .._simulators.contract import Vector, flat, paired, x_limits
from .._simulators.managed import managed
from .._simulators.missing import NotSavedError
from .._simulators.model import Model
from .._simulators.snapshot import Snapshot
from .._support.files import PathLike, located
from .._support.limits import one_of, positive, whole
from .curves import as_curve, as_event, curve_arguments
from .lifetimes import Lifetimes
from .progress import reported
from .saving import Saving
from .script import replay_script, start_of_curve_script

if TYPE_CHECKING:
    from .._storage import Document


class Continuation(Saving):
    """Follow one branch of steady states. Arguments are checked here; nothing is computed until it is driven.

    An argument left at None takes the model's default, or else the engine's.

    Parameters
    ----------
    model
        A `Model`, such as a `FunctionModel`.
    start
        A value of p, at which the simulator is left to settle; or a rough guess ``(p, x)``.
    bounds
        The range ``(low, high)`` of p. The model is never called outside it.
    direction
        The sign of the first step in p: +1, unless the start is on the upper bound.
    method
        ``"steered"`` for a model with no lifting, and else ``"settled"``; or ``"paper"`` for the published algorithm.
    lifting
        The order of structure lifting; 0 is random lifting.
    tau, M, sigma
        The time to evolve, the replicas for each value of a cloud, and a cloud's half-width. A number is a
        starting value. A function of p is a schedule, and does not adapt. Under ``"steered"`` they are the
        interval between changes of p, the replicas, and the wiggle of p.
    adapt
        Which of ``"tau"``, ``"M"`` and ``"sigma"`` adapt; all by default.
    n_fit, theta_target, tau_min, tau_max, M_min, M_max
        The values in a cloud, the paper's θ_d, and the limits of adaptation.
    ds, max_points
        The longest step, and the most points.
    tol
        The error wanted across the branch, in units of x: the standard error, or Δ_d under ``"paper"``.
    scale
        ``(p_scale, x_scale)``, the units of ``ds`` and ``sigma``.
    x_size
        The rough size of x, from which the automatic scale starts. By default it is that of the start.
    log_p
        Whether steps and clouds are measured in ln p, as ``p_scale`` then is. Results stay in p. It is the default
        if the bounds are positive and differ by a factor of 300 or more, and no ``scale`` is given.
    conserve
        Whether to look for linear conservation laws among the components of x, and hold them; by default it does.
    at
        Values of p at which a point is wanted whenever the branch passes them.
    heading
        A direction ``(dp, dx)``. The start is then taken as a known branch point, to be left that way.
    state
        A microstate from which structure lifting or steering starts.
    seed
        The same seed gives the same numbers, whatever ``workers`` or ``executor`` is.
    workers, executor
        How many threads; or a `concurrent.futures.Executor` or Dask ``Client``.
    checkpoint
        A new file, which is written after every point.
    resume
        Whether to go on with the run in ``checkpoint``, if that file is there.
    interventions
        Tunings and rewinds to repeat, from another run's `interventions`.
    budget
        The most calls of the model's ``evolve``, a batch of n replicas counting as n. A run that has used it up stops
        as ``"budget"``, and goes on after ``tune(budget=...)`` with a larger total.

    Examples
    --------
    >>> def evolve(x, p, tau, rng):  # x relaxes to p
    ...     return p + (x - p) * np.exp(-tau) + 0.01 * rng.standard_normal()
    >>> model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x)
    >>> branch = scl.Continuation(model, start=(1, 1.1), bounds=(1, 2), ds=0.3, seed=1).run(progress=False)
    >>> branch.stop_reason.name, round(branch[-1].x, 1), branch[-1].stability
    ('bound', 2.0, 'stable')
    """

    def __init__(
        self,
        model: Model,
        start: float | tuple[float, Any],
        bounds: tuple[float, float],
        *,
        direction: int | None = None,
        method: str | None = None,
        lifting: int | None = None,
        tau: float | Schedule | None = None,
        M: int | Schedule | None = None,
        sigma: float | Schedule | None = None,
        adapt: Sequence[str] | None = None,
        n_fit: int | None = None,
        theta_target: float | None = None,
        tau_min: float | None = None,
        tau_max: float | None = None,
        M_min: int | None = None,
        M_max: int | None = None,
        ds: float | None = None,
        max_points: int | None = None,
        tol: float | Sequence[float] | None = None,
        scale: tuple[float, Any] | None = None,
        at: Iterable[float] | None = None,
        heading: tuple[float, Any] | None = None,
        state: Any = None,
        seed: int | None = None,
        workers: int | None = None,
        executor: Any = None,
        checkpoint: PathLike | None = None,
        interventions: Iterable[Intervention] = (),
        resume: bool = False,
        log_p: bool | None = None,
        conserve: bool | None = None,
        x_size: float | Sequence[float] | None = None,
        budget: int | None = None,
    ) -> None:
        arguments = locals()
        asked = {name: arguments[name] for name in Settings.__dataclass_fields__}
        asked, made_early = with_first_state(model, asked, state, executor)
        settings = advised(model, asked, state is not None)
        if state is not None and not METHODS[settings.method].states_used(settings):
            raise ValueError("state is what structure lifting starts from, so it needs lifting ≥ 1 and a relift")
        script = list(interventions)
        for entry in script:
            if not isinstance(entry, Intervention):
                raise TypeError(f"interventions must hold Intervention objects, not {entry!r}")
        folded(model, settings, script)
        given = () if state is None else ((managed(model) if isinstance(model, Model) else model).adopt(state),)
        self._driver = Driver(model, settings, given, Dispatcher(model._simulator(), workers, executor), script)
        self._driver.dispatcher.keeper.hold(made_early)
        if one_of("resume", resume, (True, False)) and checkpoint is None:
            raise ValueError("resume=True goes on from a file, so it needs checkpoint=")
        if resume and checkpoint is not None and located(checkpoint).exists():
            from .._storage import read

            if (file := read(checkpoint)).diagram is not None:
                raise ValueError(f"{checkpoint} holds a diagram, not one run: resume it with Diagram, or use load")
            file.runs[""].require_beginning(chosen(settings, arguments))
            dispatcher, self._driver = self._driver.dispatcher, file.runs[""].revived(model, {})
            self._driver.take_over(copy.copy(dispatcher))
        self.checkpoint = checkpoint

    @classmethod
    def _around(cls, driver: Driver) -> Continuation:
        run = cls.__new__(cls)
        run._driver = driver
        return run

    def _sibling(self, settings: Settings, given: History, script: Iterable[Intervention] = ()) -> Continuation:
        driver = Driver(self.model, settings, given, copy.copy(self._driver.dispatcher), script)
        driver.found_state = self._driver.found_state or given is not self._driver.given
        return self._around(driver)

    @property
    def model(self) -> Model:
        """The model; or for a curve in two parameters, the family of models, which cannot be simulated itself."""
        return cast(Model, self._driver.model)

    @property
    def settings(self) -> Settings:
        """The arguments, with their defaults filled in and every tuning applied."""
        return self._driver.record.settings

    @property
    def current(self) -> Knobs:
        """The ``tau``, ``M``, ``sigma`` and ``ds`` now in force."""
        return self._driver.knobs

    @property
    def scale(self) -> tuple[float, Vector]:
        """``(p_scale, x_scale)``, the units of ``ds`` and ``sigma`` at the last point."""
        record, logarithm = self._driver.record, Coordinates(self.settings.log_p)
        if not record.nodes:
            return paired(first_scale(self.model, logarithm.settings(record.settings)), record.settings.vector)
        return paired(np.append(record.nodes[-1].scale[0], record.shown[-1].scale[1:]), record.settings.vector)

    @property
    def cost(self) -> Cost:
        """The ``calls`` of ``evolve``, the time ``simulated`` and the ``seconds`` that the run has spent so far."""
        return self._driver.cost

    @property
    def interventions(self) -> tuple[Intervention, ...]:
        """Every call of `tune`, `rewind` and `refine`, in the order in which they took effect."""
        return self._driver.record.journal.entries

    @property
    def executor(self) -> Any:
        """Where the model runs. Set it to replace an executor that has failed; the numbers stay the same."""
        return self._driver.dispatcher.executor

    @executor.setter
    def executor(self, executor: Any) -> None:
        self._driver.dispatcher.executor = checked_executor(executor)

    def close(self) -> None:
        """Close the simulators that the run holds, by the model's ``close``. ``with run:`` does that at its end.

        The results stay. A run that is driven again restores its states, or else makes new ones.
        """
        self._driver.close()

    def _document(self) -> Document:
        from .._storage import Document

        return Document.of(self._driver)

    def _drivers(self) -> list[Driver]:
        return [self._driver]

    @property
    def branch(self) -> Branch:
        """The results so far."""
        record = self._driver.record
        nodes, settings = record.shown, record.settings
        branch = Branch(
            tuple(node.point for node in nodes),
            tuple(special for node in nodes for special in node.specials),
            self._driver.stop_reason(record),
            str(self.model.parameter),
            labels(self.model, settings),
            settings.vector,
            settings.method,
            settings.log_p,
            _origin(settings),
            tuple(self.model.record_names),
            self.model._notes([node.point for node in nodes], settings.bounds),
        )
        return as_curve(self.model, branch, nodes)

    def to_frame(self) -> pd.DataFrame:
        """Return the points so far as a table."""
        return self.branch.to_frame()

    def snapshot(self) -> Snapshot | None:
        """Picture the latest ensemble, if there is one."""
        work, nodes = self._driver.work, self._driver.record.nodes
        if work is None or (latest := work.sampler.latest) is None:
            return nodes[-1].point.snapshot if nodes else None
        return work.model.snapshot(latest.states, latest.x[-1].reshape(-1, *np.shape(work.settings.start[1])))

    def events(self, progress: bool = False) -> Iterator[Event]:
        """Go on from where the run is, yielding each `Fit`, `Adjustment`, `Point` and `SpecialPoint`.

        With ``progress``, `Progress` events come in between; how many depends on the machine's speed.

        Raises
        ------
        ModelError
            If the model raises an exception or gives NaN. The accepted points are kept.
        """
        while (event := self._driver.next_event()) is not None:
            if progress or not isinstance(event, Progress):
                yield as_event(self.model, event, self._driver.record.nodes)

    def __iter__(self) -> Iterator[Point]:
        return (event for event in self.events() if isinstance(event, Point))

    def step(self) -> Point | None:
        """Return the next point, or None if the run has ended."""
        return next(iter(self), None)

    def run(self, progress: bool = True) -> Branch:
        """Go on to the end, reporting progress unless ``progress`` is false, and return the branch."""
        events = iter(self._driver.next_event, None)
        if progress:
            events = reported(
                events, self.model.parameter, self._fraction, lambda: self.branch.stop_reason, self._calls_in_words
            )
        for _ in events:
            pass
        return self.branch

    def _calls_in_words(self) -> str:
        return calls_in_words(self.cost, self.settings.budget)

    def _fraction(self, p: float) -> float:
        """Return how much of the bounds lies behind ``p``, in the first direction."""
        low, high, p = self._driver.coordinates.inner_p(np.array([*self.settings.bounds, p])).tolist()
        return (p - low if self.settings.direction > 0 else high - p) / (high - low)

    def tune(self, **changes: Any) -> None:
        """Change settings from the next cloud on. It may be called from any thread.

        ``tau``, ``M`` or ``sigma`` set here stops adapting until ``adapt`` names it again. The others are ``ds``,
        ``n_fit``, ``lifting``, ``tol``, ``theta_target``, the limits of τ and M, ``max_points``, ``bounds`` and
        ``budget``, which is the total since the start, or None for no limit.
        """
        if changes:
            self._driver.tune(changes)

    def rewind(self, n: int = 1) -> None:
        """Drop the last ``n`` points and the one in progress, to redo them with new random numbers.

        Tunings stay in force, and a replay leaves its script. It may be called from any thread. Microstates are
        kept for the last ten points, or fewer if they are large; further back, structure lifting starts afresh.
        """
        self._driver.rewind(n)

    def refine(self, k: int, tol: float) -> SpecialPoint:
        """Measure about row ``k`` of ``branch.special_points`` until its ``p_se`` is at most ``tol``, and return it.

        It serves the steered method, whose replicas go back along the branch. Halving the error takes about four times
        the calls. They count towards the budget, and there is a warning if ``tol`` was out of reach.
        """
        if not self._driver.method.refines:
            raise ValueError(
                'refine serves method="steered" on steady states. To narrow a special point of this run, start a new '
                "run near it with a smaller ds and tol"
            )
        k = _position(k, self.branch.specials)
        if not self.branch.specials[k].p_se <= positive("tol", tol):
            self._driver.refine(k, tol)
        if not (special := self.branch.specials[k]).p_se <= tol:
            why = "the budget is used up, the replicas could not be held there, or tol needs too many calls for one go"
            warnings.warn(f"special point {k} has p_se={special.p_se:.2g}, above tol={tol:g}: {why}", stacklevel=2)
        return special

    def replay(self) -> Continuation:
        """Return a fresh run that repeats this one, with every intervention at the same place."""
        driver, journal = self._driver, self._driver.record.journal
        if driver.given is None:
            raise NotSavedError(
                "this run began from a state= that has been closed, or that its file could not hold; "
                "run.script() gives the Python that repeats the run from your own copy"
            )
        return self._sibling(driver.initial, driver.given, journal.entries + journal.script)

    def script(self) -> str:
        """Return Python that repeats this run."""
        return replay_script(self._driver)

    def spawn(self, start: float | tuple[float, Any] | None = None, direction: int | None = None) -> Continuation:
        """Return a new run with this one's model and settings, from another ``start`` or in another ``direction``."""
        if start is None:
            settings = self._derived(direction=self.settings.direction if direction is None else direction)
            if settings.heading is not None and settings.direction != self.settings.direction:
                settings = self._derived(heading=(-settings.heading[0], np.negative(settings.heading[1])))
            return self._sibling(settings, self._driver.given or ())
        return self._sibling(self._derived(start=start, direction=direction, heading=None, x_size=None), ())

    def switch(self, k: int, side: int = 1) -> Continuation:
        """Return a new run on the branch that crosses at row ``k`` of ``branch.special_points``.

        ``side=+1`` leaves towards larger x, or towards larger p if the other branch lies along p. At a Hopf point, the
        run follows the cycle that is born there.
        """
        specials = self.branch.specials
        return self._switched(specials[_position(k, specials)], one_of("side", side, (1, -1)))

    def _switched(self, special: SpecialPoint, side: int) -> Continuation:
        driver, record, settings = self._driver, self._driver.record, self.settings
        if special.kind not in ("branch", "hopf") or driver.method.subject != "steady states":
            raise ValueError(
                f"that special point is a {special.kind}; switch leaves a branch point or a Hopf point of steady states"
            )
        node = record.nodes[special.found_at]
        crossing, more = special.crossing, {name: getattr(node.knobs, name) for name in settings.adapt}
        if special.kind == "hopf":
            inner_p = driver.coordinates.inner_p(special.p)
            mode, more = cycle_arguments(self.model, record.nodes[: special.found_at + 1], inner_p)
            crossing = driver.coordinates.slope(node.y) @ mode
        low, high = x_limits(self.model, settings.components)
        start = float(np.clip(special.p, *settings.bounds)), np.clip(special.x, low, high).reshape(np.shape(special.x))
        heading, (_, size) = (
            paired(y, settings.vector) for y in (side * crossing, record.shown[node.point.index].scale)
        )
        return self._sibling(self._derived(start=start, heading=heading, x_size=size, **more), ())

    def follow(
        self,
        k: int,
        family: Any,
        q: float | None = None,
        bounds: tuple[float, float] | None = None,
        parameter: str | None = None,
        **options: Any,
    ) -> Continuation:
        """Return a new run that follows the fold, Hopf point or period doubling ``k`` in a second parameter.

        ``family(q)`` returns the model at each value within ``bounds``, and at the given ``q`` it is this run's.
        ``parameter`` is the label of q. The curve is followed to both sides unless ``direction`` is given, and p stays
        within ``p_bounds``, by default this run's bounds. Other options are those of any run, with ``log_q``.
        """
        specials = [special for node in self._driver.record.nodes for special in node.specials]
        special = specials[k := _position(k, specials)]
        arguments = curve_arguments(self._driver, special, family, q, bounds, parameter, options)
        named = {"q": q, "bounds": bounds, "parameter": parameter, **options}
        arguments["model"].script = start_of_curve_script(self._driver, k, family, named)
        return Continuation(**arguments)

    def lifetimes(self, at: Any = None, tol: float = 0.2, **options: Any) -> Lifetimes:
        """Return the `Lifetimes` of this branch's metastable states, as `Diagram.lifetimes` does."""
        return cast(Lifetimes, shortcuts.diagram_of(self).lifetimes(at, tol, **options))

    def _derived(self, **changes: Any) -> Settings:
        """Return this run's settings with ``changes``, and a seed that follows from both."""
        arguments = self.settings.arguments() | changes
        for name in ("tau", "M"):
            if (value := arguments[name]) is not None and not callable(value):
                arguments[f"{name}_min"] = min(arguments[f"{name}_min"], value)
                arguments[f"{name}_max"] = max(arguments[f"{name}_max"], value)
        settings = resolve(self.model, arguments)
        place = repr((settings.start, settings.direction, settings.heading)).encode()
        return replace(settings, seed=int(np.random.SeedSequence([settings.seed, *place]).generate_state(1)[0]))

    def __repr__(self) -> str:
        return f"<Continuation of {self.model!r} by the {self.settings.method} method: {repr(self.branch)[9:]}"

    def _repr_html_(self) -> str:
        from .._results.reprs import run_html

        return run_html(self)


def _position(k: int, specials: Sequence[SpecialPoint]) -> int:
    """Check the index ``k`` of a special point, and count it from the first."""
    if not -len(specials) <= whole("k", k, -(2**31)) < len(specials):
        raise IndexError(f"there is no special point {k}: the branch has {len(specials)}")
    return int(k) % len(specials)


def _origin(settings: Settings) -> SpecialPoint | None:
    """Return the branch point that a run with a heading leaves."""
    if settings.heading is None:
        return None
    p, x = settings.start
    crossing = flat(settings.heading, settings.components)
    return SpecialPoint("branch", p, np.nan, np.array(x) if isinstance(x, tuple) else x, 0, crossing)
