"""Saving, opening and exporting from the dashboard."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import ipywidgets as widgets

from .._support.files import located, write_whole
from ..plots._words import counted
from .parts import Guard, button, row, styled
from .presets import script_of
from .state.opening import open_file
from .state.workspace import Workspace

_EXPORTS = {
    "CSV": (".csv", "Write the points of all branches as a table"),
    "HTML": (".html", "Write the diagram as one interactive page that works offline"),
    "PDF": (".pdf", "Write the diagram as a figure for a paper"),
    "SVG": (".svg", "Write the diagram as a figure to edit"),
    "PNG": (".png", "Write the diagram as an image"),
    "Script": (".py", "Write the Python that replays the active branch, with all that was done by hand"),
}
_SUFFIXES = {".h5", ".hdf5", *(suffix for suffix, _ in _EXPORTS.values())}


class FilesTab:
    """One file name, and a button for each thing to do with it."""

    title = "Files"

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        self._warned: Path | None = None
        name = workspace.saved[0] or "diagram"
        self._name = widgets.Text(name, tooltip="A file name, from the notebook's folder. The ending is added.")
        save = button("Save", "Save all branches, to go on later", guard, partial(self._write, ".h5"))
        reopen = button("Open", "Open a saved diagram beside this one, or a model file", guard, self._open)
        exports = [button(label, tip, guard, partial(self._write, end)) for label, (end, tip) in _EXPORTS.items()]
        self.widget = row(styled(self._name, "wide"), row(save, reopen, kind="group"), row("Export", *exports))

    def _path(self, suffix: str) -> Path:
        path = Path(self._name.value.strip()).expanduser()
        if not path.name:
            raise ValueError("type a file name first")
        if suffix == ".h5" and path.suffix == ".hdf5":
            return path
        return path.with_suffix(suffix) if path.suffix in _SUFFIXES else path.with_name(path.name + suffix)

    def _write(self, suffix: str) -> str:
        workspace, path = self._workspace, self._path(suffix)
        track, tracks = workspace.active, workspace.tracks
        warned, self._warned = self._warned, None
        if path.exists() and path != warned:
            self._warned = path
            raise ValueError(f"{path} exists. Press the button again to replace it, or change the name.")
        lone = len(tracks) == 1 and not (track.study.whole or track.study.named)  # then it stays a plain run
        if suffix == ".h5":
            saved = (str(path), workspace.contents)
            (track.run if lone else workspace.gathered(tracks)).save(path)
            workspace.saved = saved
        elif suffix == ".csv":
            (track.run.branch if lone else workspace.gathered(tracks)).to_csv(path)
        elif suffix == ".py":
            write_whole(located(path), script_of((tracks := [track])[0].run).encode())
        elif not (tracks := workspace.shown):
            raise ValueError("every branch of this diagram is hidden")
        else:
            diagram = workspace.gathered(tracks)
            write = diagram.save_html if suffix == ".html" else diagram.save_figure
            write(path, overlays=workspace.overlays, component=workspace.vertical)
        left_out = ", ".join(other.label for other in workspace.tracks if other not in tracks and other.run.branch)
        return f"Wrote {located(path)}, with {counted(len(tracks), 'branch')}." + f" Not in it: {left_out}." * bool(
            left_out
        )

    def _open(self) -> str:
        typed = Path(self._name.value.strip()).expanduser()
        return open_file(
            self._workspace, typed if typed.is_file() and typed.suffix not in _SUFFIXES else self._path(".h5")
        )

    def refresh(self) -> None:
        """Nothing here depends on the run."""
