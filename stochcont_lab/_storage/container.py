"""The container: named arrays with checksums, and a reader that trusts none of them.

A file is an HDF5 file, to which a checkpoint may append additions. Each is a header and another, small HDF5 file.
Nothing that has been written is ever changed, so a kill can only leave an unfinished addition at the end.
"""

from __future__ import annotations

import contextlib
import io
import math
import os
import struct
import zlib
from collections.abc import Generator, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from .._support.limits import TooLargeError, require_memory

FORMAT = "stochcont_lab run"
VERSION = 4

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUPERBLOCK = struct.Struct("<8sBB18xQ")  # the signature, a version, the bytes in an address, and the end of the file
_MARK = b"\x89SCL\r\n\x1a\n"
_HEADER = struct.Struct("<8sQI")  # of an addition: the mark, then the length and the CRC-32 of what follows
_CHUNK_BYTES = 2**20
# What h5py, NumPy and json raise when they are given nonsense.
_SYMPTOMS = (OSError, ValueError, TypeError, LookupError, ArithmeticError, RuntimeError, AttributeError)


class FileRefusedError(ValueError):
    """A file cannot be loaded. The message names the file and the cause."""


def image(identity: str, arrays: Mapping[str, NDArray[Any]]) -> memoryview:
    """Return the bytes of a file. It is built in memory, because HDF5 does not recover from a full disk."""
    buffer = io.BytesIO()
    # From format 1.10 on, HDF5 checksums all of its own structures.
    with h5py.File(buffer, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format=np.bytes_(FORMAT), format_version=VERSION, identity=np.bytes_(identity))
        for name, array in arrays.items():
            chunks = array.shape if array.nbytes <= _CHUNK_BYTES else True
            file.create_dataset(name, data=array, **({"chunks": chunks, "fletcher32": True} if array.size else {}))
    return buffer.getbuffer()


