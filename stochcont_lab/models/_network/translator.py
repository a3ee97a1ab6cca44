"""A program that turns Antimony, or SBML with submodels, on its standard input into plain SBML on its output.

It runs apart from the user's process, since both libraries have global state, can crash, and have no limits.
"""

import contextlib
import json
import sys
from typing import Any

_MOST_BYTES = 2**30  # modules that hold modules can multiply without bound


def from_antimony(text: str) -> str:
    import antimony

    _limit_memory()
    failed = antimony.loadAntimonyString(text) < 0
    if failed or not (sbml := antimony.getSBMLString(antimony.getMainModuleName())):
        sys.exit(antimony.getLastError())
    return sbml


def from_comp(text: str) -> str:
    """Flatten the file ``main`` of a request, which holds all ``files`` and the ``links`` between them."""
    import libsbml

    _limit_memory()
    request = json.loads(text)
    places = {f"file:part{k}": name for k, name in enumerate(request["files"])}
    addresses = {name: address for address, name in places.items()}

    def document(name: str) -> Any:
        """Read a file, with its links turned into addresses that mean the same wherever they stand."""
        read = libsbml.readSBMLFromString(request["files"][name])
        read.setLocationURI(addresses[name])
        comp = read.getPlugin("comp")
        for external in comp.getListOfExternalModelDefinitions() if comp else ():
            external.setSource(addresses.get(request["links"].get(name, {}).get(external.getSource()), "unused"))
        return read

    def handed_over(thing: Any) -> Any:
        thing.thisown = False  # libSBML frees it
        return thing

    class Resolver(libsbml.SBMLResolver):
        """Takes the place of libSBML's own, which would open any file."""

        def resolve(self, uri: str, base: str = "") -> Any:
            name = places.get("file:" + uri.rpartition(":")[2].lstrip("/"))
            return None if name is None else handed_over(document(name))

        def resolveUri(self, uri: str, base: str = "") -> Any:
            return handed_over(libsbml.SBMLUri(uri))

        def clone(self) -> Any:
            return self

    registry = libsbml.SBMLResolverRegistry.getInstance()
    registry.removeResolver(0)
    resolver = Resolver()
    registry.addResolver(resolver)
    main, options = document(request["main"]), libsbml.ConversionProperties()
    for option, value in {"flatten comp": True, "performValidation": False, "leavePorts": False}.items():
        options.addOption(option, value)
    faults = _errors(main)
    if faults or main.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        sys.exit(f"its submodels cannot be put together: {' '.join((faults or _errors(main))[:3])}")
    return main.toSBML()


def _errors(document: Any) -> list[str]:
    errors = map(document.getError, range(document.getNumErrors()))
    serious = [error for error in errors if error.isError() or error.isFatal()]
    return [f"line {error.getLine()}: {' '.join(error.getMessage().split())}" for error in serious]


def _limit_memory() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has this limit
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


if __name__ == "__main__":
    translate = {"antimony": from_antimony, "comp": from_comp}[sys.argv[1]]
    sys.stdout.buffer.write(translate(sys.stdin.buffer.read().decode()).encode())
