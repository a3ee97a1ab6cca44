"""Saving a run or a diagram, once or after every point."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from .._support.files import PathLike, append, located, remove_drafts, require_writable, write_whole
from .container import addition, image, opened
from .contents import Document, Written, contents, progress
from .reading import descriptions


def save(document: Document, path: PathLike) -> None:
    """Write a file that is no checkpoint."""
    target = located(path)
    with _uninterrupted():
        write_whole(target, image(document.identity, contents(document, Written(), checkpoint=False)[0]))


class Checkpoint:
    """The file to which a run or a diagram adds each point. It only ever replaces an earlier state of the same.

    The file is written anew whenever its additions have outgrown the rest, and at the end. So the bytes
    written stay in proportion to the points, and so does the size of the file. ``now`` returns what it is to hold.
    """

    def __init__(self, path: PathLike, now: Callable[[], Document]) -> None:
        self.path, self._now = located(path), now
        self._held = Written()
        self._whole_bytes = 0
        self._stamp: tuple[int, ...] | None = None  # of the file as this run left it
        self._lock = threading.Lock()

    def check(self) -> None:
        """Refuse a path that cannot be this run's checkpoint."""
        if self.path.is_file():
            self._require_past(self._now())
        require_writable(self.path)

    def write(self, whole: bool = False) -> None:
        """Bring the file up to date; with ``whole``, as one HDF5 file with no additions."""
        try:
            with self._lock, _uninterrupted():
                self._write(self._now(), whole)
        except OSError as error:
            kind = _kind(self._now())
            advice = f"The {kind} is intact: mend that, or set {kind}.checkpoint to another path or to None, and go on."
            if error.errno is None:
                raise type(error)(f"{error}. {advice}") from None
            raise OSError(error.errno, f"{error.strerror}. {advice}") from None

    def _write(self, document: Document, whole: bool) -> None:
        stamp = _stamp(self.path)
        untouched = stamp is not None and stamp == self._stamp
        if stamp and untouched and stamp[0] < 2 * self._whole_bytes and not (whole or document.finished):
            arrays, held = contents(document, self._held, checkpoint=True)
            append(self.path, stamp[0], addition(document.identity, arrays))
        else:
            arrays, held = contents(document, Written(), checkpoint=True)
            content = image(document.identity, arrays)
            write_whole(self.path, content, lambda: self._require_past(document))
            self._whole_bytes = len(content)
            if not untouched:
                remove_drafts(self.path)
        self._held, self._stamp = held, _stamp(self.path)

    def _require_past(self, document: Document) -> None:
        """Refuse to replace a file that holds anything that ``document`` has not been through."""
        if self._stamp is not None and self._stamp == _stamp(self.path):
            return
        saved: dict[str, Any] = {}
        diagram, kind, is_own = None, _kind(document), False
        with contextlib.suppress(ValueError, OSError, RuntimeError, LookupError, TypeError), opened(self.path) as parts:
            for part in parts:
                diagram, runs = descriptions(part, diagram)
                saved, is_own = saved | runs, part.attribute("identity") == document.identity
        if not is_own:
            raise FileExistsError(
                f"the checkpoint {self.path} already exists and is not this {kind}'s: pass resume=True to go on with "
                "what is in it, or use stochcont_lab.load(path); to start again, choose another name or remove the file"
            )
        behind = bool(diagram and document.diagram and diagram["revision"] > document.diagram["revision"])
        for group, (driver, record) in document.runs.items():
            # A run with no points may have made way for another try in its place.
            if group in saved and (saved[group]["points"] or not diagram):
                same = not diagram or diagram["runs"].get(group, {}).get("identity") == driver.identity
                behind |= not (same and _is_past(saved[group], json.loads(json.dumps(progress(driver, record)))))
        if behind:
            points = sum(saved[group]["points"] for group in (diagram["runs"] if diagram else saved))
            raise FileExistsError(
                f"another copy of this {kind} has gone on in the checkpoint {self.path}, which has {points} "
                "points: to go on from those, use stochcont_lab.load(path) again"
            )


def _kind(document: Document) -> str:
    return "run" if document.diagram is None else str(document.diagram.get("opens_as", "diagram"))


def _is_past(saved: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Say whether a run has come through the state ``saved``: by the same interventions, and at least as far."""
    shared, later = now["closed"][: len(saved["closed"])], now["closed"][len(saved["closed"]) :]
    return shared == saved["closed"] and saved["points"] <= (later[0]["point"] if later else now["points"])


def _stamp(path: Path) -> tuple[int, ...] | None:
    """Return the size of a file, and what else changes if anyone writes to it."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_ino, status.st_mtime_ns


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the file is written: h5py's clean-up callbacks would swallow it."""
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return
    held: list[Any] = []
    handler: Any = signal.getsignal(signal.SIGINT)
    try:
        signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
