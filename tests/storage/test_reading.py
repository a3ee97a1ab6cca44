"""Old files open, and bad ones are refused with their cause."""

import json
import shutil
import zlib
from pathlib import Path

import h5py
import microscopic
import numpy as np
import pandas as pd
import pytest
from numpy.lib import recfunctions
from oscillators import hopf
from toys import exchange, plain, recorded_cusp

import stochcont_lab as scl
from stochcont_lab.models import SwiftHohenberg

FIXTURE = Path(__file__).with_name("format_1.h5")


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(FIXTURE, tmp_path / "run.h5"))


def put(file, name, data=None, **options):
    del file[name]
    file.create_dataset(name, data=data, **options)


def test_format_1_opens_and_goes_on():
    content, run = FIXTURE.read_bytes(), scl.load(FIXTURE, workers=1)
    expected = pd.read_csv(FIXTURE.with_suffix(".csv"))
    pd.testing.assert_frame_equal(run.to_frame()[expected.columns], expected, rtol=1e-14, atol=0)
    assert run.model == SwiftHohenberg(dim=1, grid=8, pattern="flat", observable="modes")
    assert [(entry.changes, entry.rewind) for entry in run.interventions] == [({"tau": 2.0}, None), ({}, 1)]
    (special,) = run.branch.specials
    assert (special.kind, special.p) == ("branch", pytest.approx(0, abs=0.005))
    assert (run.branch[0].snapshot.profile.shape, run.branch[0].fit.u.shape) == ((8,), (6,))
    assert run.step().p > expected.p.iloc[-1]
    assert FIXTURE.read_bytes() == content


def test_a_checkpoint_of_format_1_goes_on_in_the_newest_format_and_in_its_own_coordinates(path):
    run, old = scl.load(path, checkpoint=True, workers=1), plain(scl.load(FIXTURE).branch.points)
    assert not (run.settings.log_p or run.settings.conserve)
    run.step(), run.step()
    assert plain(scl.load(path).branch) == plain(run.branch)
    assert plain(run.branch.points[:-2]) == old
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 4


@pytest.mark.filterwarnings("ignore:This may not be the model")
def test_format_2_opens_and_goes_on():
    run = scl.load(FIXTURE.with_name("format_2.h5"), exchange(nested=True), checkpoint=False)
    expected = pd.read_csv(FIXTURE.with_name("format_2.csv"))
    pd.testing.assert_frame_equal(run.to_frame()[expected.columns], expected, rtol=1e-12, atol=0)
    point = run.step()
    assert [(entry.changes, entry.rewind) for entry in run.interventions] == [({"tau": 2.0}, None), ({}, 2)]
    assert point.p > expected.p.iloc[-1]
    assert point.x == pytest.approx(np.array([1, point.p]) / (1 + point.p), abs=0.01)


@pytest.mark.filterwarnings("ignore:This may not be the model")
def test_format_3_opens_and_goes_on():
    diagram = scl.load(FIXTURE.with_name("format_3.h5"), hopf(subcritical=False), checkpoint=False)
    expected = pd.read_csv(FIXTURE.with_name("format_3.csv"))
    pd.testing.assert_frame_equal(diagram.to_frame()[expected.columns], expected, rtol=1e-12, atol=1e-15)
    assert diagram.overview[["branch", "how", "parent"]].to_numpy().tolist() == [
        ["at rest, ρ₀", "start", ""],
        ["branch 2", "other way", "at rest, ρ₀"],
        ["cycle", "switch", "at rest, ρ₀"],
    ]
    assert (diagram.hidden, diagram.special_points.kind.tolist()) == (("branch 2",), ["hopf"])
    point = diagram.runs["cycle"].step()
    assert point.cycle.x_max == pytest.approx(point.p**0.5, abs=0.01)


