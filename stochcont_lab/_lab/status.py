"""The dashboard's sentences, as escaped HTML."""

from __future__ import annotations

import traceback
from dataclasses import replace
from html import escape

from .._diagram import Diagram
from .._results.envelope import lines
from .._results.events import Point, StopReason
from .._results.lifetime_picture import lifetime_picture
from .._results.reprs import with_error
from .._runs.lifetimes import Lifetimes
from ..plots._words import counted, nature, verdict
from .state.player import Player
from .state.track import Track
from .state.worker import GOOD_ENDS, Worker
from .state.workspace import Workspace

# Advice names arguments. Here are the controls that stand for them.
_CONTROLS = {
    "Follow it with wider p_bounds to go further.": "To go further, widen the bounds of the branch that it began on, "
    "under Settings, and press Follow again.",
    "Widen bounds to go further.": "To go further, widen the bounds under Settings.",
    "raise the total with diagram.tune(budget=...).": "type a larger budget and press Run.",
    "Rewind a few points and tune": "Click an earlier point, press Rewind to here, and under Settings choose",
    "rewind a few points and tune": "click an earlier point, press Rewind to here, and under Settings choose",
}
_LIMITS = {
    "budget": "The budget is used up. To go on, type a larger one and press Run.",
    "max points": "To go on, allow more points under Settings and press Run.",
}


def status_html(worker: Worker, lifetimes: Lifetimes | None) -> str:
    """Say what the engine is doing, and why it last changed a setting."""
    track, player, diagram = worker.track, worker.player, worker.track.study.diagram
    state, doing = _state(worker) if player is None or track.error else _watching(worker, player)
    asides = []
    if player is not None:
        asides = [f"Drag {track.axes[0]}. Once the state has settled where you want it, press Start from here."]
    elif lifetimes is not None and not track.error and worker.goal in (None, "lifetimes"):
        state, doing = _measuring(worker, lifetimes)
        asides = list(lifetimes.notes)
    elif not (worker.busy or track.error) and len(diagram.runs) > 1 and _has_ended(diagram):
        found = f"{counted(len(diagram.runs), 'branch')} and {counted(len(diagram.special_points), 'special point')}"
        asides = [_for_dashboard(note) for note in diagram.notes] or [doing]
        state = "Stopped" if diagram.notes else "Finished"
        more = "Others that are not connected can be looked for under Branches." * (not diagram.search)
        doing = f"The diagram has {found}" + (", but may be incomplete." if diagram.notes else f". {more}")
    elif track.adjustment is not None:
        asides = [f"Last adapted {track.adjustment}"]
    line = f'<span class="scl-state scl-{state.lower()}">{state}</span>{escape(doing)}'
    if (error := track.error) is not None:
        trace = "".join(traceback.format_exception(error.__cause__ or error))[-4000:]
        return f"{line}<details><summary>Traceback</summary><pre>{escape(trace)}</pre></details>"
    return line + "".join(f'<div class="scl-quiet">{escape(aside)}</div>' for aside in asides)


def _has_ended(diagram: Diagram) -> bool:
    """Whether it is complete, or has gone as far as a failing model lets it."""
    reasons = [run.branch.stop_reason for run in diagram.runs.values()]
    return diagram.complete or ("model error" in reasons and None not in reasons)


def _measuring(worker: Worker, lifetimes: Lifetimes) -> tuple[str, str]:
    record, reason = lifetimes._record, lifetimes.stop_reason
    count = f"{len(lifetimes.rows)} of {counted(sum(target.listed for target in record.targets), 'lifetime')}."
    if reason is not None:
        return ("Finished", count) if reason == "done" else ("Stopped", f"{count} {_advice(reason)}")
    if not worker.busy:
        return "Paused" if lifetimes.cost.calls else "Ready", f"{count} Press Run to measure the rest."
    p, doing = record.targets[len(record.done)].p, worker.progress.activity if worker.progress else "starting"
    return "Running", f"{count} At {lifetimes.model.parameter} = {p:.5g}: {doing}"


def lifetimes_html(lifetimes: Lifetimes) -> str:
    """Say where the states tip within the time that they are watched, and where two coexist."""
    drawn = lifetime_picture([lifetimes])
    assert drawn is not None
    tips, equal = (" and ".join(with_error(*row[:2]) for row in rows) for rows in (drawn.tipping, drawn.coexistence))
    said = [f"it tips at {drawn.parameter} = {tips}." if tips else "it tips at none of these values."] * bool(
        drawn.horizon
    )
    return escape(" ".join(said + [f"Two states last equally long at {drawn.parameter} = {equal}."] * bool(equal)))


