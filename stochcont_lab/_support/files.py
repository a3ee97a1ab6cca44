"""Writing a file so that it is either complete or not there."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import secrets
import shutil
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

PathLike = str | os.PathLike[str]
_Result = TypeVar("_Result")
_WAITS = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0, 2.0)  # seconds; a virus scanner or a viewer lets go within a few


def located(path: PathLike) -> Path:
    """Return the file that ``path`` means now, whatever becomes of the working folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a path must be a string or a Path, not {path!r}")
    return Path(os.path.realpath(os.path.expanduser(path)))


def write_whole(path: Path, content: bytes | memoryview, may_replace: Callable[[], None] | None = None) -> None:
    """Write ``content`` beside ``path``, flush it to the disk, and only then give it that name.

    ``may_replace`` is called if a file has the name already, and raises to keep it.
    """
    with _draft(path) as draft:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if may_replace is not None:
            try:
                os.link(draft, path)  # unlike a rename, it fails if the name is taken
                return
            except OSError:  # or if the file system has no links
                if path.exists():
                    may_replace()
        with contextlib.suppress(OSError):
            shutil.copymode(path, draft)
        _patiently(lambda: os.replace(draft, path))


def append(path: Path, size: int, content: bytes) -> None:
    """Write ``content`` after the first ``size`` bytes of ``path``, and flush it to the disk; or else none of it."""
    with _named(path), _patiently(lambda: open(path, "r+b", buffering=0)) as file:
        try:
            file.seek(size)
            rest = memoryview(content)
            while rest:
                rest = rest[file.write(rest) :]
            os.fsync(file.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                file.truncate(size)
            raise


def _patiently(action: Callable[[], _Result]) -> _Result:
    """Try again for a while if access is denied, as it is on Windows while another program has the file open."""
    for seconds in _WAITS:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(seconds)
    return action()


def require_writable(path: Path) -> None:
    """Refuse a path at which `write_whole` is sure to fail."""
    with _draft(path) as draft:
        draft.touch(exist_ok=False)


def remove_drafts(path: Path) -> None:
    """Remove what a process left beside ``path`` if it was killed while writing."""
    for draft in path.parent.glob(f"{glob.escape(_draft_prefix(path))}{'[0-9a-f]' * 8}.part"):
        with contextlib.suppress(OSError):
            draft.unlink()


def _draft_prefix(path: Path) -> str:
    # A checksum stands for the name, which may be as long as names can be.
    return f".stochcont-{zlib.crc32(os.fsencode(path.name)):08x}-"


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """Lend a free name beside ``path``."""
    draft = path.parent / f"{_draft_prefix(path)}{secrets.token_hex(4)}.part"
    try:
        with _named(path):
            if path.is_dir():
                raise OSError(errno.EISDIR, "it is a folder")
            # A rename would replace a device, or a file that its owner has protected.
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise OSError(errno.EACCES, "it is read-only, or not a regular file")
            if not path.parent.is_dir():
                raise OSError(errno.ENOENT, "its folder does not exist")
            yield draft
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def _named(path: Path) -> Iterator[None]:
    """Tell of any failure by the name that the user knows."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