@pytest.mark.filterwarnings("ignore:This may not be the model")
def test_a_steered_run_of_format_3_opens_goes_on_and_is_refined():
    model = scl.FunctionModel(**microscopic.cusp())
    run = scl.load(FIXTURE.with_name("format_3_steered.h5"), model, checkpoint=False)
    expected = pd.read_csv(FIXTURE.with_name("format_3_steered.csv"))
    pd.testing.assert_frame_equal(run.to_frame()[expected.columns], expected, rtol=1e-12, atol=1e-15)
    branch = run.run(progress=False)
    assert (branch[-1].p, branch.special_points.p.tolist()) == (1, pytest.approx([0.3849, -0.3849], abs=0.005))
    assert branch.specials[0].p_se > 6e-4 >= run.refine(0, tol=6e-4).p_se


@pytest.mark.filterwarnings("ignore:This may not be the model")
def test_format_4_opens_and_goes_on():
    diagram = scl.load(FIXTURE.with_name("format_4.h5"), recorded_cusp(), checkpoint=False)
    expected = pd.read_csv(FIXTURE.with_name("format_4.csv"))
    pd.testing.assert_frame_equal(diagram.to_frame()[expected.columns], expected, rtol=1e-12, atol=1e-15)
    run = diagram.runs["steered, ρ₀"]
    assert diagram.budget == 10**6 and 0 < run.cost.calls <= diagram.cost.calls
    assert [entry.refine for entry in run.interventions if entry.refine] == [(0, 3e-4)]
    point = run.step()
    assert point.status == "ok" and abs(point.p + point.x - point.x**3) < 0.01 and abs(point.x) < 0.577


def test_a_run_of_an_earlier_format_becomes_a_diagram(path):
    scl.Diagram.of(run := scl.load(path)).save(path)
    assert plain(scl.load(path).runs["branch 1"].branch) == plain(run.branch)


def test_unknown_columns_are_ignored_and_missing_ones_take_their_defaults(path):
    with h5py.File(path, "r+") as file:
        points = file["points"][:]
        put(file, "points", recfunctions.append_fields(points, "novel", points["p"], usemask=False))
        put(file, "memory", np.zeros(len(points), [("novel", "f8")]))
    assert plain(scl.load(path).branch) == plain(scl.load(FIXTURE).branch)


def test_files_that_are_no_saved_run_are_refused(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "table.csv").write_text("p,x\n1,2\n")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file.attrs["format"] = "another"
    for name in ("empty", "table.csv", "other.h5", "."):
        with pytest.raises(ValueError, match="not a saved run"):
            scl.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        scl.load(tmp_path / "missing.h5")


def test_a_newer_format_asks_for_an_upgrade(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(ValueError, match=r"newer format 5.*upgrade"):
        scl.load(path)


def test_a_file_cut_short_anywhere_is_refused(path):
    content = path.read_bytes()
    for length in np.linspace(9, len(content) - 1, 40).astype(int):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="damaged or incomplete"):
            scl.load(path)


def test_a_flipped_bit_is_refused_or_changes_nothing(path):
    content, expected, rng, refused = path.read_bytes(), plain(scl.load(path).branch), np.random.default_rng(0), 0
    for position in rng.integers(len(content), size=120):
        damaged = bytearray(content)
        damaged[position] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert plain(scl.load(path).branch) == expected
        except ValueError:
            refused += 1
    assert refused > 30


def link(target):
    def edit(file):
        file.move("points", "moved")
        file["points"] = target(file)

    return edit


def virtual(file):
    points = file["points"]
    layout = h5py.VirtualLayout(points.shape, points.dtype)
    layout[:] = h5py.VirtualSource(str(FIXTURE), "points", points.shape)
    del file["points"]
    file.create_virtual_dataset("points", layout)


def linked_group(file):
    del file["states"]
    file["states"] = h5py.ExternalLink(str(FIXTURE), "states")


def column(table, name, value):
    def edit(file):
        rows = file[table][:]
        rows[name][0] = value
        put(file, table, rows)

    return edit


def bomb(file):
    rows, stream = file["snapshots"][:], zlib.compress(bytes(10**7))
    rest = file["snapshot_bytes"][rows["bytes"][0] :].tobytes()
    column("snapshots", "bytes", len(stream))(file)
    put(file, "snapshot_bytes", np.frombuffer(stream + rest, np.uint8))


