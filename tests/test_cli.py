import json
import os
import sys
from pathlib import Path

import pytest
from jupyterlab.labapp import LabApp
from jupyterlab_server.settings_utils import _get_overrides

from stochcont_lab import __main__ as cli

PLUGIN = "@jupyterlab/apputils-extension:kernels-settings"


@pytest.fixture
def launched(monkeypatch, tmp_path):
    """The options that JupyterLab would have been started with. The browser tests start it for real."""
    options = []
    monkeypatch.setattr(LabApp, "launch_instance", lambda: options.extend(sys.argv[1:]))
    monkeypatch.setattr(sys, "argv", ["stochcont-lab"])
    monkeypatch.setenv("JUPYTER_CONFIG_PATH", "")
    monkeypatch.setenv("JUPYTER_CONFIG_DIR", str(tmp_path / "config"))
    monkeypatch.chdir(tmp_path)
    return options


def test_notebooks_are_copied_but_never_over_an_edit(launched, tmp_path):
    cli.main([])
    folder = tmp_path / "stochcont-notebooks"
    shipped = {path.name: path.read_bytes() for path in cli.shipped_notebooks().glob("*.ipynb")}
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == shipped
    assert f"--ServerApp.root_dir={folder}" in launched
    (folder / "01_start_here.ipynb").write_text("mine")
    cli.main([])
    assert (folder / "01_start_here.ipynb").read_text() == "mine"


def test_the_folder_may_be_the_source():
    assert cli.copy_notebooks(cli.shipped_notebooks()) == []


@pytest.mark.parametrize(
    "arguments",
    [
        ["my thèse", "--no-browser", "--port", "8899"],
        ["--no-browser", "my thèse", "--port", "8899"],
        ["--no-browser", "--port", "8899", "my thèse"],
    ],
)
def test_other_options_are_passed_on_and_authentication_is_left_alone(launched, tmp_path, arguments):
    cli.main(arguments)
    assert launched == [
        *("--no-browser", "--port", "8899"),
        f"--ServerApp.root_dir={tmp_path / 'my thèse'}",
        "--LabApp.default_url=/lab/tree/01_start_here.ipynb",
    ]


def test_the_one_default_is_added_beside_the_users_own_and_written_nowhere(launched, tmp_path):
    own = tmp_path / "own" / "labconfig" / "default_setting_overrides.json"
    own.parent.mkdir(parents=True)
    own.write_text(json.dumps({PLUGIN: {"kernelInfoTimeout": 7}}))
    os.environ["JUPYTER_CONFIG_PATH"] = str(tmp_path / "own")
    cli.main(["work"])
    assert _get_overrides(str(tmp_path))[0][PLUGIN] == {"kernelInfoTimeout": 7, "commsOverSubshells": "perCommTarget"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["own", "work"]


@pytest.mark.parametrize(("arguments", "message"), [(["a", "b"], "one folder"), (["file"], "cannot put the notebooks")])
def test_bad_folders_are_refused(launched, arguments, message):
    Path("file").touch()
    with pytest.raises(SystemExit, match=message):
        cli.main(arguments)
    assert launched == []


def test_help_starts_nothing(launched, tmp_path, capsys):
    cli.main(["--help"])
    assert "FOLDER" in capsys.readouterr().out
    assert launched == [] == list(tmp_path.iterdir())
