"""From a user's file to XML that is safe to hand to libSBML, which has no limits of its own."""

from __future__ import annotations

import codecs
import importlib.util
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from .scheme import MAX_REACTIONS, MAX_SPECIES, require_at_most

MAX_BYTES = 32 * 2**20
MAX_DEPTH = 1_000  # of a formula. libSBML nests the terms of a long sum, so each of those counts as a level
MAX_ELEMENTS = 500_000
_TRANSLATION_SECONDS = 120
_MARKS = (  # UTF-32 comes first, since its little-endian mark begins with that of UTF-16
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    *((codecs.BOM_UTF8, "utf-8-sig"), (b"<\0", "utf-16-le"), (b"\0<", "utf-16-be")),
)
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh")
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*>")
_NUMBER_IN_A_BASE = re.compile(
    r"""(<(?:\w+:)?cn\b[^<>]*?)\sbase\s*=\s*["']([^"'<>]*)["']([^<>]*>)((?:[^<]|<[\w:]*sep\s*/>)*)"""
)
_MOST_DIGITS = 200


def require_package(module: str, package: str) -> None:
    """Say how to install an extra that is missing."""
    if importlib.util.find_spec(module) is None:
        raise ImportError(f"reading this network needs {package}: pip install 'stochcont_lab[networks]'")


def contents(path: Path) -> bytes:
    """Read a file, but no more of it than shows that it is too large."""
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)


def decoded(data: bytes | str) -> str:
    """Return the text of a file, by its byte-order mark or the encoding that it declares."""
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES // 2**20} MiB, which is the limit")
    if isinstance(data, str):
        return data.removeprefix("\ufeff")
    if data.startswith(_ARCHIVES):
        raise ValueError("it is a compressed file within another; unpack it, and open the model inside")
    declared = re.match(rb"""\s*<\?xml\s[^>]*encoding\s*=\s*["']([\w.:-]+)""", data[:1000])
    # A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    encoding = declared[1].decode() if declared and not re.match(rb"(?i)utf-?(16|32)", declared[1]) else "utf-8"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"it declares the unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if not declared and encoding == "utf-8" and b"\0" not in data:
            return data.decode("cp1252", errors="replace")  # as Windows saves text; ids and numbers are ASCII anyway
        raise ValueError(f"it is not text in {encoding} ({error}); it may be cut short, or saved wrongly") from None


def checked_xml(text: str) -> str:
    """Return ``text`` with a declaration of UTF-8, once it has proved to be SBML within the limits."""
    if not text.strip():
        raise ValueError("it is empty")
    if re.search(r"(?i)<!doctype\s+html|<html[\s>]", text[:2000].partition("<sbml")[0]):
        raise ValueError("it is a web page, not SBML; download the model's file itself")
    declaration = _DECLARATION.match(text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text[declaration.end() if declaration else 0 :]
    _require_well_formed(text, "sbml")
    return _NUMBER_IN_A_BASE.sub(_in_decimal, text) if re.search(r"\sbase\s*=", text) else text


def tree_of(text: str, root: str = "sbml") -> ElementTree.Element:
    """Return the elements of XML that is within the limits. Names lose their namespaces."""
    builder = ElementTree.TreeBuilder()
    _require_well_formed(text.lstrip(), root, builder)
    return builder.close()


def _in_decimal(number: re.Match[str]) -> str:
    """Rewrite a MathML number that is given in a base, since libSBML reads every number as decimal."""
    before, base, after, content = number.groups()
    if base.strip() == "10":
        return before + after + content

    def value(digits: str) -> float:
        whole, _, fraction = digits.strip().partition(".")
        return int(whole + fraction, int(base)) / int(base) ** len(fraction)

    try:
        if len(content) > _MOST_DIGITS or not int(base):
            raise ValueError
        first, *second = map(value, re.split(r"<[^>]*>", content))
        if second:
            first = first / second[0] if "rational" in before + after else first * int(base) ** second[0]
    except (ValueError, ArithmeticError):
        raise ValueError(f"the number {content.strip()[:40]!r} cannot be read in base {base[:10]}") from None
    return re.sub(r"""\stype\s*=\s*["'][^"']*["']""", "", before + after) + repr(first)


def _require_well_formed(text: str, root: str, builder: ElementTree.TreeBuilder | None = None) -> None:
    parser, census = expat.ParserCreate("utf-8"), _Census(root, builder)
    parser.CharacterDataHandler = builder.data if builder else None
    parser.StartElementHandler, parser.EndElementHandler = census.enter, census.leave
    parser.StartDoctypeDeclHandler = _refuse_doctype
    ending = False
    try:
        parser.Parse(text.encode(errors="replace"), False)
        ending = True
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        if ending:
            raise ValueError(f"its XML is incomplete, so the file seems truncated ({error})") from None
        raise ValueError(f"it is not well-formed XML, so not SBML ({error})") from None


def _refuse_doctype(name: str, system: str | None, public: str | None, has_definitions: int) -> None:
    if system or has_definitions:
        raise ValueError("it has a DOCTYPE that may define entities. SBML uses none, and none is expanded or fetched")


class _Census:
    """Counts elements as they pass, and hands them on to any ``builder``."""

    def __init__(self, root: str, builder: ElementTree.TreeBuilder | None) -> None:
        self._root, self._builder = root, builder
        self._open: list[list[Any]] = []  # for each: its name, and the depth of its latest child
        self._counts: Counter[str] = Counter()

    def enter(self, name: str, attributes: Any) -> None:
        name = name.rpartition(":")[2]
        if not self._open and name != self._root:
            raise ValueError(f"it is XML but not SBML: it begins with <{name[:40]}>")
        if self._open and self._open[-1][0] in ("apply", "piecewise"):
            self._open[-1][1] += 0.5  # an operator and a first operand make one level, and each further operand another
        self._open.append([name, self._open[-1][1] if self._open else 0])
        if self._open[-1][1] > 1.5 * MAX_DEPTH or len(self._open) > MAX_DEPTH:
            raise too_deep()
        self._counts.update((name, ""))
        require_at_most("XML elements", self._counts[""], MAX_ELEMENTS)
        require_at_most("species", self._counts["species"], MAX_SPECIES)
        require_at_most("reactions", self._counts["reaction"], MAX_REACTIONS)
        if self._builder:
            self._builder.start(name, {key.rpartition(":")[2]: value for key, value in attributes.items()})

    def leave(self, name: str) -> None:
        name = self._open.pop()[0]
        if self._builder:
            self._builder.end(name)


def too_deep() -> ValueError:
    return ValueError(f"a formula is too long, or nested more than {MAX_DEPTH:,} deep, which is the limit")


def translated(language: str, text: str) -> str:
    """Return the SBML that the program in `translator` makes of ``text``."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("translator.py")), language]
    try:
        done = subprocess.run(
            command, input=text.encode(errors="replace"), capture_output=True, timeout=_TRANSLATION_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise ValueError(f"its translation into plain SBML did not finish in {_TRANSLATION_SECONDS} s") from None
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip()[-1000:] if done.returncode == 1 else ""
        raise ValueError(reason or "it cannot be translated: a formula or a module is too large or nested too deep")
    return decoded(done.stdout)
