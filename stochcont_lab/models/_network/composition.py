"""Models that are composed of submodels, by SBML's package comp. libSBML flattens them into one."""

from __future__ import annotations

import json
import posixpath
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from .archives import Source, unpacked
from .documents import MAX_BYTES, MAX_ELEMENTS, checked_xml, translated, tree_of
from .scheme import require_at_most

NAMESPACE = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_DEEPEST = 50  # submodels within submodels
_MOST_FILES = 200


def flattened(text: str, source: Source) -> str:
    """Return checked SBML with no submodels. Other files are taken only from those that came with the ``source``."""
    if NAMESPACE not in text:
        return text
    parts = _Parts(text, source)
    require_at_most("XML elements", parts.elements(source.name, None, 0), MAX_ELEMENTS)
    request = json.dumps({"main": source.name, "files": parts.texts, "links": parts.links})
    return checked_xml(translated("comp", request))


class _Parts:
    """Gathers the files that a model is made of, and counts its elements without putting it together.

    ``links`` holds for each file the files that it refers to, under the names by which it does.
    """

    def __init__(self, text: str, source: Source) -> None:
        self._source, self.texts = source, {source.name: text}
        self.links: dict[str, dict[str, str]] = {}
        self._trees = {source.name: tree_of(text)}
        self._counts: dict[tuple[str, str | None], int] = {}

    def elements(self, file: str, name: str | None, depth: int) -> int:
        """Return how many XML elements the model ``name`` of a file has once it is flat. None is its main model."""
        if depth > _DEEPEST:
            raise ValueError(f"the submodel {name!r} holds itself, or is nested more than {_DEEPEST} deep")
        if (file, name) not in self._counts:
            model = self._definition(file, name)
            if model.tag == "externalModelDefinition":
                count = self.elements(self._linked(file, model.get("source", "")), model.get("modelRef"), depth + 1)
            else:
                inner = (item.get("modelRef", "") for item in model.findall("listOfSubmodels/submodel"))
                count = sum(1 for _ in model.iter()) + sum(self.elements(file, each, depth + 1) for each in inner)
            self._counts[file, name] = count
        return self._counts[file, name]

    def _definition(self, file: str, name: str | None) -> Element:
        tree = self._trees[file]
        for model in tree.findall("model") + ([] if name is None else tree.findall("*/*[@id]")):
            if model.tag in ("model", "modelDefinition", "externalModelDefinition") and name in (None, model.get("id")):
                return model
        raise ValueError("it holds no model" if name is None else f"the submodel {name!r} is not defined")

    def _linked(self, file: str, address: str) -> str:
        other = posixpath.normpath(posixpath.join(posixpath.dirname(file), unquote(address.removeprefix("file:"))))
        if other not in self.texts:
            if (data := self._source.sibling(other)) is None:
                raise ValueError(
                    f"it takes a submodel from {address!r}, which did not come with it. Only files in the same "
                    "archive, or in the model's folder or below it, are opened"
                )
            try:
                self.texts[other] = checked_xml(unpacked(data).text)
            except ValueError as error:
                raise ValueError(f"its part {address!r} cannot be read: {error}") from None
            require_at_most("files", len(self.texts), _MOST_FILES)
            require_at_most("characters in its files", sum(map(len, self.texts.values())), MAX_BYTES)
            self._trees[other] = tree_of(self.texts[other])
        self.links.setdefault(file, {})[address] = other
        return other
