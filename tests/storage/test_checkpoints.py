"""A checkpoint is always whole, and always its own run's."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from toys import field, finished, line, plain, quick, stepped

import stochcont_lab as scl
from stochcont_lab._storage import writing
from stochcont_lab._support import files

HERE = Path(__file__).parent


def test_each_point_is_in_the_file_before_it_is_handed_out(tmp_path):
    path = tmp_path / "mes résultats [ρ₀]" / "état 1.h5"
    path.parent.mkdir()
    run = quick(checkpoint=str(path), max_points=4)
    for point in run:
        assert plain(scl.load(path).branch) == plain(run.branch)
        if point.index == 2 and not run.interventions:
            run.rewind(2)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_thirty_kills_lose_at_most_the_point_in_progress(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, HERE.parents[:2])), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, HERE / "killed.py", tmp_path / "run.h5"]
    assert int(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=300).stdout) > 30
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.h5", "warm.h5"]


def test_ctrl_c_while_writing_is_neither_lost_nor_harmful(tmp_path, monkeypatch, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    run, contents = stepped(quick(checkpoint=tmp_path / "run.h5", max_points=3), 1), writing.contents
    with monkeypatch.context() as patch:
        patch.setattr(writing, "contents", lambda *a, **k: signal.raise_signal(signal.SIGINT) or contents(*a, **k))
        with pytest.raises(KeyboardInterrupt):
            run.step()
    assert len(scl.load(tmp_path / "run.h5").branch) == 2
    assert run.step().index == 1
    assert finished(run) == finished(quick(max_points=3))


def test_a_loaded_checkpoint_goes_on_being_written_and_a_saved_file_does_not(tmp_path):
    checkpoint, saved, other = (tmp_path / name for name in ("checkpoint.h5", "saved.h5", "other.h5"))
    stepped(quick(checkpoint=checkpoint), 1).save(saved)

    def lengths_after(path, **options):
        scl.load(path, field(), **options).step()
        return [len(scl.load(file).branch) for file in (checkpoint, saved, other) if file.exists()]

    assert lengths_after(checkpoint) == [2, 1]
    assert lengths_after(saved) == [2, 1]
    assert lengths_after(checkpoint, checkpoint=False) == [2, 1]
    assert lengths_after(checkpoint, checkpoint=other) == [2, 1, 3]
    assert lengths_after(saved, checkpoint=True) == [2, 2, 3]


@pytest.mark.parametrize("occupy", [lambda path: quick().save(path), lambda path: path.write_text("notes")])
def test_another_file_is_never_overwritten_even_if_it_appears_later(tmp_path, occupy):
    path = tmp_path / "run.h5"
    unstarted, started = quick(checkpoint=path), stepped(quick(checkpoint=path), 1)
    occupy(path)
    content = path.read_bytes()
    for act in (lambda: quick(checkpoint=path), unstarted.step, started.step):
        with pytest.raises(FileExistsError, match="load"):
            act()
    assert path.read_bytes() == content
    started.checkpoint = tmp_path / "elsewhere.h5"
    assert started.step().index == 1
    assert len(scl.load(started.checkpoint).branch) == 2


def test_runs_made_from_a_checkpointed_one_leave_its_file_alone(tmp_path):
    run = stepped(quick(checkpoint=tmp_path / "run.h5"), 2)
    content = run.checkpoint.read_bytes()
    for other in (run.replay(), run.spawn(start=(0.5, 0.5))):
        other.step()
        with pytest.raises(FileExistsError):
            other.checkpoint = run.checkpoint
    assert run.checkpoint.read_bytes() == content


def test_a_full_disk_keeps_the_run_and_the_last_good_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "run.h5"
    run = stepped(quick(checkpoint=path, max_points=3), 2)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for act in (run.step, run.step, lambda: run.save(path)):
            with pytest.raises(OSError, match=r"cannot write .*run\.h5: No space left"):
                act()
    assert (len(run.branch), len(scl.load(path).branch), list(tmp_path.iterdir())) == (3, 2, [path])
    assert finished(run) == plain(scl.load(path).branch) == finished(quick(max_points=3))


def test_a_write_that_the_system_cuts_short_keeps_the_last_good_file(tmp_path):
    resource = pytest.importorskip("resource")
    run = stepped(quick(checkpoint=tmp_path / "run.h5"), 1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="run is intact"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
            run.step()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(scl.load(tmp_path / "run.h5").branch) == 1


def test_a_path_that_cannot_be_written_is_refused_at_the_call(tmp_path):
    for path, cause in ((tmp_path / "nowhere" / "run.h5", "folder does not exist"), (tmp_path, "is a folder")):
        with pytest.raises(OSError, match=cause):
            quick(checkpoint=path)
        with pytest.raises(OSError, match=cause):
            quick().save(path)
    with pytest.raises(TypeError, match="path"):
        quick(checkpoint=True)


def test_a_run_whose_folder_vanishes_can_go_on_without_a_checkpoint(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    run = stepped(quick(checkpoint=folder / "run.h5", max_points=3), 1)
    shutil.rmtree(folder)
    with pytest.raises(FileNotFoundError, match=r"run\.checkpoint"):
        run.step()
    run.checkpoint = None
    assert finished(run) == finished(quick(max_points=3))


def test_a_relative_path_stays_where_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = quick(checkpoint="run.h5")
    monkeypatch.chdir(tmp_path.parent)
    run.step()
    assert (tmp_path / "run.h5").exists()


def test_a_file_system_without_hard_links_will_do(tmp_path, monkeypatch):
    def unsupported(*paths):
        raise OSError(errno.EPERM, "no links here")

    monkeypatch.setattr(os, "link", unsupported)
    assert len(scl.load(stepped(quick(checkpoint=tmp_path / "run.h5"), 2).checkpoint).branch) == 2


LONG = {"method": "paper", "adapt": (), "bounds": (0, 1000), "sigma": 0.05, "scale": (1, 1)}


def pictured():
    return field(snapshot=lambda state: np.sin(np.arange(128.0**2) * state[0]).reshape(128, 128))


def test_the_bytes_written_are_in_proportion_to_the_points(tmp_path, monkeypatch):
    written = []
    monkeypatch.setattr(writing, "append", lambda *a: (written.append(len(a[2])), files.append(*a)))
    monkeypatch.setattr(writing, "write_whole", lambda *a: (written.append(len(a[1])), files.write_whole(*a)))
    run = quick(pictured(), checkpoint=tmp_path / "run.h5", max_points=60, **LONG)
    assert finished(run) == plain(scl.load(run.checkpoint).branch)
    assert sum(written) < 5 * run.checkpoint.stat().st_size
    with h5py.File(run.checkpoint) as file:
        assert len(file["points"]) == 60


@pytest.fixture(scope="module")
def appended(tmp_path_factory):
    """The bytes of a checkpoint after each point, up to one that ends in three additions, of which one rewinds."""
    run, contents = quick(pictured(), checkpoint=tmp_path_factory.mktemp("appended") / "run.h5", **LONG), []
    stepped(run, 8).save(run.checkpoint)
    for back in (0, 3, 0):
        if back:
            run.rewind(back)
        contents.append(stepped(run, 1).checkpoint.read_bytes())
    assert contents[2].startswith(contents[1]) and contents[1].startswith(contents[0])
    return contents, [plain(run.step()) for _ in range(2)]


def test_an_addition_that_is_cut_short_anywhere_costs_only_its_own_point(tmp_path, appended):
    (_, before, after), following = appended
    path = tmp_path / "run.h5"
    for length in (len(before) + 3, len(before) + 21, len(after) - 5000, len(after) - 1):
        path.write_bytes(after[:length])
        assert len(scl.load(path).branch) == 7
    stepped(scl.load(path, pictured()), 1)
    assert plain(scl.load(path, pictured()).step()) == following[0]


def test_a_damaged_addition_before_the_last_is_refused(tmp_path, appended):
    (first, _, content), _ = appended
    for offset in (2, 9, 14, 500):
        damaged = bytearray(content)
        damaged[len(first) + offset] ^= 1
        (tmp_path / "run.h5").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            scl.load(tmp_path / "run.h5")


def test_a_stale_copy_does_not_overwrite_what_another_has_added(tmp_path):
    path = tmp_path / "run.h5"
    job = stepped(quick(checkpoint=path), 2)
    behind, astray, detached = (scl.load(path, field(), checkpoint=flag) for flag in (None, None, False))
    content = stepped(job, 2).checkpoint.read_bytes()
    astray.checkpoint = None
    astray.tune(tau=2)
    stepped(astray, 3)
    attach = [lambda run=run: setattr(run, "checkpoint", path) for run in (astray, detached)]
    for act in (behind.step, lambda: behind.save(path), *attach):
        with pytest.raises(FileExistsError, match=r"another copy .* 4 points"):
            act()
    assert path.read_bytes() == content


def test_a_run_may_replace_its_own_past(tmp_path):
    run = stepped(quick(checkpoint=tmp_path / "run.h5"), 3)
    run.checkpoint = None
    run.rewind(2)
    run.checkpoint = tmp_path / "run.h5"
    assert plain(stepped(run, 1).branch) == plain(scl.load(run.checkpoint).branch)


@pytest.mark.filterwarnings("error")
def test_the_same_call_starts_a_run_and_resumes_it(tmp_path):
    def job(**options):
        return quick(**{"checkpoint": tmp_path / "run.h5", "tau": lambda p: 1 + p, "max_points": 4} | options)

    stepped(job(resume=True), 2)
    with pytest.raises(FileExistsError, match="resume=True"):
        job()
    with pytest.raises(ValueError, match=r"began with ds=0\.1, not 0\.2"):
        job(resume=True, ds=0.2)
    with pytest.raises(ValueError, match="needs checkpoint"):
        job(resume=True, checkpoint=None)
    resumed = job(resume=True, seed=None)
    assert len(resumed.branch) == 2
    assert finished(resumed) == finished(job(resume=True)) == finished(job(checkpoint=None))


def test_a_file_that_another_program_holds_is_waited_for(tmp_path, monkeypatch):
    def busy(*paths):
        if next(refusals, False):
            raise PermissionError(errno.EACCES, "it is being used by another process")
        replace(*paths)

    replace, refusals, run = os.replace, iter([True] * 3), quick(line())
    run.save(tmp_path / "run.h5")
    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(files, "_WAITS", (0,) * 5)
    stepped(run, 1).save(tmp_path / "run.h5")
    refusals = iter([True] * 9)
    with pytest.raises(PermissionError, match="cannot write"):
        stepped(run, 1).save(tmp_path / "run.h5")
    assert len(scl.load(tmp_path / "run.h5").branch) == 1
