"""Every Python block of the README and the manual runs, and every name that they give exists.

A page's blocks share their names, except in the gallery.
"""

import re
from operator import attrgetter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from systems import cusp

import stochcont_lab as scl

ROOT = Path(__file__).parent.parent
GALLERY = ROOT / "docs/gallery.md"
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if page != GALLERY]
FEW = 2  # points of each run
FEW_CALLS = 5000  # for lifetimes that nothing goes on from


def blocks(page):
    found = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [block for block in found if "dask_jobqueue" not in block]


def picture(script):
    return re.search(r'"(\w+\.png)"', script)[1]


@pytest.fixture
def run_small(tmp_path, monkeypatch):
    """Run code in an empty folder, with short runs unless it goes on from a special point or a whole diagram."""
    monkeypatch.chdir(tmp_path)

    def run(code, **names):
        def shortened(kind, name, **options):
            original = getattr(kind, name)
            monkeypatch.setattr(kind, name, lambda *a, **k: original(*a, **(options | k)))

        if ".follow(" in code:
            shortened(scl.Continuation, "follow", max_points=FEW)
        elif ".lifetimes(" in code:
            shortened(scl.Lifetimes, "__init__", budget=FEW_CALLS)
            shortened(scl.Diagram, "__init__", ds=0.1, tol=10)
            shortened(scl.Diagram, "lifetimes", at=200, tol=1)
        elif ".switch(" not in code:
            shortened(scl.Continuation, "__init__", max_points=FEW)
            shortened(scl.Diagram, "__init__", max_points=FEW)
        exec(code.replace("search=True", "search=1"), names)
        return names

    yield run
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_a_page_runs(page, run_small):
    if page.stem == "file-format":
        (run := scl.Continuation(cusp(), (-1, -1.3), (-1, 1), max_points=FEW)).run(progress=False)
        run.save("run.h5")
    # Some pages speak of whatever model the reader has.
    given = {"scl": scl, "model": cusp(), "start": (-1, -1.3), "bounds": (-1, 1)}
    names = run_small(
        "\n".join(blocks(page)), **(given if page.stem in ("api", "saving", "scaling-out", "steering") else {})
    )
    for result in names.values():
        if isinstance(result, scl.Lab):
            result.close()
        if isinstance(result, scl.Continuation):
            assert len(result.branch) or result.step()
        if isinstance(result, scl.Diagram | scl.Branch):
            assert (result.to_frame().status == "ok").any()
        if isinstance(result, scl.Lifetimes):
            assert result.cost.calls


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.stem)
def test_every_name_of_the_package_on_a_page_exists(page):
    pattern = r"(?<![\w./])(?:scl\.|stochcont_lab\.|(?=models\.|plots\.))([A-Za-z][\w.]*\w)"
    for name in re.findall(pattern, page.read_text(encoding="utf-8")):
        if not name.endswith(".md"):
            attrgetter(name)(scl)


@pytest.mark.parametrize("script", blocks(GALLERY), ids=picture)
def test_a_gallery_script_is_short_and_draws_its_picture(script, run_small):
    run_small(script)
    assert len(script.splitlines()) < 40
    assert Path(picture(script)).read_bytes().startswith(b"\x89PNG")
    assert (ROOT / "docs/images/gallery" / picture(script)).exists()
