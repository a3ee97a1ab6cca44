"""The ``stochcont-lab`` command."""

from __future__ import annotations

import os
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

USAGE = """\
usage: stochcont-lab [FOLDER] [JupyterLab's options]

Copy the tutorial notebooks into FOLDER (default: stochcont-notebooks) and open JupyterLab there.
A notebook that is already in FOLDER is never replaced; delete it to get a fresh copy.
Options such as --no-browser or --port=8899 go to JupyterLab: see `jupyter lab --help`."""

_PACKAGE = Path(__file__).resolve().parent
_FIRST_NOTEBOOK = "01_start_here.ipynb"


def shipped_notebooks() -> Path:
    """Return the folder of notebooks: inside an installed package, and beside it in a checkout."""
    installed = _PACKAGE / "notebooks"
    return installed if installed.is_dir() else _PACKAGE.parent / "notebooks"


def copy_notebooks(folder: Path) -> list[Path]:
    """Copy the notebooks that ``folder`` lacks into it, and return the new files."""
    folder.mkdir(parents=True, exist_ok=True)
    copied = []
    for notebook in sorted(shipped_notebooks().glob("*.ipynb")):
        target = folder / notebook.name
        if not os.path.lexists(target):
            # Content only: the permissions of a read-only installation must not come along.
            target.write_bytes(notebook.read_bytes())
            copied.append(target)
    return copied


def split_arguments(arguments: Sequence[str], switches: Collection[str]) -> tuple[list[str], list[str]]:
    """Tell folders from JupyterLab's options. Any option but the ``switches`` takes a value."""
    folders: list[str] = []
    options: list[str] = []
    wants_value = False
    for argument in arguments:
        is_option = argument.startswith("-")
        (options if is_option or wants_value else folders).append(argument)
        wants_value = is_option and "=" not in argument and argument.lstrip("-") not in switches
    return folders, options


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if {"-h", "--help"} & set(arguments):
        print(USAGE)
        return
    # Our one default lets widgets answer while a cell is busy. It lies beneath the user's own settings, lasts
    # for this server alone, and is written nowhere.
    paths = [os.environ.get("JUPYTER_CONFIG_PATH"), str(_PACKAGE / "jupyter_config")]
    os.environ["JUPYTER_CONFIG_PATH"] = os.pathsep.join(filter(None, paths))

    from jupyter_server.serverapp import flags as server_flags
    from jupyterlab.labapp import LabApp

    folders, options = split_arguments(arguments, {*LabApp.flags, *server_flags, "version"})
    if len(folders) > 1:
        sys.exit(f"stochcont-lab: give one folder, not {len(folders)}: {', '.join(folders)}")
    folder = Path(folders[0] if folders else "stochcont-notebooks").expanduser().resolve()
    try:
        copied = copy_notebooks(folder)
    except OSError as error:
        sys.exit(f"stochcont-lab: cannot put the notebooks in {folder}: {error.strerror}")
    print(f"Opening JupyterLab in {folder} ({len(copied)} notebooks copied)", flush=True)

    given = " ".join(options)
    if "root_dir" not in given and "notebook-dir" not in given:
        options.append(f"--ServerApp.root_dir={folder}")
        if "default_url" not in given:
            options.append(f"--LabApp.default_url=/lab/tree/{_FIRST_NOTEBOOK}")
    sys.argv[1:] = options  # Jupyter's apps read it in places, whatever they are passed
    LabApp.launch_instance()


if __name__ == "__main__":
    main()
