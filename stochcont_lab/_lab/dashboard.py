"""`Lab`: ties the runs, the figures and the controls together."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import ipywidgets as widgets
from IPython.display import display

from .._diagram import Diagram
from .._results.overlays import named
from .._runs.continuation import Continuation
from .._runs.lifetimes import Lifetimes
from .._support.files import PathLike
from ..plots._still import Still
from ..plots._words import counted
from .board import Board
from .branches import BranchesTab, Onwards
from .controls import Footer, HorizonRow, KnobRow, Status, Toolbar
from .files import FilesTab
from .notebook import Cell, Stand, answer_while_busy
from .parts import Notice, styled
from .picker import NetworkRow, Picker
from .state.opening import diagram_with, open_file
from .state.workspace import Workspace
from .tabs import OverlayTab, PythonTab, SettingsTab
from .watching import WatchRow

Source = Continuation | Diagram | Lifetimes | Sequence[Continuation] | Mapping[str, Continuation] | PathLike

_STILL = (
    "This is a still picture. If the kernel is still running, the dashboard comes back by itself in a moment. "
    "If it is not, run the cell for a new one."
)
_PATIENCE = 2.0  # seconds to wait for a pause, which a user's model may delay for as long as it likes


class Lab:
    """A live dashboard for running and hand-tuning a continuation in JupyterLab.

    Display it as the last line of a cell. The run goes on in the background, so other cells stay usable. Running
    the cell again replaces the dashboard and stops its run. Dashboards of the same run stay in step, and have all the
    branches that were added to it.

    Parameters
    ----------
    run
        A run, a `Diagram`, `Lifetimes`, a list of runs or a dictionary of them by name; or the path of a saved file, or
        of an SBML or Antimony file. Without one, the dashboard offers the built-in models with ready starts.
    overlays, component
        What to draw behind the diagram, and on its vertical axis, as for `stochcont_lab.plots.diagram`.

    Examples
    --------
    >>> lab = scl.Lab(scl.Continuation(models.Ising(32), (1.6, 0.98), (1.6, 2.2)))  # a notebook shows it
    >>> lab.close()
    """

    _open: ClassVar[list[Lab]] = []

    def __init__(self, run: Source | None = None, *, overlays: Any = None, component: Any = None) -> None:
        self._ready = False
        given = [] if run is None or isinstance(run, str | os.PathLike) else _sources(run)
        self._workspace = workspace = Workspace.of([source for _, source in given])
        self._lock, self._stand = workspace.lock, Stand()
        notice, tab_notice = Notice(), Notice()
        self._notices = (notice, tab_notice)
        guard, tab_guard = partial(self._act, notice), partial(self._act, tab_notice)
        with self._lock:
            pickers = [Picker(workspace, guard)] if run is None else []
            news = [self._add(run, "")] if run is not None else []
            if component is not None:
                workspace.vertical = component
            for label, overlay in named(overlays).items():
                workspace.overlay(label, overlay)
            self._board = Board(workspace, guard)

        knobs = KnobRow(workspace, guard, self._refresh)
        above: list[Any] = [
            *pickers,
            NetworkRow(workspace, guard),
            Toolbar(workspace, guard),
            knobs,
            WatchRow(workspace, guard),
        ]
        onwards = Onwards(workspace, guard)
        below: list[Any] = [
            Status(workspace, guard),
            onwards,
            HorizonRow(workspace, guard),
            self._board,
            Footer(workspace, guard),
        ]
        self._parts = above + below
        self._pages: list[Any] = [
            SettingsTab(workspace, tab_guard),
            BranchesTab(workspace, tab_guard, onwards),
            *(page(workspace, tab_guard) for page in (OverlayTab, FilesTab)),
            PythonTab(workspace),
        ]
        self._tabs = widgets.Tab([page.widget for page in self._pages], titles=[page.title for page in self._pages])
        self._tabs.selected_index = None
        self._tabs.observe(lambda _: tab_guard(lambda: None), "selected_index")
        column = [*(part.widget for part in above), notice.widget, *(part.widget for part in below)]
        self._widget = styled(widgets.VBox([*column, self._tabs, tab_notice.widget]), "lab")
        for widget in _family(self._widget):
            answer_while_busy(widget)

        self._cell = Cell(on_rerun=self._halt, after_any=self._refresh)
        for older in [lab for lab in Lab._open if lab._cell.was_rerun and lab._cell.id == self._cell.id]:
            older.close()
            news.append(self._succeed(older._workspace))
        notice.say(" ".join(filter(None, news)))
        Lab._open.append(self)
        workspace.worker.listeners.append(self._refresh)
        self._ready = True
        self._refresh()

    def _add(self, source: Source, label: str) -> str:
        if isinstance(source, str | os.PathLike):
            return open_file(self._workspace, Path(source).expanduser())
        for name, one in _sources(source):
            self._workspace.add(one, name or label)
        return ""

    def _succeed(self, old: Workspace) -> str:
        """Hold on to the unsaved branches that only the dashboard which this one replaces had, and say so."""
        runs = [track.run for track in self._workspace.tracks]
        lost = [track for track in old.tracks if track.run.branch and track.run not in runs]
        if not lost or old.saved[1] == old.contents:
            return ""
        self._workspace.inherit(list(dict.fromkeys(track.study for track in lost)))
        count = counted(len(lost), "unsaved branch")
        return f"The dashboard that this one replaces had {count}. Undo brings back what it had."

    @property
    def diagram(self) -> Diagram:
        """The diagram that the active run belongs to. Each model has its own."""
        return self._workspace.active.study.diagram

    @property
    def run(self) -> Continuation:
        """The run that the controls act on."""
        return self._workspace.active.run

    @property
    def runs(self) -> tuple[Continuation, ...]:
        """All the runs of this dashboard, in the order in which they were added."""
        return tuple(run for study in self._workspace.studies for run in study.diagram.runs.values())

    def start(self) -> None:
        """Press Run. Returns at once."""
        self._change(lambda: self._workspace.worker.start(self._workspace.goal))

    def pause(self) -> None:
        """Press Pause, and wait up to two seconds for it to take hold. `wait` waits as long as it takes."""
        self._halt()
        self._refresh()

    def wait(self) -> None:
        """Block until the run ends or is paused, and raise whatever stopped it. An interrupt pauses the run."""
        try:
            self._workspace.worker.join()
        except KeyboardInterrupt:
            self.pause()
            raise
        if (error := self._workspace.active.error) is not None:
            raise error

    def add(self, run: Source, label: str = "") -> None:
        """Add another run, or whatever else a `Lab` takes, and hand it the controls."""
        self._change(lambda: self._add(run, str(label)))

    def overlay(self, overlay: Any, label: str = "") -> None:
        """Draw a function of p, a DataFrame or a pair ``(p, x)`` of arrays behind the diagram."""
        for item in named({label: overlay} if label else overlay).items():
            self._change(partial(self._workspace.overlay, *item))

    def close(self) -> None:
        """Take the dashboard off the page, and pause its runs unless another shows them. They stay usable."""
        worker = self._workspace.worker
        with self._lock:
            if not self._ready:
                return
            self._ready = False
            Lab._open.remove(self)
            self._cell.close()
            worker.listeners.remove(self._refresh)
            if not worker.listeners:
                worker.pause()
            for widget in dict.fromkeys(_family(self._widget)):
                widget.close()
        if worker.goal is None:
            worker.join(_PATIENCE)

    def __repr__(self) -> str:
        if not self._ready:
            return "<Lab: closed>"
        return f"<Lab: {len(self.run.branch)} points; run the cell in JupyterLab to see the dashboard>"

    def _ipython_display_(self) -> None:
        if not self._ready:
            return print(self)
        display({**self._widget._repr_mimebundle_(), "text/plain": repr(self)}, raw=True)
        with self._lock:
            self._stand.display(self._still())

    def _still(self) -> Still:
        (path, contents), caption = self._workspace.saved, _STILL
        if path:
            as_of = "these branches" if contents == self._workspace.contents else "the branches as they were last saved"
            caption += f" scl.Lab({path!r}) brings back {as_of}."
        elif checkpoint := self.diagram.checkpoint or self.run.checkpoint:
            caption += f" scl.Lab({str(checkpoint)!r}) brings back its checkpoint."
        elif self._workspace.contents:
            caption += " These branches were not saved from it; Save, under Files, keeps them beyond the kernel."
        return Still([self._board.diagram.figure], caption)

    def _halt(self) -> None:
        self._workspace.worker.pause()
        self._workspace.worker.join(_PATIENCE)

    def _change(self, action: Callable[[], Any]) -> None:
        """Do what a method of this class was asked to."""
        with self._lock:
            if not self._ready:
                raise RuntimeError("this dashboard is closed; make a new one with Lab(lab.run)")
            action()
        self._refresh_all()

    def _act(self, notice: Notice, action: Callable[[], Any]) -> None:
        """Do what a control was asked to. An error would be lost in the kernel's log, so it is shown."""
        with self._lock:
            if not self._ready:
                return
            for other in self._notices:
                other.say("")
            try:
                notice.say(action())
            except Exception as error:
                notice.say(error)
        self._refresh_all()

    def _refresh_all(self) -> None:
        """Redraw every dashboard of these runs."""
        for listener in list(self._workspace.worker.listeners):
            listener()

    def _refresh(self) -> None:
        with self._lock:
            if self._ready:
                self._workspace.catch_up()
                for part in (*self._parts, self._pages[self._tabs.selected_index or 0]):
                    part.refresh()
                self._stand.update(
                    (self._board.content, self._workspace.saved), self._still, at_once=not self._workspace.worker.busy
                )


def _sources(given: Any) -> list[tuple[str, Continuation | Diagram]]:
    """Return the runs and diagrams that the user has ``given``, each with its name if it has one."""
    given = diagram_with(given) if isinstance(given, Lifetimes) else given
    listed = [("", one) for one in (given if isinstance(given, list | tuple) else [given])]
    sources = [(str(name), one) for name, one in given.items()] if isinstance(given, Mapping) else listed
    for _, one in sources or [("", given)]:
        if not isinstance(one, Continuation | Diagram):
            what = f"{'an empty ' * (not sources)}{type(one).__name__}"
            raise TypeError(f"a dashboard needs a Continuation, a Diagram, a list of them or a path, not {what}")
    return sources


def _family(widget: Any) -> Iterator[Any]:
    """Yield a widget and all that belong to it."""
    yield widget
    for member in (*getattr(widget, "children", ()), getattr(widget, "layout", None), getattr(widget, "style", None)):
        if member is not None:
            yield from _family(member)
