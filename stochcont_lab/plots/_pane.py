"""Carries Bokeh figures into a notebook page. All use of Bokeh's semi-internal calls is here and in pane.js.

The pane sends state, never deltas: the document as it was built, and the latest value of each property that
has changed since. A view can therefore join at any time, after a reload or as a second display, and a slow
page skips frames without falling behind.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from typing import Any, ClassVar

import anywidget
import bokeh
import ipywidgets
import traitlets
from bokeh.core.serialization import Buffer, Serializer
from bokeh.document import Document
from bokeh.document.events import ModelChangedEvent

from ._style import asset


class _BokehJS(anywidget.AnyWidget):
    """Sends BokehJS to the page once for all the panes of a kernel. It is never displayed."""

    _esm = asset("loader.js")
    _code = traitlets.Bytes().tag(sync=True)
    _version = traitlets.Unicode(bokeh.__version__).tag(sync=True)
    _shared: ClassVar[_BokehJS | None] = None

    @classmethod
    def shared(cls) -> _BokehJS:
        if cls._shared is None or cls._shared.comm is None:
            cls._shared = cls(_code=files("bokeh").joinpath("server/static/js/bokeh.min.js").read_bytes())
        return cls._shared

    def __repr__(self) -> str:
        return "<BokehJS>"


class BokehPane(anywidget.AnyWidget):
    """Bokeh figures as a widget, each in a cell of a CSS grid. The caller keeps updates to one thread at a time.

    Parameters
    ----------
    figures
        The roots of the document.
    on_tap
        Called with the name of a data source and the row that the user selected in it.
    """

    _esm = asset("pane.js")
    _css = asset("pane.css")
    _library = traitlets.Instance(_BokehJS).tag(sync=True, **ipywidgets.widget_serialization)
    _version = traitlets.Unicode(bokeh.__version__).tag(sync=True)
    _document = traitlets.Unicode().tag(sync=True)
    # Maps the trait that holds each changed property to the number of the frame that last changed it.
    _frames = traitlets.Dict().tag(sync=True)
    _changed: set[tuple[Any, str]]

    def __init__(self, figures: Sequence[Any], on_tap: Callable[[str, int], None] | None = None) -> None:
        super().__init__(_library=_BokehJS.shared(), _document=self._adopt(figures))
        self._frame = 0
        if on_tap is not None:
            self.on_msg(lambda _pane, tap, _buffers: on_tap(tap["source"], tap["row"]))

    def __repr__(self) -> str:
        # The default lists the traits, and would put them in the saved notebook.
        return "<figures: run the cell to see them>"

    def replace(self, figures: Sequence[Any]) -> None:
        """Show other figures."""
        with self.hold_sync():
            self._document, self._frames = self._adopt(figures), {}

    def freeze(self) -> None:
        """Let go of the figures, so that they can be shown again or saved. The page keeps its copy."""
        self._doc.clear()

    @contextmanager
    def frame(self) -> Iterator[None]:
        """Send all the properties that are set inside this block as one message. No model may be added."""
        try:
            yield
        finally:
            changed, self._changed = self._changed, set()
            if changed:
                self._frame += 1
                with self.hold_sync():
                    names = [self._store(model, attr) for model, attr in changed]
                    self._frames = {**self._frames, **dict.fromkeys(names, self._frame)}

    def _adopt(self, figures: Sequence[Any]) -> str:
        self._doc = Document()
        with self._doc.models.freeze():  # or each root would walk all the earlier ones again
            for figure in figures:
                self._doc.add_root(figure)
        self._models = set(self._doc.models)
        self._changed = set()
        self._slots: dict[tuple[Any, str], str] = {}
        self._doc.on_change(self._note)
        return json.dumps(self._doc.to_json(deferred=False))

    def _note(self, event: Any) -> None:
        if hasattr(event, "attr"):
            self._changed.add((event.model, event.attr))

    def _store(self, model: Any, attr: str) -> str:
        """Put the value of one property in its trait, and return the name of that."""
        buffers = {}

        def detach(buffer: Buffer) -> Any:
            buffers[buffer.id] = buffer.to_bytes()
            return buffer.ref

        event = ModelChangedEvent(self._doc, model, attr, getattr(model, attr))
        text = json.dumps(Serializer(references=self._models).encode(event), default=detach)
        name = self._slots.setdefault((model, attr), f"_slot_{len(self._slots)}")
        if not self.has_trait(name):
            self.add_traits(**{name: traitlets.Dict().tag(sync=True)})
        setattr(self, name, {"event": text, "buffers": buffers})
        return name
