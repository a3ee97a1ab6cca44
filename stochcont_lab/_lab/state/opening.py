"""Taking files into a workspace: saved diagrams, and reaction networks."""

from __future__ import annotations

from pathlib import Path
from typing import cast

from ..._check.kinds import NEARBY, nearby
from ..._diagram import Diagram
from ..._diagram.loading import load
from ..._runs.continuation import Continuation
from ..._runs.lifetimes import Lifetimes
from ..._simulators.fingerprint import is_other_code, name_of
from ..._simulators.missing import MissingModel
from ..._simulators.model import Model
from ..._support.files import located
from ...models import Network
from ...plots._words import counted
from .track import Study
from .workspace import Workspace
from .writing import note_as_own

ANTIMONY, SBML = (".ant", ".antimony", ".txt"), (".xml", ".sbml", ".omex", ".zip", ".gz", ".bz2")
DETERMINISTIC = "deterministic"
_FIRST_RANGE = (0.25, 2.0)  # times the file's own value of the parameter


def open_file(workspace: Workspace, path: Path, instead: bool = False) -> str:
    """Add what ``path`` holds, and say what that is.

    With ``instead``, it takes the place of what has no points yet, and of another state of the same runs.
    """
    if path.suffix.lower() in (*ANTIMONY, *SBML):
        return open_network(workspace, path)
    loaded = _as_shown(load(path))
    lent = {name: _lender(workspace, run.model) for name, run in _runs(loaded, path).items() if _lacks_model(run)}
    if models := {name: model for name, model in lent.items() if model is not None}:
        has_branches = isinstance(loaded, Diagram) and getattr(loaded._lifetimes, "_diagram", loaded) is not None
        loaded = _as_shown(load(path, models if has_branches else next(iter(models.values()))))
    runs = _runs(loaded, path).values()
    identities = {run._driver.identity for run in runs}

    def makes_way(study: Study) -> bool:
        return not study.has_results or any(run._driver.identity in identities for run in study.diagram.runs.values())

    # The file of a lone run holds no name, so it takes that of the run which it replaces.
    label = next((t.name for t in workspace.tracks if instead and t.run._driver.identity in identities), path.stem)
    workspace.offer(loaded, label, list(filter(makes_way, workspace.studies)) if instead else [], path.name)
    if len(workspace.studies) == 1:
        workspace.saved = (str(path), workspace.contents)
        note_as_own(workspace, path)
    size = f"{counted(len(runs), 'branch')} and {counted(sum(len(run.branch) for run in runs), 'point')}"
    remark = " It will go on with the model that this dashboard has." * bool(models)
    if any(map(_lacks_model, runs)):
        remark = f" A file holds no code: to go on, use scl.Lab(scl.load({str(path)!r}, your_model))."
    return f"Opened {located(path)}, with {size}.{remark}"


def _as_shown(loaded: Continuation | Diagram | Lifetimes) -> Continuation | Diagram:
    return diagram_with(loaded) if isinstance(loaded, Lifetimes) else loaded


def diagram_with(lifetimes: Lifetimes) -> Diagram:
    """Return the diagram of ``lifetimes``. Those that have none get a branch over their values of p, yet to be run."""
    if (diagram := lifetimes._diagram or vars(lifetimes).get("_shown_with")) is None:
        model, targets, shape = lifetimes.model, lifetimes._record.targets, lifetimes._wanted.shape
        first, ps = min(targets, key=lambda target: target.p), [target.p for target in targets]
        bounds = (min(ps), max(ps)) if len(set(ps)) > 1 else nearby(model, first.p, NEARBY)
        start = first.p, first.x if first.x is not None else (None,) * shape[0] if shape else None
        diagram = vars(lifetimes)["_shown_with"] = Diagram.of(Continuation(model, start, bounds))
    diagram._lifetimes = lifetimes
    return cast(Diagram, diagram)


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
