"""Random sequences of clicks on the dashboard's state, checked against a plain list of what should be there."""

import random
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import stochcont_lab as scl
from stochcont_lab._lab.state.opening import open_file
from stochcont_lab._lab.state.workspace import Workspace
from stochcont_lab._lab.state.writing import ExistsError, write
from stochcont_lab._simulators.missing import MissingModel

FOREIGN = b"somebody else's"


def _evolve(x, p, tau, rng):
    """The exact flow of dx/dt = px − x³, with a little noise at its end."""
    rate = 2 * p + 1e-12
    spread = np.exp(-rate * tau) - 2 * x * x * np.expm1(-rate * tau) / rate
    return x / np.sqrt(spread) + 1e-4 * rng.standard_normal(x.shape)


def pitchfork(seed, parameter="p"):
    model = scl.FunctionModel(lambda x, p, rng: x, _evolve, lambda x: x, vectorized=True, parameter=parameter)
    fixed = {"tau": 1.0, "M": 2, "sigma": 0.03, "ds": 0.3, "adapt": (), "scale": (1, 1), "max_points": 5}
    return scl.Continuation(model, (-0.4, 0.0), (-0.7, 0.4), method="paper", seed=seed, workers=1, **fixed)


class Row(NamedTuple):
    """A branch as the user sees it."""

    name: str
    hidden: bool
    points: tuple


def rows(diagram):
    points = {name: tuple((q.p, q.x, q.tau) for q in run.branch) for name, run in diagram.runs.items()}
    return [Row(name, name in diagram.hidden, own) for name, own in points.items()]


def kinship(diagram):
    """The place in the list of each branch's parent."""
    members = {number: member for number, member in diagram._plan.members.items() if member.name}
    return [list(members).index(m.parent) if m.parent in members else None for m in members.values()]


