"""Saving, opening and exporting from the dashboard."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import ipywidgets as widgets

from ..plots import save_html
from .bench import Bench
from .parts import Guard, button, row, styled
from .presets import script_of

_EXPORTS = {
    "CSV": (".csv", "Write the points of the active branch as a table"),
    "HTML": (".html", "Write the whole diagram as one interactive page that works offline"),
    "PDF": (".pdf", "Write the active branch as a figure for a paper"),
    "SVG": (".svg", "Write the active branch as a figure to edit"),
    "PNG": (".png", "Write the active branch as an image"),
    "Script": (".py", "Write the Python that replays the active branch, with all that was done by hand"),
}
_SUFFIXES = {".h5", ".hdf5", *(suffix for suffix, _ in _EXPORTS.values())}


class FilesTab:
    """One file name, and a button for each thing to do with it."""

    title = "Files"

    def __init__(self, bench: Bench, guard: Guard) -> None:
        self._bench = bench
        self._warned: Path | None = None
        self._name = widgets.Text("branch", tooltip="A file name, from the notebook's folder. The ending is added.")
        save = button("Save", "Save the active branch, to go on later", guard, partial(self._write, ".h5"))
        reopen = button("Open", "Open a saved branch beside these", guard, self._open)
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
        bench, path = self._bench, self._path(suffix)
        run = bench.active.run
        warned, self._warned = self._warned, None
        if path.exists() and path != warned:
            self._warned = path
            raise ValueError(f"{path} exists. Press the button again to replace it, or change the name.")
        wrote = f"Wrote {path.resolve()}"
        if suffix == ".h5":

            def save() -> str:
                run.save(path)
                return wrote

            return bench.active.worker.between_events(save) or "Saving when the model's current call returns…"
        if suffix == ".csv":
            run.branch.to_csv(path)
        elif suffix == ".py":
            path.write_text(script_of(run), encoding="utf-8")
        elif suffix == ".html":
            shown = bench.shown
            labels = [track.label for track in shown] if len(shown) > 1 else None
            runs = [track.run for track in shown]
            save_html(path, *runs, overlays=bench.overlays, labels=labels, component=bench.component)
        else:
            run.branch.save_figure(path)
        return wrote

    def _open(self) -> str:
        path = self._path(".h5")
        from .. import load

        run = load(path)
        self._bench.add(run, path.stem)
        return f"Opened {path.resolve()}, with {len(run.branch)} points"

    def refresh(self) -> None:
        """Nothing here depends on the run."""