def described(*keys, value):
    def edit(file):
        part = run = json.loads(file["run"][:].tobytes())
        for key in keys[:-1]:
            part = part[key]
        part[keys[-1]] = value
        put(file, "run", np.frombuffer(json.dumps(run).encode(), np.uint8))

    return edit


EDITS = {
    "soft link": (link(lambda file: h5py.SoftLink("/moved")), "links are not followed"),
    "external link": (link(lambda file: h5py.ExternalLink(str(FIXTURE), "points")), "links are not followed"),
    "linked group": (linked_group, "links are not followed"),
    "virtual data": (virtual, "refers to another file"),
    "external data": (
        lambda file: put(file, "run", shape=(9,), dtype="u1", external=[(str(FIXTURE), 0, 9)]),
        "refers to another file",
    ),
    "filter": (lambda file: put(file, "run", file["run"][:], compression="lzf"), "filtered"),
    "variable-length text": (lambda file: put(file, "run", ["{}"]), "not an array of numbers"),
    "absurd shape": (lambda file: put(file, "points", shape=(10**13,), dtype="f8", chunks=(9,)), "more than the file"),
    "absurd and empty": (
        lambda file: put(file, "states/0/values", shape=(10**13, 0), dtype="f8"),
        "more than the file",
    ),
    "absurd chunk": (
        lambda file: put(file, "run", shape=(9,), dtype="u1", maxshape=(None,), chunks=(10**9,)),
        "more than the file",
    ),
    "unwritten data": (lambda file: put(file, "states/0/values", shape=(6, 8), dtype="f8"), "lacks some"),
    "absurd count": (described("points", value=10**15), "should be"),
    "absurd cloud": (column("clouds", "n_fit", 10**15), "should have"),
    "absurd snapshot": (column("snapshots", "image", 10**6), "no snapshot has"),
    "absurd model": (described("model", "fields", "grid", value=10**12), "memory"),
    "absurd ensemble": (described("settings", "n_fit", value=10**12), "memory"),
    "snapshot that unpacks to too much": (bomb, "a snapshot should have"),
    "foreign class": (described("model", "built_in", value="os.system"), "unknown built-in model"),
    "foreign states": (lambda file: put(file, "states/0/values", np.ones((6, 3))), "not those of"),
    "reshaped states": (lambda file: put(file, "states/0/values", np.ones((6, 2, 4))), "not those of"),
    "bad setting": (described("settings", "tau", value=-1), "tau must be positive"),
    "bad knob": (column("knobs", "M", -4), "M must be"),
    "absurd knob": (column("knobs", "M", 10**13), "memory"),
    "missing table": (lambda file: file.pop("spectra"), "spectra is missing"),
    "short table": (lambda file: put(file, "spectra", file["spectra"][:1]), "rows"),
    "nested text": (lambda file: put(file, "run", np.full(10**5, ord("["), np.uint8)), "recursion"),
}


@pytest.mark.parametrize("name", EDITS)
def test_a_file_that_is_not_as_it_was_written_is_refused(path, name):
    edit, cause = EDITS[name]
    with h5py.File(path, "r+") as file:
        edit(file)
    with pytest.raises(ValueError, match=f"(?s)cannot load .*run.h5.*{cause}"):
        scl.load(path)


def test_any_value_in_the_description_gives_a_run_or_a_clear_error(path):
    with h5py.File(path) as file:
        run = json.loads(file["run"][:].tobytes())
    for key in run:
        for value in (None, -1, "x", [[9]], {"a": 1}):
            with h5py.File(shutil.copy(FIXTURE, path), "r+") as file:
                described(key, value=value)(file)
            try:
                assert len(scl.load(path).branch) in (0, run["points"])
            except ValueError as error:
                assert "cannot load" in str(error)


def test_the_lifetimes_of_format_4_open_with_their_diagram():
    lifetimes = scl.load(FIXTURE.with_name("format_4_lifetimes.h5")).measured_lifetimes
    expected = pd.read_csv(FIXTURE.with_name("format_4_lifetimes.csv"))
    pd.testing.assert_frame_equal(lifetimes.to_frame()[expected.columns], expected, rtol=1e-12, atol=0)
    assert lifetimes.horizon == 1000 and len(lifetimes.landscape(2.4)) > 10
