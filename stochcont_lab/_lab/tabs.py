"""The tabs under the figures, for what is needed less often."""

from __future__ import annotations

import math
from functools import partial
from html import escape

import ipywidgets as widgets
import numpy as np

from .. import models
from . import notebook
from .parts import Bound, Guard, button, entry, reveal, row, styled
from .presets import script_of
from .state.opening import draw_deterministic
from .state.workspace import Workspace

_LIFTINGS = {0: "0: random", 1: "1: from the last state"}
_PAUSES = {
    "poor": ("at a poor fit", "Pause after a cloud that draws advice, and at a flagged point"),
    "special": ("at a special point", "Pause when a fold, a branch point or a Hopf point is found"),
}


class SettingsTab:
    """The other settings, and when to pause."""

    title = "Settings"

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        self._ds = entry("ds", "The longest step along the branch", guard, partial(self._tune, "ds"))
        self._n_fit = entry("N_fit", "How many points make a cloud", guard, partial(self._tune, "n_fit"))
        self._tol = entry("tol", "The error wanted, in units of the observable", guard, partial(self._tune, "tol"))
        self._most = entry("points", "The most points of this branch", guard, partial(self._tune, "max_points"))
        self._bounds = [
            entry("a bound", f"The {word} value of the parameter", guard, partial(self._bound, end))
            for end, word in enumerate(("lowest", "highest"))
        ]
        self._bounded = styled(widgets.HTML(), "caption")
        orders = widgets.Dropdown(tooltip="The order of lifting: how many earlier states a new one is made from")
        self._lifting = Bound(orders, guard, partial(self._tune, "lifting"))
        self._pauses = {
            name: Bound(
                widgets.Checkbox(description=label, tooltip=tip, indent=False), guard, partial(self._pause_at, name)
            )
            for name, (label, tip) in _PAUSES.items()
        }
        self.widget = row(
            row("ds", self._ds.widget, "N_fit", self._n_fit.widget, "tol", self._tol.widget, kind="group"),
            row("points", self._most.widget, kind="group"),
            row("lifting", orders, kind="group"),
            row(self._bounded, *(bound.widget for bound in self._bounds), kind="group"),
            row("Stop", *(pause.widget for pause in self._pauses.values()), kind="group"),
        )

    def _tune(self, name: str, value: float) -> None:
        self._workspace.active.run.tune(**{name: value})

    def _bound(self, end: int, value: float) -> None:
        run = self._workspace.active.run
        low, high = run.settings.bounds
        run.tune(bounds=(low, value) if end else (value, high))

    def _pause_at(self, name: str, wanted: bool) -> None:
        (self._workspace.worker.pause_at.add if wanted else self._workspace.worker.pause_at.discard)(name)

    def refresh(self) -> None:
        run = self._workspace.active.run
        settings = run.settings
        for name, pause in self._pauses.items():
            pause.show(name in self._workspace.worker.pause_at)
        self._ds.show(_text(settings.ds))
        self._n_fit.show(_text(settings.n_fit))
        self._most.show(str(settings.max_points))
        self._tol.show(_text(settings.tol, self._workspace.vertical.index or 0))
        self._bounded.value = escape(f"bounds of {run.model.parameter}")
        for box, bound in zip(self._bounds, settings.bounds, strict=True):
            box.show(f"{bound:.6g}")
        most = int(min(run.model.max_lifting, max(4, settings.lifting)))
        orders = sorted({*range(most + 1), settings.lifting})
        options = tuple((_LIFTINGS.get(n, f"{n}: from the last {n} states"), n) for n in orders)
        self._lifting.show(settings.lifting, options=options)


def _text(setting: object, component: int = 0) -> str:
    if setting is None:
        return "auto"
    values = np.ravel(np.asarray(setting))
    return f"{values[min(component, len(values) - 1)]:.4g}"


class OverlayTab:
    """Draws one of the notebook's functions or DataFrames behind the diagram."""

    title = "Overlay"

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        self._source = widgets.Combobox(
            placeholder="a function or DataFrame of this notebook, or lambda p: np.sqrt(p)",
            tooltip="A Python expression, evaluated among the notebook's variables",
        )
        self._label = styled(widgets.Text(placeholder="label", tooltip="Its name in the legend"), "guess")
        add = button("Draw", "Draw it behind the diagram", guard, self._add)
        tip = "Draw the steady states of the network's rate equations"
        self._rates = button("Deterministic", tip, guard, partial(draw_deterministic, workspace))
        self._clear = button("Clear", "Remove all overlays", guard, workspace.clear_overlays)
        self.widget = row(styled(self._source, "wide"), self._label, add, self._rates, self._clear)

    def _add(self) -> None:
        if not (source := self._source.value.strip()):
            raise ValueError("type the name of a function or a DataFrame first")
        # The user's own expression in the user's own kernel: no more than a cell could do.
        known = {"np": np, "math": math, **{name: getattr(models, name) for name in models.__all__}}
        overlay = eval(source, known | notebook.variables())
        self._workspace.overlay(self._label.value.strip() or source[:40], overlay)
        self._source.value = self._label.value = ""

    def refresh(self) -> None:
        self._source.options = notebook.overlay_names()
        reveal(self._rates, isinstance(self._workspace.active.run.model, models.Network))
        self._clear.disabled = not self._workspace.overlays


class PythonTab:
    """The script that makes the active run, with all that was done to it by hand."""

    title = "Python"

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._written: object = None
        self.widget = styled(widgets.HTML(tooltip="Click to select it all"), "script")

    def refresh(self) -> None:
        run = self._workspace.active.run
        if (content := (run, run.interventions)) != self._written:
            self._written = content
            try:
                script = script_of(run)
            except ValueError as error:
                script = f"# No script: {error}."
            self.widget.value = f"<pre>{escape(script)}</pre>"
