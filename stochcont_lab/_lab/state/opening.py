"""Taking files into a workspace: saved diagrams, and reaction networks."""

from __future__ import annotations

from pathlib import Path

from ..._diagram import Diagram
from ..._diagram.loading import load
from ..._runs.continuation import Continuation
from ..._simulators.fingerprint import is_other_code, name_of
from ..._simulators.missing import MissingModel
from ..._simulators.model import Model
from ..._support.files import located
from ...models import Network
from ...plots._words import counted
from .workspace import Workspace

ANTIMONY, SBML = (".ant", ".antimony", ".txt"), (".xml", ".sbml", ".omex", ".zip", ".gz", ".bz2")
DETERMINISTIC = "deterministic"
_FIRST_RANGE = (0.25, 2.0)  # times the file's own value of the parameter


def open_file(workspace: Workspace, path: Path) -> str:
    """Add what ``path`` holds, and say what that is."""
    if path.suffix.lower() in (*ANTIMONY, *SBML):
        return open_network(workspace, path)
    loaded = load(path)
    lent = {name: _lender(workspace, run.model) for name, run in _runs(loaded, path).items() if _lacks_model(run)}
    if models := {name: model for name, model in lent.items() if model is not None}:
        loaded = load(path, models if isinstance(loaded, Diagram) else models[path.stem])
    runs = _runs(loaded, path).values()
    workspace.offer(loaded, path.stem)
    if len(workspace.studies) == 1:
        workspace.saved = (str(path), workspace.contents)
    size = f"{counted(len(runs), 'branch')} and {counted(sum(len(run.branch) for run in runs), 'point')}"
    remark = " It will go on with the model that this dashboard has." * bool(models)
    if any(map(_lacks_model, runs)):
        remark = f" A file holds no code: to go on, use scl.Lab(scl.load({str(path)!r}, your_model))."
    return f"Opened {located(path)}, with {size}.{remark}"


def _runs(loaded: Continuation | Diagram, path: Path) -> dict[str, Continuation]:
    return loaded.runs if isinstance(loaded, Diagram) else {path.stem: loaded}


def _lacks_model(run: Continuation) -> bool:
    return isinstance(run.model, MissingModel)


def _lender(workspace: Workspace, missing: Model) -> Model | None:
    """A file holds no code, but the user's model may well be in this dashboard."""
    assert isinstance(missing, MissingModel)
    tracks = sorted(workspace.tracks, key=lambda track: track is not workspace.active)
    models = (track.run.model for track in tracks if not _lacks_model(track.run))
    alike = (model for model in models if (name_of(model), str(model.parameter)) == (missing.name, missing.parameter))
    return next((model for model in alike if not is_other_code(model, missing.code)), None)


def open_network(workspace: Workspace, path: Path, content: bytes | None = None) -> str:
    """Offer the network in ``path``, or its ``content`` if it was uploaded, with the first parameter that will do."""
    read = Network.from_antimony if path.suffix.lower() in ANTIMONY else Network.from_sbml
    network = read(path if content is None else content, size="auto")
    refusal = ValueError(f"{path.name} has no parameter that affects its reactions")
    for name, _ in sorted(network.parameters.items(), key=lambda item: not item[1] > 0):
        try:
            remark = offer_network(workspace, network.replace(parameter=name))
        except ValueError as error:
            refusal = error
        else:
            return f"Opened {path.name}. Pick the parameter, its range and the size, and press Run. {remark}"
    raise refusal


def first_range(value: float) -> tuple[float, float]:
    """Suggest a range for a parameter that has this ``value``."""
    low, high = sorted(float(f"{factor * value:.3g}") for factor in _FIRST_RANGE)
    return (low, high) if low < high else (0.0, 1.0)


def offer_network(workspace: Workspace, network: Network, bounds: tuple[float, float] | None = None) -> str:
    """Offer the diagram of ``network``, over its deterministic branch. Say if there is none."""
    value = network.value or 0.0
    low, high = bounds or first_range(value)
    start = min(max(value, low), high)
    diagram = Diagram.of({f"size {network.size:g}": Continuation(network, start, (low, high))})
    diagram.search = True  # a file's own first state leads to just one of the states of a switch
    workspace.offer(diagram)
    try:
        draw_deterministic(workspace)
    except ValueError as error:
        return f"There is no deterministic branch to draw: {error}"
    return ""


def draw_deterministic(workspace: Workspace) -> None:
    """Draw the steady states of the active network's rate equations behind its diagram."""
    workspace.overlays.pop(DETERMINISTIC, None)
    if isinstance(model := workspace.active.run.model, Network):
        workspace.overlay(DETERMINISTIC, model.deterministic(workspace.span))
