"""Writing a file so that it is either complete or not there."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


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
        os.replace(draft, path)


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
    """Lend a free name beside ``path``, and tell of any failure by the name that the user knows."""
    draft = path.parent / f"{_draft_prefix(path)}{secrets.token_hex(4)}.part"
    try:
        if path.is_dir():
            raise OSError(errno.EISDIR, "it is a folder")
        # A rename would replace a device, or a file that its owner has protected.
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise OSError(errno.EACCES, "it is read-only, or not a regular file")
        if not path.parent.is_dir():
            raise OSError(errno.ENOENT, "its folder does not exist")
        yield draft
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
