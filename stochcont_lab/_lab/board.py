"""The dashboard's figures."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import ipywidgets as widgets
import numpy as np
from bokeh.models import TapTool

from .._diagram import Diagram
from .._methods.table import METHODS
from .._results.lifetime_picture import lifetime_picture
from .._results.vertical import Vertical
from ..plots._branches import DiagramView
from ..plots._clouds import CloudView
from ..plots._lifetimes import FrontView, LifetimeView
from ..plots._loops import LoopView
from ..plots._pane import BokehPane
from ..plots._paths import PathView
from ..plots._snapshots import SnapshotView
from ..plots._strips import StripView
from ..plots._traces import TraceView
from .parts import Guard, mark, styled
from .state.player import Player
from .state.track import Track, as_drawn
from .state.workspace import Workspace


class Board:
    """Draws a `Workspace` in one pane: the diagram and the microstate, with a run's clouds or a simulation's path."""

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        self._pane = BokehPane(self._build(), on_tap=lambda source, row: guard(lambda: self._tapped(row, source)))
        self.widget = styled(widgets.Box([self._pane]), "board")

    def _build(self) -> list[Any]:
        workspace, track = self._workspace, self._workspace.active
        (parameter, observables), vertical = track.axes, workspace.vertical
        self._layout = *_, timed, steered, cycling, watching = self._wanted_layout()
        self._tracks: list[Track] = []
        self._drawn: dict[str, Any] = {}
        live = "simulator" if watching else "run" * track.is_steady
        self.diagram = DiagramView(parameter, vertical, live=live, log_p=workspace.log_p, log_x=track.log_x)
        first = track.run.branch.observables[0]
        self.diagram.figure.add_tools(TapTool(renderers=[self.diagram.dots, self.diagram.stars], visible=False))
        self._snapshot = SnapshotView(observable=first)
        up = vertical.index or min(1, len(observables) - 1)  # of the phase plane
        # Nothing is recorded between the points, so the charts over time keep to x.
        self._over_time = over_time = Vertical.of(0, observables, track.vector) if vertical.record else vertical
        if watching:
            self._series = PathView("series", "The simulator over time", ("time", over_time.label))
            self._plane = [0, up] if len(observables) > 1 else []
            self._phase = (
                [PathView("phase", "Phase plane", [observables[j] for j in self._plane])] if self._plane else []
            )
            figures = [
                self._series.figure,
                self._snapshot.figure,
                self.diagram.figure,
                *(v.figure for v in self._phase),
            ]
        else:
            self._cloud, self._strip = CloudView(observable=first), StripView()
            self._trace = TraceView(parameter, over_time)
            across = Vertical.of(0, observables, track.vector) if len(observables) > 1 else None
            self._loops = [LoopView(parameter, across, Vertical.of(up, observables, track.vector))] if cycling else []
            others = [view.figure for view in self._loops] or (self._trace.figures if steered else [])
            figures = [self.diagram.figure, self._cloud.figure, *others, self._snapshot.figure, *self._strip.figures]
            if timed:
                self._lifetimes = LifetimeView(parameter, workspace.log_p, under=self.diagram.figure)
                self._front = FrontView(parameter)
                figures[1:1] = [self._lifetimes.figure, self._front.figure]
        for figure in figures:
            figure.update(sizing_mode="stretch_both", height=None)  # the style sheet sizes their cells
        return figures

    def _wanted_layout(self) -> tuple[Any, ...]:
        workspace, track = self._workspace, self._workspace.active
        steered = METHODS[track.run.settings.method].traces
        return (
            *track.axes,
            workspace.vertical,
            workspace.log_p,
            workspace.lifetimes is not None,
            steered,
            track.is_cycles,
            workspace.worker.player is not None,
        )

    @property
    def content(self) -> object:
        """Changes when the diagram does."""
        return self._layout, self._drawn.get("diagram")

    def _tapped(self, row: int, source: str = "points") -> None:
        workspace, data, stars = self._workspace, self.diagram.points.data, self.diagram.specials.data
        if source == "special_points":
            if row < len(stars["p"]):
                listed = (one for one in workspace.specials if one[0].run.branch.specials[one[1]].p == stars["p"][row])
                workspace.chosen, workspace.starred = None, next(listed, None)
        elif row < len(data["row"]):
            self._workspace.choose(self._tracks[data["branch"][row]], data["row"][row])

    def refresh(self) -> None:
        """Send whatever has changed."""
        workspace = self._workspace
        if self._layout != self._wanted_layout():
            self._pane.replace(self._build())
        mark(self.widget, "bare", not any(track.run.branch for track in workspace.alike))
        tracks = workspace.shown
        branches = ((track, track.run.branch) for track in tracks)
        contents = [
            (track, workspace.curve_label(track), workspace.colour(track), b.points, b.specials)
            for track, b in branches
        ]
        lifetimes = workspace.lifetimes
        timed = lifetimes and (lifetimes.rows, lifetimes.horizon)
        with self._pane.frame():
            self._if_new(
                "diagram", (contents, workspace.traces(), workspace.span, timed), lambda: self._draw_diagram(tracks)
            )
            track, point = workspace.chosen or (None, None)
            self.diagram.ring(tracks.index(track) if track in tracks else None, point.index if point else 0)
            if not self._layout[-1]:
                self._draw_run()
                if lifetimes is not None and (front := lifetimes.front) is not None:
                    self._if_new("front", front, lambda: self._front.draw(front))
                mark(self.widget, "no-front", "front" not in self._drawn)
                for name, empty in self._strip.empty.items():
                    mark(self.widget, f"no-{name}", empty)
            elif (player := workspace.worker.player) is not None:
                self._if_new("samples", player.snapshot, lambda: self._draw_samples(player))
                mark(self.widget, "no-snapshot", player.snapshot is None)

    def _draw_diagram(self, tracks: list[Track]) -> None:
        workspace = self._workspace
        labels = [workspace.curve_label(track) for track in tracks]
        # A diagram of just these lists each special point once, whichever are hidden.
        branches = Diagram.of({track.label: track.run for track in tracks}).branches.values() if tracks else ()
        several = len(set(labels)) > 1 or any(track.hidden for track in workspace.alike)
        colours, self._tracks = dict(zip(labels, map(workspace.colour, tracks), strict=True)), tracks
        lifetimes = lifetime_picture([workspace.lifetimes])
        self.diagram.draw(
            [*map(as_drawn, branches)],
            labels if several else None,
            workspace.traces(),
            workspace.span,
            [*colours.values()],
            lifetimes,
        )
        if lifetimes is not None and not self._layout[-1]:
            self._lifetimes.draw(lifetimes)

    def _draw_run(self) -> None:
        track, chosen = self._workspace.active, self._workspace.chosen
        run, branch = track.run, track.run.branch
        self._if_new("strip", (run, branch.points, run.interventions), lambda: self._strip.draw(run))
        self.diagram.draw_guides(
            branch[-1] if branch else None, track.fit if track.pending and track.is_steady else None
        )
        for view in self._loops:
            self._if_new("loops", branch.points, partial(view.draw, branch.points))
            view.embolden(chosen[1] if chosen else branch[-1] if branch else None)
        fit = chosen[1].fit if chosen else track.fit
        mark(self.widget, "no-cloud", fit is None)
        mark(self.widget, "no-snapshot", (chosen[1] if chosen else track).snapshot is None)
        mark(self.widget, "no-trace", fit is None or fit.trace is None)
        if chosen is None:
            self._cloud.draw(track.fit, track.last_fit)
            self._trace.draw(track.fit)
            self._snapshot.draw(track.snapshot)
        else:
            point = chosen[1]
            self._cloud.draw(point.fit, title=f"Point {point.index}")
            self._trace.draw(point.fit)
            self._snapshot.draw(point.snapshot, f"Point {point.index}")

    def _draw_samples(self, player: Player) -> None:
        samples = player.samples
        t, p, x = samples[:, 0], samples[:, 1], samples[:, 2:]
        self._series.draw(t, self._over_time.values(x), t[:-1][np.diff(p) != 0].tolist())
        self.diagram.draw_path(p, x)
        self._snapshot.draw(player.snapshot)
        for view in self._phase:
            view.draw(*x[:, self._plane].T)

    def _if_new(self, name: str, content: Any, draw: Callable[[], None]) -> None:
        """Skip the figures that are costly to send, unless their content has changed."""
        if content != self._drawn.get(name):
            draw()
            self._drawn[name] = content
