"""The controls of the plain simulation, which take the place of the knobs while it is watched."""

from __future__ import annotations

import math
from typing import Any

import ipywidgets as widgets

from .parts import Bound, Guard, button, entry, reveal, row, styled
from .state.player import Player
from .state.workspace import Workspace

_NOTCHES = 200
_FACTOR = 3  # by which one press changes the speed


class WatchRow:
    """A slider for p, the speed, and the way from the simulation to a branch."""

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        self._name = styled(widgets.Label(), "symbol")
        slider = widgets.IntSlider(max=_NOTCHES, readout=False, tooltip="Drag to change the parameter while it runs")
        self._slider, self._dragged = Bound(slider, guard, self._drag), math.nan
        self._entry = entry("the parameter", "The parameter of the simulation", guard, lambda p: self._player.set_p(p))
        slower = button("Slower", "Simulate less time in each frame", guard, lambda: self._hasten(1 / _FACTOR))
        faster = button("Faster", "Simulate more time in each frame", guard, lambda: self._hasten(_FACTOR))
        restart = button("Restart", "Begin again from a new first state", guard, self._restart)
        start = button("Start from here", "Follow the branch on which this state lies", guard, self._follow)
        start.button_style = "primary"
        self.widget = row(
            styled(widgets.HBox([self._name, slider, self._entry.widget]), "knob", "parameter"),
            row(slower, faster, restart, kind="line"),
            start,
            kind="knobs",
        )

    @property
    def _player(self) -> Player:
        if (player := self._workspace.worker.player) is None:
            raise ValueError("press Watch first")
        return player

    def _scale(self) -> tuple[Any, Any, float, float]:
        """Return the map from p to the slider's line, its inverse, and the ends of that line."""
        settings = self._player.run.settings
        there, back = (math.log, math.exp) if settings.log_p else (float, float)
        return there, back, there(settings.bounds[0]), there(settings.bounds[1])

    def _drag(self, notch: int) -> None:
        (_, back, low, high), run = self._scale(), self._player.run
        p = back(low + (high - low) * notch / _NOTCHES)
        digits = -math.floor(math.log10(back(low + (high - low) * (notch + 1) / _NOTCHES) - p))
        p = round(p, min(digits, 0) if run.model.integer_p else digits)
        self._dragged = min(max(p, run.settings.bounds[0]), run.settings.bounds[1])
        self._player.set_p(self._dragged)

    def _hasten(self, factor: float) -> None:
        self._player.set_interval(self._player.interval * factor)

    def _restart(self) -> None:
        self._player.restart()
        self._workspace.worker.start("watch")

    def _follow(self) -> str:
        player = self._player
        self._workspace.follow(player.branch_from_here())
        where = f"{self._workspace.active.axes[0]} = {player.p:.6g}"
        return f"The simulator had not yet run at {where}, so it settles there first." * bool(
            player.p != player.samples[-1, 1]
        )

    def refresh(self) -> None:
        reveal(self.widget, player := self._workspace.worker.player)
        if player is not None:
            there, _, low, high = self._scale()
            self._name.value = self._workspace.active.axes[0]
            self._entry.show(f"{player.p:.6g}")
            if player.p != self._dragged:  # or rounding would pull at the handle
                self._dragged = math.nan
                self._slider.show(min(max(round(_NOTCHES * (there(player.p) - low) / (high - low)), 0), _NOTCHES))