def _watching(worker: Worker, player: Player) -> tuple[str, str]:
    if worker.goal is None:
        return "Paused", "Press Play to let the simulator go on."
    if not len(samples := player.samples):
        return "Watching", f"{worker.progress.activity.capitalize() if worker.progress else 'Starting'}."
    return "Watching", f"One replica, with no feedback, at time {samples[-1, 0]:.4g}."


def _state(worker: Worker) -> tuple[str, str]:
    track, branch, progress = worker.track, worker.track.run.branch, worker.progress
    count = counted(len(branch), "point")
    if flagged := sum(point.status != "ok" for point in branch):
        count += f", {flagged} flagged (click a red cross for what to try)"
    if len(track.study.diagram.runs) > 1:
        count = f"{track.label}: {count}"
    if worker.busy and worker.goal is None:
        return "Pausing", f"{count}. Waiting for the model's current call to return."
    if worker.busy:
        return "Running", f"{count}. Point {len(branch)}: {progress.activity if progress else 'starting'}"
    if (error := track.error) is not None:
        return "Failed", f"{count} kept. {type(error).__name__}: {str(error)[:500]}"
    if (reason := branch.stop_reason) is not None:
        return "Finished" if reason in GOOD_ENDS else "Stopped", f"{count}. {_advice(reason)}"
    if track.trying:
        return "Trying", f"Point {len(branch)}: the new cloud is blue and the last grey. Accept it, or try again."
    if not (branch or track.fit or track.in_progress):
        aim = "draw the diagram" if track.study.whole else "follow the branch"
        return "Ready", f"Press Run to {aim}, or Watch to see the simulator first."
    why = f" Paused because {track.note}." if track.note else ""
    return "Paused", f"{count}.{why}" + f" Point {len(branch)} is in progress." * track.in_progress


def _advice(reason: StopReason) -> str:
    return next((said for name, said in _LIMITS.items() if reason == name), _for_dashboard(reason.advice))


def _for_dashboard(advice: str) -> str:
    for in_code, on_screen in _CONTROLS.items():
        advice = advice.replace(in_code, on_screen)
    return advice


def point_html(workspace: Workspace, track: Track, point: Point) -> str:
    """Give the numbers of the point that the user tapped, and what to try if it is flagged."""
    vertical, point = workspace.vertical, track.placed(point)
    edges = [edge[0] for edge in lines(replace(track.run.branch, points=(point,), specials=()), vertical)][::-1]
    xs, errors = [q.x for q in edges], [q.x_se for q in edges]
    values = map(with_error, vertical.values(xs).tolist(), vertical.errors(xs, errors).tolist())
    facts = [
        f"{track.axes[0]} = {with_error(point.p, point.p_se)}",
        f"{vertical.label} = {' to '.join(values)}",
        *(
            f"{n} = {with_error(mean, point.recorded_se[n])}"
            for n, mean in point.recorded.items()
            if n != vertical.record
        ),
        "other modes " * track.is_curve + nature(point),
        f"τ = {point.tau:.4g}, M = {point.M}, σ = {point.sigma:.3g}",
    ]
    line = f"<b>Point {point.index}</b> " + " ".join(f'<span class="scl-fact">{escape(fact)}</span>' for fact in facts)
    return line + f"<div>Flagged as {escape(verdict(point.status))}.</div>" * (point.status != "ok")


def branches_html(workspace: Workspace) -> str:
    """List every branch with its colour, where it came from and why it stopped."""
    rows = []
    for study in workspace.studies:
        overview = {row["branch"]: row for row in study.diagram.overview.to_dict("records")}
        for track in (track for track in workspace.tracks if track.study is study and track.name in overview):
            row = overview[track.name]
            source = f"{row['how']} from {row['parent']}" if row["parent"] else row["how"]
            texts = [track.label + " (hidden)" * track.hidden, source, counted(row["points"], "point")]
            cells = "".join(f"<td>{escape(text)}</td>" for text in (*texts, row["stop_reason"]))
            dot, kind = (
                f'<td style="color:{workspace.colour(track)}">●</td>',
                "scl-active" * (track is workspace.active),
            )
            rows.append(f'<tr class="{kind}" title="{escape(row["advice"])}">{dot}{cells}</tr>')
    return f"<table>{''.join(rows)}</table>"
