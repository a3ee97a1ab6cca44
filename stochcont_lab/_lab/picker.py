"""Choosing a model with no code: a preset, or a reaction network from a file."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from ..models import Ising, Network
from .parts import Bound, Guard, entry, reveal, row
from .presets import PRESETS
from .state.opening import ANTIMONY, SBML, offer_network, open_network
from .state.workspace import Workspace

# Most text files and archives are no models.
_LISTED = (*({*SBML, *ANTIMONY} - {".txt", ".zip", ".gz", ".bz2"}), ".xml.gz", ".xml.bz2")
_MOST_LISTED = 50


class Picker:
    """The presets and the folder's model files. A branch that has points stays when another is picked."""

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        files = sorted(path.name for path in Path().iterdir() if path.name.lower().endswith(_LISTED))[:_MOST_LISTED]
        self._names = (*PRESETS, *files)
        menu = widgets.Dropdown(options=self._names, tooltip="A built-in model, or a model file in this folder")
        self._menu = Bound(menu, guard, self._pick)
        self._upload = upload = widgets.FileUpload(
            description="Open a network",
            accept=",".join((*SBML, *ANTIMONY)),
            tooltip="Open a reaction network from an SBML or Antimony file on your computer",
        )
        upload.observe(lambda change: guard(partial(self._uploaded, change.new[0])) if change.new else None, "value")
        self.widget = row("Model", menu, upload)
        self._uploads: dict[str, bytes] = {}
        self._pick(menu.value)

    def _uploaded(self, file: Any) -> str:
        self._upload.value = ()  # so that the same file can be opened again
        said = open_network(self._workspace, Path(file["name"]), content := bytes(file["content"]))
        self._picked = f"{file['name']} (uploaded)"
        self._uploads[self._picked] = content
        return said

    def _pick(self, name: str) -> str:
        workspace, said = self._workspace, ""
        if name in PRESETS:
            workspace.offer(run := PRESETS[name](), name)
            if isinstance(run.model, Ising):
                workspace.overlay("Onsager", Ising.onsager)
        else:
            said = open_network(workspace, Path(name.removesuffix(" (uploaded)")), self._uploads.get(name))
        self._picked = name
        return said

    def refresh(self) -> None:
        label = self._workspace.active.label
        self._menu.show(label if label in PRESETS else self._picked, options=(*self._names, *self._uploads))


class NetworkRow:
    """The parameter, its range and the size of a network that was opened. Each change makes a new diagram."""

    def __init__(self, workspace: Workspace, guard: Guard) -> None:
        self._workspace = workspace
        menu = widgets.Dropdown(tooltip="The parameter on the horizontal axis, with the file's own value")
        self._parameter = Bound(
            menu, guard, lambda name: offer_network(workspace, self._network.replace(parameter=name))
        )
        self._ends = [
            entry("the range", f"Where the range {word}", guard, partial(self._set_end, end))
            for end, word in enumerate(("begins", "ends"))
        ]
        tip = "The number of molecules in one unit of the file's substance. A larger size has less noise, and is slower"
        self._size = entry("the size", tip, guard, self._set_size)
        self._listed: object = None
        self._options: tuple[tuple[str, str], ...] = ()
        low, high = (end.widget for end in self._ends)
        self.widget = row(row("Vary", menu, "from", low, "to", high, kind="group"), row("Size", self._size.widget))

    @property
    def _first(self) -> Any:
        return next(iter(self._workspace.active.study.diagram.runs.values()))

    @property
    def _network(self) -> Network:
        return self._first.model

    def _set_end(self, end: int, value: float) -> str:
        low, high = self._first.settings.bounds
        # An end that passes the other takes it along, so that they can be typed in either order.
        if end:
            bounds = (low if low < value else value - abs(value) / 2 - (not value), value)
        else:
            bounds = (value, high if value < high else value + abs(value) + (not value))
        return offer_network(self._workspace, self._network, bounds)

    def _set_size(self, size: float) -> str:
        return offer_network(self._workspace, self._network.replace(size=size), self._first.settings.bounds)

    def refresh(self) -> None:
        applies = self._workspace.active.study.offered and isinstance(self._first.model, Network)
        reveal(self.widget, applies)
        if applies:
            if (network := self._network) is not self._listed:
                values = {network.parameter: network.value or 0.0} | network.parameters
                self._listed, self._options = network, tuple((f"{n} = {v:.4g}", n) for n, v in sorted(values.items()))
            self._parameter.show(network.parameter, options=self._options)
            self._size.show(f"{network.size:.6g}")
            for box, bound in zip(self._ends, self._first.settings.bounds, strict=True):
                box.show(f"{bound:.6g}")