def addition(identity: str, arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Return the bytes that add ``arrays`` to the end of a file."""
    content = image(identity, arrays)
    return _HEADER.pack(_MARK, len(content), zlib.crc32(content)) + content


def is_plain(dtype: np.dtype[Any], kinds: str) -> bool:
    """Say whether ``dtype`` is of one of these kinds, or a record of such."""
    if dtype.names:
        return all(is_plain(dtype[name].base, kinds) for name in dtype.names)
    return dtype.kind in kinds and dtype.itemsize > 0


class Source:
    """An open part of a file. All that is read from it must lie within it, and together can be no larger than it is."""

    def __init__(self, file: h5py.File, size: int) -> None:
        self._file, self._allowance, self._group = file, size, ""
        self._arrays: dict[str, NDArray[Any]] = {}

    def attribute(self, name: str) -> Any:
        """Return a short string or a number from the root, or None."""
        if name not in self._file.attrs:
            return None
        kind = self._file.attrs.get_id(name)
        if kind.shape != () or kind.dtype.kind not in "Siu" or kind.dtype.itemsize > 256:
            return None
        value = self._file.attrs[name].item()
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def array(self, name: str) -> NDArray[Any]:
        """Return the dataset ``name``."""
        if (name := self._group + name) not in self._arrays:
            self._arrays[name] = self._read(name)
        return self._arrays[name]

    @contextlib.contextmanager
    def inside(self, group: str) -> Iterator[Source]:
        """Take all names as relative to ``group`` for a while."""
        outside, self._group = self._group, f"{self._group}{group}/" if group else self._group
        try:
            yield self
        finally:
            self._group = outside

    def has(self, name: str) -> bool:
        """Say whether there is a dataset or a group of this name."""
        return self._find(self._group + name) is not None

    def _read(self, name: str) -> NDArray[Any]:
        if not isinstance(dataset := self._find(name), h5py.h5d.DatasetID):
            raise ValueError(f"{name} is missing")
        layout = dataset.get_create_plist()
        if layout.get_layout() == h5py.h5d.VIRTUAL or layout.get_external_count():
            raise ValueError(f"{name} refers to another file")
        filters = [layout.get_filter(i)[0] for i in range(layout.get_nfilters())]
        if filters not in ([], [h5py.h5z.FILTER_FLETCHER32]):
            raise ValueError(f"{name} is compressed or filtered; `h5repack -f NONE` undoes that")
        if not dataset.shape or not is_plain(dataset.dtype, "biufcS"):
            raise ValueError(f"{name} is not an array of numbers or fixed-length text")
        size = math.prod(max(1, n) for n in dataset.shape) * dataset.dtype.itemsize * (dataset.shape != (0,))
        chunk = math.prod(layout.get_chunk()) if layout.get_layout() == h5py.h5d.CHUNKED else 0
        if max(size, chunk * dataset.dtype.itemsize) > self._allowance:
            raise ValueError(f"{name} declares the shape {dataset.shape}, which is more than the file can hold")
        require_memory(name, size)
        if dataset.get_storage_size() < size:
            raise ValueError(f"{name} lacks some of its data")
        self._allowance -= size
        return h5py.Dataset(dataset)[...]

    def _find(self, name: str) -> Any:
        found = self._file["/"].id
        for part in name.encode().split(b"/"):
            if not isinstance(found, h5py.h5g.GroupID) or not found.links.exists(part):
                return None
            if found.links.get_info(part).type != h5py.h5l.TYPE_HARD:
                raise ValueError(f"{name} is a link, and links are not followed")
            found = h5py.h5o.open(found, part)
        return found


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report whatever goes wrong with a file's contents as a fault of that file."""
    try:
        yield
    except FileRefusedError:
        raise
    except TooLargeError as error:
        raise FileRefusedError(f"cannot load {path} on this machine: {error}") from error
    except _SYMPTOMS as error:
        cause = f"{error} is missing" if type(error) is KeyError else str(error)
        raise FileRefusedError(f"cannot load {path}, which is damaged or incomplete: {cause[:400]}") from error


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Iterator[Source]]:
    """Open a saved run of a format that this release knows, and lend its parts in order, one at a time."""
    if path.exists() and not path.is_file():
        raise FileRefusedError(f"{path} is not a saved run: it is a folder or a device")
    # Handed a Python file, HDF5 has no way to open any other.
    with open(path, "rb") as stream:
        if stream.read(len(_SIGNATURE)) != _SIGNATURE:
            raise FileRefusedError(f"{path} is not a saved run: it is not an HDF5 file")
        with blaming(path):
            file = h5py.File(stream, "r")
        with file:
            source = Source(file, os.fstat(stream.fileno()).st_size)
            with blaming(path):
                name, version = source.attribute("format"), source.attribute("format_version")
            if name != FORMAT or not isinstance(version, int) or version < 1:
                raise FileRefusedError(f"{path} is not a saved run: it is an HDF5 file of some other program")
            if version > VERSION:
                raise FileRefusedError(
                    f"{path} has the newer format {version}, and this release reads up to {VERSION}: "
                    "upgrade stochcont_lab"
                )
            with contextlib.closing(_parts(source, stream)) as parts:
                yield parts


def _parts(first: Source, stream: BinaryIO) -> Generator[Source, None, None]:
    stream.seek(0)
    _, version, address_bytes, end = _SUPERBLOCK.unpack(stream.read(_SUPERBLOCK.size))
    size = os.fstat(stream.fileno()).st_size
    yield first
    if version < 2 or address_bytes != 8:  # some other program has written it anew
        return
    while end + _HEADER.size < size:
        stream.seek(end)
        mark, length, checksum = _HEADER.unpack(stream.read(_HEADER.size))
        require_memory("an addition", length := min(length, size - end - _HEADER.size))
        content = stream.read(length)
        if mark != _MARK or zlib.crc32(content) != checksum:
            # Only the last can be unfinished.
            stream.seek(end + 1)
            require_memory("the additions", size - end)
            if _MARK in stream.read(size - end - 1):
                raise ValueError(f"the addition at byte {end} fails its checksum")
            return
        with h5py.File(io.BytesIO(content), "r") as file:
            yield Source(file, length)
        end += _HEADER.size + length