class User:
    """Each method in ``WEIGHTS`` is an action. It returns the rows that it expects, or None once it has checked them.

    Attributes
    ----------
    files
        The rows, and their parents, that each saved file should hold.
    seen
        Every point that has been on screen since the kernel started.
    """

    def __init__(self, seed, folder):
        self.rng, self.folder, self.files, self.log = random.Random(seed), Path(folder), {}, []
        self.begin()

    def begin(self):
        self.space, self.seen = Workspace(), set()
        self.space.add(pitchfork(self.rng.getrandbits(32)))

    def look(self):
        """Wait for the worker, and return the rows."""
        space = self.space
        assert space.worker.join(60)
        space.catch_up()
        assert space.active in space.tracks
        if (error := space.active.error) is not None and not self.lacks_model:
            raise error
        shown = [row for study in space.studies for row in rows(study.diagram)]
        assert [(track.name, track.hidden) for track in space.tracks] == [row[:2] for row in shown]
        self.seen.update(point for row in shown for point in row.points)
        return shown

    @property
    def lacks_model(self):
        return any(isinstance(run.model, MissingModel) for run in self.space.active.study.diagram.runs.values())

    @property
    def place(self):
        return self.space.tracks.index(self.space.active)

    def changed(self, shown, **changes):
        return [row._replace(**changes) if i == self.place else row for i, row in enumerate(shown)]

    def undoable(self, before, after):
        """Check what an action has left, and sometimes that Undo and Redo lead there and back."""
        assert self.look() == after
        if after != before and self.rng.random() < 0.5:
            self.space.steps.undo()
            assert self.look() == before
            self.space.steps.redo()
        return after

    def grown(self, before, goal):
        """Drive the run. No point may go or change."""
        runs = [track.run for track in self.space.tracks]
        self.space.worker.start(goal)
        after = self.look()
        now = {track.run: row for track, row in zip(self.space.tracks, after, strict=True)}
        for run, row in zip(runs, before, strict=True):
            assert now[run]._replace(points=now[run].points[: len(row.points)]) == row
        assert goal == "all" or len(after) == len(before)

    def step(self, shown):
        self.grown(shown, "point")

    def one_fit(self, shown):
        self.grown(shown, "fit")

    def run(self, shown):
        self.grown(shown, "end")

    def complete(self, shown):
        self.grown(shown, "all")

    def tune(self, shown):
        self.space.active.run.tune(tau=self.rng.choice([0.8, 1.2]))
        return shown

    def pick(self, shown):
        self.space.activate(self.rng.choice(self.space.tracks))
        return shown

    def other_way(self, shown):
        if not self.lacks_model:
            run = self.space.active.run
            self.space.add(run.spawn(direction=-run.settings.direction), "", self.space.active.study)
            assert [row for i, row in enumerate(self.look()) if i != self.place] == shown

    def other_model(self, shown):
        self.space.offer(pitchfork(self.rng.getrandbits(32), "q"), f"model {len(self.log)}")
        self.space.worker.start("point")
        assert [row for row in self.look()[:-1] if row.points] == [row for row in shown if row.points]

    def try_again(self, shown):
        if not self.lacks_model:
            points, begun = shown[self.place].points, self.space.active.in_progress
            self.space.try_again()
            return self.undoable(shown, self.changed(shown, points=points if begun else points[:-1]))

    def rewind(self, shown):
        if points := shown[self.place].points:
            self.space.choose(self.space.active, index := self.rng.randrange(len(points)))
            self.space.redo_from_chosen()
            return self.undoable(shown, self.changed(shown, points=points[:index]))

    def rename(self, shown):
        name = self.rng.choice(["up", "down", "branch 1", "branch 2"])
        try:
            self.space.rename(name)
        except ValueError:
            assert name in [text for track in self.space.tracks for text in (track.name, track.label)]
            return shown
        return self.changed(shown, name=name)

    def hide(self, shown):
        track = self.space.active
        track.study.diagram.hide(track.name, hidden := not track.hidden)
        return self.changed(shown, hidden=hidden)

    def remove(self, shown):
        if len(shown) == 1:
            with pytest.raises(ValueError, match="only branch"):
                self.space.remove()
            return shown
        left = [row for i, row in enumerate(shown) if i != self.place]
        self.space.remove()
        if self.rng.random() < 0.3:
            self.space.bring_back()
            return shown
        return self.undoable(shown, left)

    def bring_back(self, shown):
        said = self.space.bring_back()
        assert len(self.look()) == len(shown) + bool(said)

    def undo(self, shown):
        self.space.steps.undo()

    def redo(self, shown):
        self.space.steps.redo()

    def save(self, shown):
        path = self.folder / self.rng.choice(["a.h5", "b.h5"])
        try:
            write(self.space, path)
        except ExistsError:
            write(self.space, path, replace=True)
        parents = [parent is not None for study in self.space.studies for parent in kinship(study.diagram)]
        named = [row._replace(name=track.label) for row, track in zip(shown, self.space.tracks, strict=True)]
        self.files[path.read_bytes()] = named, parents
        self.last_saved = path
        return shown

    def save_over_a_foreign_file(self, shown):
        (path := self.folder / f"theirs {len(self.log)}.h5").write_bytes(FOREIGN)
        for _ in range(2):  # a double click
            with pytest.raises(ExistsError):
                write(self.space, path)
        assert path.read_bytes() == FOREIGN
        write(self.space, path, replace=True)
        assert path.read_bytes() != FOREIGN
        self.space.steps.undo()
        assert path.read_bytes() == FOREIGN
        return shown

    def open(self, shown, path=None):
        if not (paths := sorted(self.folder.glob("?.h5"))):
            return shown
        saved, parents = self.files[(path := path or self.rng.choice(paths)).read_bytes()]
        open_file(self.space, path, instead=True)
        after, diagram = self.look(), self.space.active.study.diagram
        opened = rows(diagram)
        if len(saved) == 1 and diagram._plan.count == 1:  # a plain run's file holds no name
            opened = [opened[0]._replace(name=saved[0].name)]
        assert (opened, [parent is not None for parent in kinship(diagram)]) == (saved, parents)
        assert all(row in shown for row in after[: -len(saved)])

    def save_and_open(self, shown):
        studies = self.space.studies
        relations = (kinship(studies[0].diagram), studies[0].diagram.complete) if len(studies) == 1 else None
        self.save(shown)
        self.open(shown, self.last_saved)
        diagram = self.space.active.study.diagram
        assert relations in (None, (kinship(diagram), diagram.complete))
        return self.files[self.last_saved.read_bytes()][0]

    def restart(self, shown):
        """Save, start a new kernel, run the cells and Open."""
        self.save(shown)
        self.find_all_again()
        self.begin()
        shown = self.look()
        self.open(shown, self.last_saved)
        assert len(self.space.studies) == 1

    def find_all_again(self):
        """Press Redo and then Undo for as long as they work. Every point that was ever shown must come by."""
        wanted, self.seen, steps = self.seen, set(), self.space.steps
        saved = {path: path.read_bytes() for path in self.folder.glob("?.h5")}
        self.look()
        while steps.redo():
            self.look()
        while steps.undo():
            self.look()
        assert wanted <= self.seen
        for path, content in saved.items():  # undoing a Replace has changed them
            path.write_bytes(content)


WEIGHTS = {
    **dict.fromkeys(["step", "rewind", "remove", "try_again", "pick"], 4),
    **dict.fromkeys(["run", "one_fit", "other_way", "rename", "hide", "bring_back", "redo", "save", "open"], 2),
    **dict.fromkeys(["complete", "tune", "other_model", "save_and_open"], 1.5),
    **dict.fromkeys(["restart", "save_over_a_foreign_file"], 0.5),
    "undo": 6,
}


def play(seed, folder, length=20):
    """Take ``length`` random actions in the empty ``folder``, and return their names."""
    user = User(seed, folder)
    try:
        first = user.rng.choice(["step", "run", "complete"])
        for name in [first, *user.rng.choices(list(WEIGHTS), list(WEIGHTS.values()), k=length - 1)]:
            user.log.append(name)
            expected = getattr(user, name)(user.look())
            assert expected in (None, user.look())
        user.find_all_again()
    except BaseException as error:
        error.add_note(f"seed {seed}: {', '.join(user.log)}")
        raise
    finally:
        user.space.worker.pause()
        user.space.worker.join(60)
    return user.log
