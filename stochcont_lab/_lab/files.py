"""Saving, opening and exporting from the dashboard."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import ipywidgets as widgets

from .parts import Guard, button, reveal, row, styled
from .state.opening import open_file
from .state.workspace import Workspace
from .state.writing import ExistsError, write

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
        self._refused: Path | None = None
        name = workspace.saved[0] or "diagram"
        self._name = widgets.Text(name, tooltip="A file name, from the notebook's folder. The ending is added.")
        save = button("Save", "Save all branches, to go on later", guard, partial(self._write, ".h5"))
        reopen = button("Open", "Open a saved diagram, or a model file", guard, self._open)
        exports = [button(label, tip, guard, partial(self._write, end)) for label, (end, tip) in _EXPORTS.items()]
        self._replace = button(
            "Replace", "Write over the file that exists. Undo brings it back", guard, self._overwrite
        )
        self._replace.button_style = "danger"
        self._name.observe(
            lambda _: guard(partial(setattr, self, "_refused", None)) if self._refused else None, "value"
        )
        # Replace has a line of its own, so that the second half of a double click cannot land on it.
        line = row(styled(self._name, "wide"), row(save, reopen, kind="group"), row("Export", *exports))
        self.widget = styled(widgets.VBox([line, row(self._replace)]), "page")
        self.refresh()

    def _path(self, suffix: str) -> Path:
        path = Path(self._name.value.strip()).expanduser()
        if not path.name:
            raise ValueError("type a file name first")
        if suffix == ".h5" and path.suffix == ".hdf5":
            return path
        return path.with_suffix(suffix) if path.suffix in _SUFFIXES else path.with_name(path.name + suffix)

    def _write(self, suffix: str) -> str:
        path, self._refused = self._path(suffix), None
        try:
            return write(self._workspace, path)
        except ExistsError:
            self._refused = path
            raise

    def _overwrite(self) -> str:
        path, self._refused = self._refused, None
        return "" if path is None else write(self._workspace, path, replace=True)

    def _open(self) -> str:
        typed = Path(self._name.value.strip()).expanduser()
        path = typed if typed.is_file() and typed.suffix not in _SUFFIXES else self._path(".h5")
        return open_file(self._workspace, path, instead=True)

    def refresh(self) -> None:
        reveal(self._replace, self._refused)
