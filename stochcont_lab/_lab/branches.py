"""The tab that lists the branches, changes them and starts others."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any

import ipywidgets as widgets

from .._results.curve import NAMES as FOLLOWED
from .._runs.continuation import Continuation
from ..models import Network
from ..plots._words import special_name
from . import notebook
from .parts import Bound, Guard, button, entry, number, reveal, row, styled
from .state.opening import first_range
from .state.track import Track
from .state.workspace import Workspace
from .status import branches_html


class BranchesTab:
    """The list of branches, what can be done to the active one, and what Complete diagram does."""

    title = "Branches"

    def __init__(self, workspace: Workspace, guard: Guard, onwards: Onwards) -> None:
        self._workspace = workspace
        self._list = styled(widgets.HTML(), "branches")
        name = widgets.Text(
            tooltip="The name of the active branch. Type another and press Enter", continuous_update=False
        )
        self._name = Bound(styled(name, "name"), guard, workspace.rename)
        self._hidden = Bound(_checkbox("hidden", "Leave the active branch out of figures"), guard, self._hide)
        self._remove = button("Remove", "Take the active branch out of the diagram", guard, workspace.remove)
        self._back = button("Bring back", "Put back what was last removed or replaced", guard, workspace.bring_back)
        tip = "How many switches in a row may lead to a branch"
        self._depth = entry("depth", tip, guard, lambda depth: setattr(self._diagram, "depth", depth))
        search = _checkbox("look for other states", "Simulate from scattered starts, to find unconnected branches")
        self._search = Bound(search, guard, lambda wanted: setattr(self._diagram, "search", wanted))
        cycles = _checkbox("follow oscillations", "Follow the cycles that are born at each Hopf point")
        self._cycles = Bound(cycles, guard, lambda wanted: setattr(self._diagram, "cycles", wanted))
        self._starts = Starts(workspace, guard)
        self.widget = styled(
            widgets.VBox(
                [
                    self._list,
                    row("Name", name, self._hidden.widget, self._remove, self._back),
                    self._starts.widget,
                    onwards.controls,
                    row("To complete the diagram, switch up to depth", self._depth.widget, search, cycles),
                ]
            ),
            "page",
        )

    @property
    def _diagram(self) -> Any:
        return self._workspace.active.study.diagram

    def _hide(self, hidden: bool) -> None:
        self._diagram.hide(self._workspace.active.name, hidden)

    def refresh(self) -> None:
        workspace = self._workspace
        self._list.value = branches_html(workspace)
        self._name.show(workspace.active.label)
        self._hidden.show(workspace.active.hidden)
        self._remove.disabled = len(workspace.tracks) == 1
        reveal(self._back, workspace.last_removal)
        self._depth.show(str(self._diagram.depth))
        self._search.show(bool(self._diagram.search))
        self._cycles.show(self._diagram.cycles)
        self._starts.refresh()


def _checkbox(label: str, tooltip: str) -> Any:
    return widgets.Checkbox(description=label, tooltip=tooltip, indent=False)


class Starts:
    """Ways to start another branch by hand."""

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        self._p = styled(widgets.Text(tooltip="The parameter of the new guess"), "number")
        self._x = styled(
            widgets.Text(tooltip="The observable of the new guess; for a vector, numbers with commas"), "guess"
        )
        self._direction = widgets.Dropdown(
            options=[("upwards", 1), ("downwards", -1)], tooltip="Whether the parameter rises or falls at first"
        )
        other_way = button("Other way", "Go from this branch's start in the other direction", guard, self._turn)
        start = button("Start here", "Follow a new branch from this guess", guard, self._start)
        guess = row("New guess", self._p, self._x, self._direction, start, kind="group")
        self.widget = row(row(other_way, kind="group"), guess)

    @property
    def _run(self) -> Continuation:
        return self._workspace.active.run

    def _turn(self) -> None:
        self._workspace.follow(self._run.spawn(direction=-self._run.settings.direction))

    def _start(self) -> None:
        run, (parameter, observables) = self._run, self._workspace.active.axes
        p = number(parameter, self._p.value)
        if not self._x.value.strip() and run.model._has("create"):
            return self._workspace.follow(run.spawn(p, self._direction.value))
        x = [number(", ".join(observables), part) for part in self._x.value.split(",")]
        if len(x) != len(observables):
            raise ValueError(f"the guess needs one number for each of {', '.join(observables)}, and has {len(x)}")
        self._workspace.follow(run.spawn((p, x if run.branch.vector else x[0]), self._direction.value))

    def refresh(self) -> None:
        parameter, observables = self._workspace.active.axes
        self._p.placeholder, self._x.placeholder = parameter, ", ".join(observables)
        reveal(self.widget, self._workspace.active.is_steady)


class Onwards:
    """Ways on from a special point: to the branch that is born there, or along a second parameter.

    Its ``controls`` stand under Branches. Its ``widget`` shows them above the figures too, once a star is clicked.
    """

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        self._special = Bound(widgets.Dropdown(tooltip="The special point to go on from"), guard, self._pick)
        self._side = widgets.Dropdown(
            options=[("one side", 1), ("other side", -1)], tooltip="Which half of the crossing branch to follow"
        )
        self._switch = button("Switch", "Follow the branch or the oscillation that is born here", guard, self._cross)
        tip = "The second parameter: one of the network's, or a function of this notebook from its value to a model"
        self._second = Bound(widgets.Dropdown(tooltip=tip), guard, self._suggest)
        self._q, self._low, self._high = (
            styled(widgets.Text(tooltip=f"The second parameter's {what}"), "number")
            for what in ("value in this branch", "least value", "greatest value")
        )
        follow = button("Follow", "Trace this point in the plane of the two parameters", guard, self._follow)
        self._following = row("Vary", self._second.widget, "now", self._q, "from", self._low, "to", self._high, follow)
        self._lacking = row("To follow it in a second parameter, define a function from that parameter to the model.")
        self.controls = row("At the", self._special.widget, self._side, self._switch, self._following, self._lacking)
        close = button("Close", "Put these controls away", guard, partial(setattr, workspace, "starred", None))
        self.widget = row(self.controls, close, kind="inspect")
        self._listed: tuple[object, list[tuple[Track, int]]] = (None, [])

    def _pick(self, special: tuple[Track, int]) -> None:
        self._workspace.starred = self._workspace.starred and special

    def _leave(self) -> tuple[Continuation, int]:
        """Hand the controls to the run with the special point that is picked, and return both."""
        track, k = self._special.widget.value
        self._workspace.activate(track)
        self._workspace.starred = None
        return track.run, k

    def _cross(self) -> None:
        run, k = self._leave()
        if run.branch.specials[k].kind == "hopf":
            self._workspace.follow(run.switch(k), "cycles")
        else:
            self._workspace.follow(run.switch(k, self._side.value))

    def _seconds(self) -> dict[str, float | None]:
        """Return what can be the second parameter, with its value if that is known."""
        if isinstance(model := self._special.widget.value[0].run.model, Network):
            return {name: value for name, value in model.parameters.items() if name != model.parameter}
        return dict.fromkeys(notebook.functions())

    def _suggest(self, name: str | None) -> None:
        q = self._seconds().get(name or "")
        values = [repr(q), *(f"{end:g}" for end in first_range(q))] if q is not None else [""] * 3
        self._q.value, self._low.value, self._high.value = values
        self._q.disabled = q is not None

    def _follow(self) -> None:
        run, name = self._special.widget.value[0].run, self._second.widget.value
        if isinstance(run.model, Network):
            family: Any = run.model.family(name)
        else:
            name = next(iter(inspect.signature(family := notebook.functions()[name]).parameters))
        q, low, high = (number(name, box.value) for box in (self._q, self._low, self._high))
        curve = run.follow(self._special.widget.value[1], family, q, (low, high), name)
        self._leave()
        self._workspace.follow(curve, f"{self._special.widget.label.partition(' at ')[0]} in {name}")

    def refresh(self) -> None:
        workspace = self._workspace
        if (content := [(track, track.run.branch.specials) for track in workspace.shown]) != self._listed[0]:
            self._listed = content, workspace.specials
        specials = {
            (track, k): dict(content)[track][k] for track, k in self._listed[1] if k < len(dict(content)[track])
        }
        reveal(self.controls, specials)
        reveal(self.widget, workspace.starred in specials)
        if specials:
            picked = next(one for one in (workspace.starred, self._special.widget.value, *specials) if one in specials)
            options = tuple((f"{special_name(s.kind)} at {s.p:.4g}", one) for one, s in specials.items())
            self._special.show(picked, options=options)
            kind, names, before = specials[picked].kind, tuple(self._seconds()), self._second.widget.value
            self._second.show(name := before if before in names else next(iter(names), None), options=names)
            if name != before:
                self._suggest(name)
            reveal(self._side, kind == "branch")
            reveal(self._switch, kind in ("branch", "hopf"))
            reveal(self._following, kind in FOLLOWED and names)
            reveal(self._lacking, kind in FOLLOWED and not names)
