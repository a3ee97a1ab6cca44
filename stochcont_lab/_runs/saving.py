"""What runs and diagrams share: `save`, a checkpoint, and ``with``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Self

from .._engine.driver import Driver
from .._support.files import PathLike, located

if TYPE_CHECKING:
    from .._storage import Checkpoint, Document


class Saving(ABC):
    """Something that one file can hold."""

    _checkpoint: Checkpoint | None = None

    @abstractmethod
    def _document(self) -> Document:
        """Return what the file is to hold now."""

    @abstractmethod
    def _drivers(self) -> list[Driver]:
        """Return the drivers after whose points the checkpoint is written."""

    @abstractmethod
    def close(self) -> None:
        """Close the simulators that it holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def checkpoint(self) -> Path | None:
        """The file that is written after every point. Set it to write elsewhere, or to None to stop writing."""
        return self._checkpoint.path if self._checkpoint else None

    @checkpoint.setter
    def checkpoint(self, path: PathLike | None) -> None:
        self._write_to(path, check=True)

    def _write_to(self, path: PathLike | None, check: bool) -> None:
        checkpoint = None
        if path is not None:
            from .._storage import Checkpoint

            checkpoint = Checkpoint(path, self._document)
            if check:
                checkpoint.check()
        self._checkpoint = checkpoint
        for driver in self._drivers():
            self._watch(driver)

    def _watch(self, driver: Driver, watched: bool = True) -> None:
        """Have the checkpoint written after the points of ``driver``, or no longer."""
        if self._checkpoint and watched:
            driver.on_point[id(self)] = self._checkpoint.write
        else:
            driver.on_point.pop(id(self), None)

    def save(self, path: PathLike) -> None:
        """Write it all to one HDF5 file for `load`. It may be called from any thread, at any time.

        A file that is already there is replaced, but only once the new one is complete.
        """
        from .._storage import save

        if (checkpoint := self._checkpoint) and checkpoint.path == located(path):
            checkpoint.write(whole=True)
        else:
            save(self._document(), path)
