"""The controls above and below the figures."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import ipywidgets as widgets

from .._methods.advice import SYMBOLS, Advice
from .._methods.settings import ADAPTABLE
from .._methods.table import METHODS
from .._results.cost import calls_in_words
from .._results.vertical import Vertical
from .parts import Bound, Guard, Knob, Shell, button, number, reveal, row, styled
from .state.advice import shown_advice
from .state.worker import Goal
from .state.workspace import Workspace
from .status import lifetimes_html, point_html, status_html


class Toolbar:
    """The buttons that drive the active run, and the choice of branch and component."""

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        worker = workspace.worker

        def drive(goal: Goal) -> None:
            workspace.chosen = None
            worker.start(goal)

        self._run = button("Run", "", guard, lambda: drive(workspace.goal), "play")
        tip = "Follow every branch both ways, and switch at each branch point"
        self._complete = button("Complete diagram", tip, guard, partial(drive, "all"))
        tip = "Measure how long each metastable state lasts before noise tips it"
        self._lifetimes = button("Lifetimes", tip, guard, workspace.measure_lifetimes)
        self._undo, self._redo = (
            button(name, name, guard, act)
            for name, act in (("Undo", workspace.steps.undo), ("Redo", workspace.steps.redo))
        )
        self._play = button("Play", "Let the simulator go on", guard, partial(drive, "watch"), "play")
        self._pause = button("Pause", "Stop for now; this changes no result", guard, worker.pause, "pause")
        self._step = button("Step", "Go on for one point", guard, partial(drive, "point"), "step-forward")
        watch = widgets.ToggleButton(
            description="Watch", icon="eye", tooltip="Just play the simulator, from the start or from a clicked point"
        )
        self._watch = Bound(watch, guard, workspace.watch)
        one_fit = button("One fit", "Go on for one cloud and its fit", guard, partial(drive, "fit"))
        self._again = button(
            "Try again",
            "Discard the current point and measure a new cloud for it, with the settings as they are now",
            guard,
            workspace.try_again,
            "undo",
        )
        self._accept = button("Accept", "Keep this cloud and finish the point", guard, partial(drive, "point"), "check")
        self._branch = Bound(widgets.Dropdown(tooltip="The branch that the controls act on"), guard, workspace.activate)
        self._component = Bound(
            widgets.Dropdown(tooltip="What the diagram has on its vertical axis"),
            guard,
            partial(setattr, workspace, "vertical"),
        )
        self._by_hand = row(one_fit, self._again, self._accept, kind="group")
        self.widget = row(
            row(self._run, self._play, self._pause, self._step, watch, kind="group"),
            self._by_hand,
            self._complete,
            self._lifetimes,
            row(self._undo, self._redo),
            row(self._branch.widget, self._component.widget, kind="end"),
        )

    def refresh(self) -> None:
        workspace, worker, track = self._workspace, self._workspace.worker, self._workspace.active
        running, ended, watching = worker.goal is not None, track.run.branch.stop_reason is not None, worker.player
        diagram, whole = track.study.diagram, track.study.whole
        complete = not running and diagram.complete
        done = (complete if whole else ended) and not track.error and workspace.goal != "lifetimes"
        self._run.button_style = "" if running or track.trying or done else "primary"
        self._run.tooltip = "Follow all branches of the diagram" if whole else "Follow the branch to its end"
        self._complete.button_style = "primary" if done and not running else ""
        reveal(self._complete, not (whole or watching or complete) and any(run.branch for run in diagram.runs.values()))
        labels = {point.stability for other in workspace.alike for point in other.run.branch}
        reveal(self._lifetimes, track.is_steady and not watching and {"stable", "unstable"} <= labels)
        self._lifetimes.disabled = running
        for control, steps in ((self._undo, workspace.steps.done), (self._redo, workspace.steps.undone)):
            reveal(control, steps)
            control.tooltip = f"{control.description}: {steps[-1].words if steps else 'nothing'}"
        reveal(self._watch.widget, not track.is_curve)
        self._pause.button_style = "primary" if running and not watching else ""
        self._watch.show(watching is not None)
        reveal(self._run, not watching)
        reveal(self._play, watching)
        self._step.disabled = watching is not None
        reveal(
            self._by_hand,
            not watching and (running or ended or track.fit or track.in_progress or track.run.interventions),
        )
        self._again.disabled = not (track.fit or running or ended or track.in_progress) or worker.goal == "lifetimes"
        self._accept.disabled = running or not track.pending
        self._accept.button_style = "primary" if track.trying and not running else ""
        tracks = dict.fromkeys((*workspace.tracks, track))  # a run on trial may just have been dropped
        self._branch.show(track, options=tuple((other.label, other) for other in tracks))
        reveal(self._branch.widget, len(tracks) > 1)
        observables, vertical = track.axes[1], workspace.vertical
        usual = [*range(len(observables)), *["norm"] * (len(observables) > 1 and "norm" not in observables)]
        records = workspace.record_names
        recorded = (Vertical.of(name, observables, track.vector, records) for name in records)
        choices = dict.fromkeys([*(Vertical.of(c, observables, track.vector) for c in usual), *recorded, vertical])
        self._component.show(vertical, options=tuple((_menu_label(c, observables), c) for c in choices))
        reveal(self._component.widget, len(choices) > 1)


def _menu_label(choice: Vertical, observables: tuple[str, ...]) -> str:
    return f"{choice.label} (recorded)" if choice.record in (*observables, "norm") else choice.label


class KnobRow:
    """τ, M and σ. ``redraw`` is called when the user lets go of one, since it was not updated meanwhile."""

    def __init__(self, workspace: Workspace, guard: Guard, redraw: Callable[[], None]) -> None:
        self._workspace = workspace
        self._knobs = {
            name: Knob(name, SYMBOLS[name], guard, partial(self._set, name), partial(self._set_auto, name))
            for name in ADAPTABLE
        }
        self._scaled_for: object = None
        self._spans: dict[str, tuple[float, float]] = {}
        self._shell = Shell()
        self._shell.observe(lambda _: redraw(), "held")
        self._shell.on_msg(lambda _shell, entered, _buffers: guard(lambda: self._entered(**entered)))
        self._row = row(*(knob.widget for knob in self._knobs.values()), kind="knobs")
        self.widget = widgets.VBox([self._row, self._shell])

    def _entered(self, knob: str, text: str) -> None:
        self._set(knob, number(SYMBOLS[knob], text))

    def _set(self, name: str, value: float) -> None:
        run = self._workspace.active.run
        if name in run.settings.adapt or getattr(run.settings, name) != value:
            run.tune(**{name: value})

    def _set_auto(self, name: str, auto: bool) -> None:
        run = self._workspace.active.run
        others = tuple(other for other in run.settings.adapt if other != name)
        # A schedule does not adapt, so it gives way to the value that it has now.
        start = {name: getattr(run.current, name)} if callable(getattr(run.settings, name)) else {}
        run.tune(adapt=(*others, name) if auto else others, **start)

    def refresh(self) -> None:
        run = self._workspace.active.run
        settings, now = run.settings, run.current
        reveal(self._row, self._workspace.worker.player is None)
        self._knobs["M"].whole = True
        self._knobs["tau"].whole = whole = run.model.integer_tau
        if run is not self._scaled_for:  # once for each run, so that a handle stays where it was dropped
            self._scaled_for = run
            for name, meaning in METHODS[settings.method].knobs.items():
                self._knobs[name].explain(meaning)
            self._spans = {
                "tau": (1, 1000) if whole else (now.tau / 30, 30 * now.tau),
                "M": (1, 1000),
                "sigma": (settings.ds / 100, settings.ds),
            }
        for name, knob in self._knobs.items():
            knob.show(getattr(now, name), name in settings.adapt, self._spans[name], self._shell.held == name)


class Status:
    """What the engine is doing, and the calls that it has spent, over a bar of its progress within the point."""

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        self._text = styled(widgets.HTML(), "status")
        self._bar = styled(widgets.FloatProgress(max=1, tooltip="Progress of the current activity"), "progress")
        self._calls = styled(widgets.HTML(), "calls")
        tip = "The most calls of the simulator since the start. Type a number, or nothing for no limit."
        box = styled(widgets.Text(tooltip=tip, placeholder="none", continuous_update=False), "number")
        self._budget = Bound(box, guard, self._set_budget)
        spending = row(self._calls, "budget", box, kind="spending")
        self.widget = widgets.VBox([row(self._text, spending, kind="report"), self._bar])

    @property
    def _budgeted(self) -> tuple[Any, int | None]:
        """What Run spends calls on, and its budget."""
        track, lifetimes = self._workspace.active, self._workspace.lifetimes
        if lifetimes is not None and self._workspace.goal == "lifetimes":
            return lifetimes, lifetimes.budget
        return track.budgeted, track.budget

    def _set_budget(self, text: str) -> str:
        owner = self._budgeted[0]
        stopped = any(other.run.branch.stop_reason == "budget" for other in self._workspace.tracks)
        budget: Any = number("budget", re.sub(r",(?=\d{3}\b)", "", text)) if text.strip() else None
        owner.tune(budget=budget)
        return "Press Run to go on." * (stopped and (budget is None or budget > owner.cost.calls))

    def refresh(self) -> None:
        worker = self._workspace.worker
        self._text.value = status_html(worker, self._workspace.lifetimes)
        owner, budget = self._budgeted
        self._calls.value = calls_in_words(owner.cost, budget)
        self._budget.show("" if budget is None else str(budget))
        progress = worker.progress
        self._bar.value = round(progress.fraction, 2) if progress and not worker.player else 0


class HorizonRow:
    """The time for which the user will watch the system, and where it tips within that time."""

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        tip = "The time for which you will watch the system. The figures then mark where it tips"
        box = styled(widgets.Text(tooltip=tip, placeholder="a time", continuous_update=False), "number")
        self._time, self._found = Bound(box, guard, self._set), widgets.HTML()
        self.widget = row("Watched for", box, self._found)

    def _set(self, text: str) -> None:
        if (lifetimes := self._workspace.lifetimes) is not None:
            lifetimes.horizon = number("the time", text) if text.strip() else None

    def refresh(self) -> None:
        lifetimes = self._workspace.lifetimes
        reveal(self.widget, lifetimes is not None and self._workspace.worker.player is None)
        if lifetimes is not None:
            self._time.show("" if lifetimes.horizon is None else f"{lifetimes.horizon:g}")
            self._found.value = lifetimes_html(lifetimes)


class Footer:
    """Advice on the newest fit, or else the numbers of the point that was tapped."""

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        self._advice = Advice("")
        self._sentence, self._numbers = widgets.HTML(), styled(widgets.HTML(), "wide")
        self._apply = button("Apply", "Take this advice; it holds from the next fit", guard, self._take_advice)
        redo = button(
            "Rewind to here",
            "Drop this point and all after it, to redo them",
            guard,
            workspace.redo_from_chosen,
            "backward",
        )
        back = button("Back to live", "Show the newest cloud again", guard, partial(setattr, workspace, "chosen", None))
        self._advising = row(self._sentence, self._apply, kind="advice")
        self._inspecting = row(self._numbers, redo, back, kind="inspect")
        self.widget = widgets.VBox([self._advising, self._inspecting])

    def _take_advice(self) -> None:
        if self._advice.changes:
            self._workspace.active.run.tune(**self._advice.changes)

    def refresh(self) -> None:
        workspace, track = self._workspace, self._workspace.active
        reveal(self._advising, workspace.chosen is None and workspace.worker.player is None)
        reveal(self._inspecting, workspace.chosen)
        if workspace.chosen is not None:
            self._numbers.value = point_html(workspace, *workspace.chosen)
        self._advice = Advice("") if track.fit is None else shown_advice(track.fit, track.run)
        self._sentence.value = (
            f'<span class="{"" if self._advice.poor else "scl-quiet"}">{escape(self._advice.text)}</span>'
        )
        reveal(self._apply, self._advice.changes)
        self._apply.disabled = all(
            getattr(track.run.current, name, None) == value for name, value in self._advice.changes.items()
        )
