"""From Antimony as people type it, or paste it from a paper, to SBML."""

from __future__ import annotations

import re
import unicodedata

from .documents import MAX_DEPTH, require_package, too_deep, translated

MAX_BYTES = 2**20
_PROSE = re.compile(r'("[^"\n]*"|```.*?(?:```|\Z)|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*)', re.DOTALL)  # strings and comments
_SIGNS = {
    **dict.fromkeys("\u2212\u2013\u2010\u2011", "-"),
    **dict.fromkeys("→⟶⇒⟹➔", "=>"),
    **dict.fromkeys("⇌⇄⇋⇆↔⟷⇔", "->"),
    **dict.fromkeys("×·⋅∙∗", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("′’", "'"),
    **dict.fromkeys("∅⌀", " "),
    **dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff\u00ad", ""),  # these have no width
    **dict.fromkeys("\u2028\u2029\u0085\f", "\n"),
    **{"≤": "<=", "≥": ">=", "≠": "!=", "≔": ":="},
}
_EXPONENT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LONE_PI = re.compile(r"(?<![^\W\d])(?<!_)π(?!\w)")
_SPELLED = re.compile(r"_U([0-9A-F]{6})_")  # how a letter beyond ASCII passes through Antimony and libSBML
_STATEMENT = re.compile(
    r"(?:^|;)[ \t]*(?:(model|module|function|end)\b|([A-Za-z_]\w*)[ \t]*(?:in[ \t]+\w+[ \t]*)?:(?!=))", re.M
)


def to_sbml(text: str) -> tuple[str, list[str]]:
    """Return the SBML, and remarks for the user. Its ids, and any message, still need to be `respelled`."""
    require_package("antimony", "the antimony package")
    if len(text) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES // 2**20} MiB, which is the limit for Antimony")
    if "\0" in text or not text.strip():
        raise ValueError("it is empty, or not text")
    if text.lstrip().startswith("<"):
        raise ValueError("it is XML or a web page, not Antimony; SBML is read by Network.from_sbml")
    # Code and prose alternate.
    parts, line = _PROSE.split(text.replace("\r\n", "\n").replace("\r", "\n") + "\n"), 1
    for k, part in enumerate(parts):
        parts[k] = part if k % 2 else _in_ascii(part, line)
        line += part.count("\n")
    code = "".join(" " + "\n" * part.count("\n") if k % 2 else part for k, part in enumerate(parts))
    if re.search(r"\bimport\b", code):
        raise ValueError("it imports another file, which is never opened; paste that file's text in")
    depth = 0
    for bracket in re.findall("[()]", code):
        if (depth := depth + (1 if bracket == "(" else -1)) > MAX_DEPTH:
            raise too_deep()
    return translated("antimony", "".join(parts)), _repeated_labels(code)


def respelled(text: str) -> str:
    """Put back the letters that Antimony cannot read."""
    return _SPELLED.sub(lambda found: chr(code) if (code := int(found[1], 16)) < 0x110000 else found[0], text)


def _in_ascii(code: str, line: int) -> str:
    """Write typeset ``code``, which begins on that ``line``, as it would be typed."""
    if code.isascii() and "\f" not in code:
        return code
    code = _EXPONENT.sub(lambda found: f"^({unicodedata.normalize('NFKC', found[0])})", code)
    typed = []
    for character in _LONE_PI.sub("pi", unicodedata.normalize("NFC", code)):
        line += character == "\n"
        plain, category = unicodedata.normalize("NFKC", character), unicodedata.category(character)
        is_subscript = unicodedata.decomposition(character).startswith("<sub>") and plain.isalnum()
        if character.isascii() or character in _SIGNS:
            typed.append(_SIGNS.get(character, character))
        elif category == "Zs":
            typed.append(" ")
        elif category in ("Lu", "Ll", "Lo") or is_subscript:
            typed += [letter if letter.isascii() else f"_U{ord(letter):06X}_" for letter in plain]
        else:
            name = unicodedata.name(character, "an unknown character").lower()
            raise ValueError(f"line {line} has {character!r} ({name}), which is not part of Antimony; retype it")
    return "".join(typed)


def _repeated_labels(code: str) -> list[str]:
    remarks, scopes, line, at = [], [dict[str, int]()], 1, 0
    for found in _STATEMENT.finditer(code):
        line, at, (keyword, label) = line + code.count("\n", at, found.start()), found.start(), found.groups()
        if keyword:
            scopes = scopes[:1] + [{}] * (keyword != "end")
            continue
        if label in scopes[-1]:
            remarks.append(
                f"The label {label!r} is used on line {scopes[-1][label]} and again on line {line}. Antimony keeps "
                "only the last, so give each a label of its own."
            )
        scopes[-1][label] = line
    return remarks[:10]
