"""Saving and exporting what a workspace holds."""

from __future__ import annotations

from pathlib import Path

from ..._diagram import Diagram
from ..._support.files import located, write_whole
from ...plots._words import counted
from ..presets import script_of
from .track import Track
from .undo import Step
from .workspace import Workspace

_MOST_KEPT_BYTES = 2**28  # of a file that is replaced, for Undo


class ExistsError(ValueError):
    """The file is somebody else's, and the user has yet to say that it may be replaced."""


def write(workspace: Workspace, path: Path, replace: bool = False) -> str:
    """Write what the ending of ``path`` stands for, and say so. Only the dashboard's own file is replaced unasked."""
    target = located(path)
    if not target.exists() or workspace.written.get(target) == _stamp(target):
        return _write(workspace, path)
    if not replace:
        raise ExistsError(f"{path} exists. Press Replace to write over it, or change the name.")
    if target.stat().st_size > _MOST_KEPT_BYTES:
        return _write(workspace, path)

    def swap(content: bytes) -> bytes:
        present = target.read_bytes() if target.exists() else b""
        write_whole(target, content)
        workspace.saved = ("", None) if workspace.saved[0] == str(path) else workspace.saved
        return present

    before, said = target.read_bytes(), _write(workspace, path)
    workspace.steps.note(Step(f"replace {path.name}", swap, before))
    return said


def note_as_own(workspace: Workspace, path: Path) -> None:
    """Let later saves replace ``path`` unasked, for as long as nobody else writes to it."""
    workspace.written[located(path)] = _stamp(located(path))


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_size, status.st_ino, status.st_mtime_ns


def _write(workspace: Workspace, path: Path) -> str:
    track, tracks, studies = workspace.active, workspace.tracks, workspace.studies
    whole = studies[0].diagram
    if [*whole.runs] != [one.label for one in tracks]:
        known = {id(one.run): one.label for one in tracks}
        names = (known.get(id(run), name) for study in studies for name, run in study.diagram.runs.items())
        whole = Diagram._joined([study.diagram for study in studies], names)
    # A run that is all there is, and ever was, stays a plain run.
    lone = whole._plan.count == 1 and not (track.study.whole or track.study.named or track.hidden or whole._lifetimes)
    if path.suffix in (".h5", ".hdf5"):
        saved = (str(path), workspace.contents)
        (track.run if lone else whole).save(path)
        workspace.saved = saved
    elif path.suffix == ".csv":
        (track.run.branch if lone else whole).to_csv(path)
    elif path.suffix == ".py":
        write_whole(located(path), script_of((tracks := [track])[0].run).encode())
    else:
        _draw(workspace, tracks := workspace.shown, path)
    note_as_own(workspace, path)
    left_out = [other.label for other in workspace.tracks if other not in tracks and other.run.branch]
    if path.suffix in (".h5", ".hdf5"):
        others = (study.diagram for study in studies if study.diagram._lifetimes not in (None, whole._lifetimes))
        left_out += [f"the lifetimes of {next(iter(other.runs))}" for other in others]
    remark = f" Not in it: {', '.join(left_out)}." * bool(left_out)
    return f"Wrote {located(path)}, with {counted(len(tracks), 'branch')}.{remark}"


def _draw(workspace: Workspace, tracks: list[Track], path: Path) -> None:
    if not tracks:
        raise ValueError("every branch of this diagram is hidden")
    diagram = Diagram.of({track.label: track.run for track in tracks})
    diagram._lifetimes = workspace.lifetimes
    names = [workspace.curve_label(track) for track in tracks]
    write = diagram.save_html if path.suffix == ".html" else diagram.save_figure
    labels = names if len(set(names)) > 1 else [""] * len(names)
    write(path, labels=labels, overlays=workspace.overlays, component=workspace.vertical)
