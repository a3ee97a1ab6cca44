"""From what a user hands over, be it a path, text or bytes, to a `Scheme`."""

from __future__ import annotations

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._support.limits import one_of
from . import antimony_text, archives, sbml
from .antimony_text import respelled
from .audit import audited
from .composition import flattened
from .documents import checked_xml, require_package
from .scheme import Scheme

# The reader, its path or text, and then the names of the options that were set.
Origin = tuple[str, ...]
READERS, OPTIONS = ("sbml", "antimony"), ("ignore_events", "infer_reactions")

_EQUATION = re.compile(r"[-=]>|[→⇌]|'\s*=")  # shows that some text is Antimony
_FILE_NAME = re.compile(r"[^\n;=>]*\.(ant|antimony|txt|xml|sbml|gz|bz2|zip|omex)", re.IGNORECASE)
_LONGEST_PATH = 4096


def from_sbml(given: Any, **options: bool) -> tuple[Scheme, Origin]:
    """Read a path, or what the file holds."""
    if not isinstance(given, str | bytes | os.PathLike):
        raise TypeError(f"path must be that of an SBML file, or what the file holds, not {given!r}")
    chosen = _chosen(options)
    is_text = isinstance(given, str) and (given.lstrip("\ufeff \t\r\n").startswith("<") or _EQUATION.search(given))
    inline = isinstance(given, bytes) or (is_text and not _is_file(given))
    with _reading("this SBML" if inline else os.fsdecode(given)):
        source = archives.unpacked(given) if inline else archives.from_path(Path(given).expanduser())  # type: ignore[arg-type]
        if not source.text.lstrip().startswith("<") and "<sbml" not in source.text and _EQUATION.search(source.text):
            raise ValueError("it is not SBML, but seems to be Antimony, which is read by Network.from_antimony")
        scheme, remarks = _scheme(source, options)
    _tell(remarks)
    return scheme, ("sbml", "model.xml" if inline else os.fsdecode(given), *chosen)


def from_antimony(given: Any, **options: bool) -> tuple[Scheme, Origin]:
    """Read text, or a path. A string is taken for a path if it names a file, or ends as a model's file does."""
    if not isinstance(given, str | bytes | os.PathLike):
        raise TypeError(f"text must be Antimony as a string, or a Path, not {given!r}")
    chosen = _chosen(options)
    if isinstance(given, str) and (_is_file(given) or _FILE_NAME.fullmatch(given[:_LONGEST_PATH])):
        given = Path(given)
    with _reading(os.fspath(given) if isinstance(given, os.PathLike) else "this Antimony"):
        source = (
            archives.from_path(Path(given).expanduser()) if isinstance(given, os.PathLike) else archives.unpacked(given)
        )
        text, on_text = antimony_text.to_sbml(source.text)
        scheme, remarks = _scheme(archives.Source(text), options)
    _tell(on_text + remarks)
    parts: dict[str, Any] = {
        part: tuple(item._replace(id=respelled(item.id), name=respelled(item.name)) for item in getattr(scheme, part))
        for part in ("constants", "species", "ruled")
    }
    reactions = tuple(item._replace(label=respelled(item.label)) for item in scheme.reactions)
    return replace(scheme, reactions=reactions, **parts), ("antimony", source.text, *chosen)


def _scheme(source: archives.Source, options: dict[str, bool]) -> tuple[Scheme, list[str]]:
    text = checked_xml(source.text)
    require_package("libsbml", "python-libsbml")
    text = flattened(text, source)
    scheme, on_values = sbml.read(text, **options)
    scheme, on_dynamics = audited(scheme, text)
    return scheme, on_values + on_dynamics


def _chosen(options: dict[str, bool]) -> list[str]:
    return [name for name in OPTIONS if one_of(name, options[name], (True, False))]


def _is_file(text: Any) -> bool:
    return len(text) < _LONGEST_PATH and "\n" not in text and os.path.isfile(os.path.expanduser(text))


def _tell(remarks: list[str]) -> None:
    for remark in remarks:
        warnings.warn(respelled(remark), stacklevel=4)


@contextlib.contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot use {what}: {respelled(str(error))}") from None
