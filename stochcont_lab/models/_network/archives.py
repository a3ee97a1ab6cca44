"""Taking a model out of a compressed file or a COMBINE archive, in memory and within the limit on its size."""

from __future__ import annotations

import bz2
import gzip
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from .documents import MAX_BYTES, contents, decoded, tree_of

_ZIP, _ENTRY = b"PK\x03\x04", b"PK\x01\x02"  # how an archive begins, and each entry of its table of contents
_STREAMS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
_MOST_ENTRIES = 10_000
_PEEK = 2**14  # bytes, within which a file shows that it is SBML
_SUFFIXES = (".xml", ".sbml", ".ant", ".antimony")
_MOST_NAMED = 10


class Source(NamedTuple):
    """The text of a model, its name, and a function that returns the contents of another file that came with it."""

    text: str
    name: str = ""
    sibling: Callable[[str], bytes | None] = lambda name: None


def from_path(path: Path) -> Source:
    """Read a file. Its siblings are the regular files in its folder, or below."""
    folder = path.parent.resolve()

    def sibling(name: str) -> bytes | None:
        other = (folder / name).resolve()
        return contents(other) if other.is_relative_to(folder) and other.is_file() else None

    data = contents(path)
    return unpacked(data) if data.startswith(_ZIP) else Source(unpacked(data).text, path.name, sibling)


def unpacked(data: bytes | str) -> Source:
    """Return the model that ``data`` holds, whether it is plain, compressed or an archive."""
    if isinstance(data, bytes) and len(data) <= MAX_BYTES:
        try:
            if data.startswith(_ZIP):
                return _from_archive(data)
            for mark, opened in _STREAMS.items():
                if data.startswith(mark):
                    data = opened(io.BytesIO(data)).read(MAX_BYTES + 1)  # type: ignore[operator]
                    _require_small(len(data))
                    break
        except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
            raise ValueError(f"it is compressed, but cannot be unpacked ({error})") from None
    return Source(decoded(data))


def _require_small(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"unpacked, it is larger than {MAX_BYTES // 2**20} MiB, which is the limit")


def _from_archive(data: bytes) -> Source:
    if data.count(_ENTRY) > _MOST_ENTRIES:
        raise ValueError(f"the archive holds more than {_MOST_ENTRIES:,} files, which is the limit")
    archive = zipfile.ZipFile(io.BytesIO(data))
    _require_small(sum(entry.file_size for entry in archive.infolist()))
    entries = {_tidy(entry.filename): entry for entry in archive.infolist() if not entry.is_dir()}

    def read(name: str, most: int = MAX_BYTES) -> bytes | None:
        if (entry := entries.get(name)) is None:
            return None
        # zipfile unpacks the other methods with no bound, whatever size the archive states.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is packed by a method other than the usual deflate; unpack it first")
        try:
            with archive.open(entry) as file:
                return file.read(min(most, entry.file_size + 1))
        except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
            raise ValueError(f"{name} cannot be unpacked ({error})") from None

    models = [name for name in _listed(read("manifest.xml")) if name in entries]
    if not models:
        # macOS adds a hidden file of the same name for each that it packs.
        named = [name for name in entries if name.lower().endswith(_SUFFIXES) and "/._" not in f"/{name}"]
        sbml = [name for name in named if re.search(rb"<(\w+:)?sbml\b", (read(name, _PEEK) or b"").replace(b"\0", b""))]
        models = sbml or [name for name in named if name.lower().endswith(_SUFFIXES[2:])]
    if len(models) > 1:  # a model that another takes as a part is not the main one
        parts = {part for name in models for part in re.findall(rb"""source\s*=\s*["']([^"']*)""", read(name) or b"")}
        files = {posixpath.basename(_tidy(unquote(part.decode(errors="replace")))) for part in parts}
        models = [name for name in models if posixpath.basename(name) not in files] or models
    if len(models) != 1:
        several = f"several models ({', '.join(models[:_MOST_NAMED])}); unpack it, and open the one that you want"
        raise ValueError(f"the archive holds {several if models else 'no SBML or Antimony file'}")
    return Source(decoded(read(models[0]) or b""), models[0], read)


def _listed(manifest: bytes | None) -> list[str]:
    """Return the SBML files that a COMBINE manifest marks as the main ones, or else all that it lists."""
    if manifest is None:
        return []
    try:
        items = [item for item in tree_of(decoded(manifest), "omexManifest") if "sbml" in item.get("format", "")]
    except ValueError:
        return []  # the files themselves can still tell
    chosen = [item for item in items if item.get("master") in ("true", "1")] or items
    return list(dict.fromkeys(_tidy(item.get("location", "")) for item in chosen))


def _tidy(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/")).lstrip("/")
