"""The dashboard in real JupyterLab, started by ``stochcont-lab``. One server, page and kernel serve all tests."""

import labdriver
import made_up
import pandas as pd
import pytest
from labdriver import until

from stochcont_lab import plots

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("browser")]

IMPORTS = """
import time, numpy as np, pandas as pd, stochcont_lab as scl, lab_runs, lab_sequences, systems
from lab_runs import endless, parabola, relaxing, threads
from stochcont_lab import plots
from stochcont_lab.models import Ising
"""


@pytest.fixture(scope="module")
def browser():
    with labdriver.chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def session(browser, tmp_path_factory):
    root = tmp_path_factory.mktemp("jupyter")
    with labdriver.jupyterlab(root) as (address, token):
        notebook = labdriver.Notebook(browser, address, token, root / "work" / "test.ipynb")
        notebook.execute(IMPORTS)
        yield notebook
        notebook.close()


@pytest.fixture
def nb(session):
    session.errors.clear()
    yield session
    print(*session.page.locator(".jp-OutputArea").all_inner_texts())  # shown if the test has failed
    if session.page.locator(".jp-InputPrompt", has_text="*").count():
        session.command("kernelmenu:interrupt")
    session.execute("lab_runs.close_all()")
    session.clear()
    until(lambda: session.page.evaluate("window.Bokeh?.documents.length ?? 0") == 0, "the figures to be freed")
    until(lambda: session.value("threads()") == [], "the workers to end")
    assert session.outside == []
    assert session.errors == []


def display(nb, run, finish=False):
    nb.run(0, f"run = {run}\nlab = scl.Lab(run)\n{'lab.start(); lab.wait()' * finish}\nlab")
    until(lambda: nb.columns("points", "p"), "the dashboard")


def wait_for(nb, state):
    nb.page.locator(".scl-state", has_text=state).first.wait_for()


def press(nb, label, then):
    """Press a button, and wait until the Python expression ``then`` holds and the worker rests."""
    nb.button(label).click()
    until(lambda: nb.value(f"bool({then}) and not threads()"), then)


def points_agree(nb, runs="lab.runs", copies=1, component=0):
    """Wait until every document in the page holds exactly Python's points."""
    points = nb.value(f"[[q.p, np.ravel(q.x)[{component}]] for r in {runs} for q in r.branch]")
    for column, values in zip("px", zip(*points, strict=True), strict=True):
        until(lambda c=column, v=values: nb.columns("points", c) == [list(v)] * copies, f"the page's {column}")
    return points


def knob(nb, name, part="input"):
    return nb.page.locator(f".scl-knob-{name} {part}").first


def enter(box, text):
    box.fill(text)
    box.press("Enter")


def open_tab(nb, title):
    nb.page.locator(".scl-lab .lm-TabBar-tab", has_text=title).click()


def tipped(nb, words):
    return nb.page.locator(f".scl-lab :is(input, select)[title*='{words}']").first


def test_run_pause_step_and_a_dragged_tau(nb):
    display(nb, "endless()")
    nb.button("Run").click()
    until(lambda: len(nb.column("points", "p")) >= 3)
    box = knob(nb, "tau", ".noUi-handle").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    nb.page.mouse.move(x, y)
    nb.page.mouse.down()
    nb.page.mouse.move(x + 25, y, steps=3)
    nb.page.mouse.up()
    until(lambda: nb.column("points", "tau")[-1] > 2, "a point with the new τ")
    press(nb, "Pause", then="True")
    count = len(points_agree(nb))
    taus = nb.value("[q.tau for q in run.branch]")
    assert taus[:3] == [2, 2, 2]
    assert taus[-1] == float(knob(nb, "tau").input_value())
    assert nb.column("settings", "tau") == taus
    assert nb.column("interventions", "text") == [f"τ = {taus[-1]:g}"]

    press(nb, "Step", then=f"len(run.branch) > {count}")
    assert len(points_agree(nb)) == count + 1
    nb.execute(f"again = run.replay(); [again.step() for _ in range({count + 1})]")
    points_agree(nb, runs="[again]")


def test_a_bad_typed_value_changes_nothing(nb):
    display(nb, "parabola()")
    for name, text, message, kept in [
        ("tau", "fast", "τ must be a number", "2"),
        ("tau", "-1", "tau must be positive", "2"),
        ("M", "2.5", "M must be a whole number", "4"),
        ("sigma", "nan", "sigma must be finite", "0.05"),
    ]:
        enter(knob(nb, name), text)
        nb.page.locator(".scl-bad", has_text=message).wait_for()
        until(lambda name=name, kept=kept: knob(nb, name).input_value() == kept)
    assert nb.value("len(run.interventions)") == 0
    enter(knob(nb, "M"), "7")
    until(lambda: nb.value("run.current.M") == 7)
    nb.page.locator(".scl-bad").wait_for(state="detached")


def test_auto_shows_the_adapted_value_but_does_not_overwrite_typing(nb):
    display(nb, "parabola(tau=0.05)")
    knob(nb, "tau", "button").click()
    press(nb, "Step", then="run.branch")
    tau = nb.value("run.current.tau")
    assert tau > 0.5
    until(lambda: knob(nb, "tau").input_value() == f"{tau:.4g}")
    assert "τ →" in nb.page.locator(".scl-status").inner_text()

    knob(nb, "tau").fill("3.2")
    until(lambda: nb.value("lab._parts[2]._shell.held") == "tau")
    nb.execute("run.tune(tau=9, adapt='tau', M=5)")
    until(lambda: knob(nb, "M").input_value() == "5")
    knob(nb, "tau").press("Enter")
    until(lambda: nb.value("[run.current.tau, run.settings.adapt]") == [3.2, []])

    knob(nb, "M", "button").click()
    until(lambda: nb.value("run.settings.adapt") == ["M"])
    count = nb.value("len(run.interventions)")
    enter(knob(nb, "M"), "5")  # which it shows already
    until(lambda: nb.value("[run.current.M, run.settings.adapt, len(run.interventions)]") == [5, [], count + 1])


def test_reload_second_display_and_the_size_of_the_notebook(nb):
    display(nb, "endless(0.1)")
    nb.button("Run").click()
    until(lambda: len(nb.column("points", "p")) >= 2)
    nb.run(1, "lab")
    nb.reload()
    assert nb.path.stat().st_size < 40_000
    seen = len(until(lambda: nb.column("points", "p"), "the dashboard to come back"))
    until(lambda: len(nb.column("points", "p")) > seen, "points after the reload")
    press(nb, "Pause", then="True")
    nb.page.locator(".scl-lab").nth(1).scroll_into_view_if_needed()
    points_agree(nb, copies=2)


def test_a_rerun_replaces_its_dashboard_and_leaves_another_alone(nb):
    display(nb, "endless(0.1)")
    nb.button("Run").click()
    wait_for(nb, "Running")
    nb.run(1, "other = scl.Lab(endless(0.1, seed=2)); other.start(); old = run; other")
    nb.run(0)
    assert nb.value("[len(scl.Lab._open), threads().count('stochcont-worker'), old is run]") == [2, 1, False]
    press_on = nb.value("len(old.branch)")
    nb.button("Step").click()
    until(lambda: nb.value("len(run.branch) == 1 and len(other.run.branch) > 1"))
    nb.execute("other.pause()")
    both = sorted(nb.value("[[q.x for q in r.branch] for r in (run, other.run)]"))
    until(lambda: sorted(nb.columns("points", "x")) == both)
    assert nb.value("len(old.branch)") == press_on


def test_controls_answer_while_a_cell_is_busy_and_an_interrupt_pauses(nb):
    display(nb, "endless()")
    nb.run(1, "print('busy', flush=True)\nwhile run.current.M != 6: time.sleep(0.02)\nlab.wait()", wait=False)
    nb.page.locator(".jp-OutputArea", has_text="busy").wait_for()
    nb.button("Run").click()
    until(lambda: len(nb.column("points", "p")) >= 2)
    enter(knob(nb, "M"), "6")
    until(lambda: nb.column("points", "M")[-2:] == [6, 6])
    nb.command("kernelmenu:interrupt")
    wait_for(nb, "Paused")
    assert nb.value("threads()") == []
    count = len(points_agree(nb))
    press(nb, "Step", then=f"len(run.branch) == {count + 1}")


def test_hover_tap_and_rewind(nb):
    display(nb, "parabola()", finish=True)
    points_agree(nb)
    p, u, values = nb.value("(q := run.branch[5], f'± {q.p_se:.2g}', q.fit.u.tolist(), q.snapshot.values.tolist())[1:]")

    def hovering():
        nb.page.mouse.move(*nb.position(5), steps=2)
        return nb.page.locator(".bk-tooltip-content", has_text=p).count()

    until(hovering, "the tooltip")
    nb.page.mouse.click(*nb.position(5))
    nb.page.locator(".scl-inspect", has_text="Point 5").wait_for()
    until(lambda: nb.column("cloud_points", "u") == u)
    assert sum(nb.column("snapshot_bars", "count")) == len(values)
    assert nb.column("snapshot_bars", "left")[0] == min(values)
    assert nb.column("theta_band", "low") == [0.8]

    press(nb, "Rewind to here", then="len(run.branch) == 5")
    points_agree(nb)
    until(lambda: nb.column("interventions", "row") == [4.5])


def test_advice_try_again_and_accept(nb):
    display(nb, "parabola(tau=0.1, M=16)")
    open_tab(nb, "Settings")
    nb.page.get_by_text("at a poor fit").click()
    nb.button("Run").click()
    nb.page.get_by_text("Paused because the fit is poor").wait_for()
    first = until(lambda: nb.column("cloud_points", "g"))
    nb.page.get_by_text("The slope is small: try τ ≈").wait_for()
    press(nb, "Apply", then="run.current.tau > 0.8")
    nb.button("Try again").click()
    wait_for(nb, "Trying")
    until(lambda: nb.column("last_cloud_points", "g") == first)
    second = nb.column("cloud_points", "g")
    assert max(second) > 3 * max(first)
    press(nb, "Accept", then="run.branch")
    assert nb.value("[q.fit.g.tolist() for q in run.branch]") == [second]

    enter(tipped(nb, "longest step"), "0.08")
    enter(tipped(nb, "make a cloud"), "9")
    nb.page.locator(".scl-lab select:visible").select_option(value="0: random")
    until(lambda: nb.value("[run.settings.ds, run.settings.n_fit, run.settings.lifting]") == [0.08, 9, 0])
    nb.button("One fit").click()
    until(lambda: len(nb.column("cloud_points", "u")) == 9)
    assert len(nb.column("guides", "p")) == 2
    assert nb.value("len(run.branch)") == 1


def test_several_branches_and_overlays(nb):
    display(nb, "scl.Continuation(systems.pitchfork(), (-0.3, 0), (-0.5, 0.4), ds=0.1, scale=(1, 1), seed=1)")
    open_tab(nb, "Settings")
    nb.page.get_by_text("at a special point").click()
    nb.button("Run").click()
    nb.page.get_by_text("Paused because").wait_for()
    assert until(lambda: nb.column("special_points", "p")) == nb.value("list(run.branch.special_points.p)")
    nb.page.get_by_text("at a special point").click()
    open_tab(nb, "Branches")
    press(nb, "Other way", then="len(lab.runs) == 2 and lab.run.branch.stop_reason")
    assert nb.value("lab.run.branch[-1].p") == -0.5
    nb.page.locator(".scl-end select:visible").select_option(value="branch 1")
    press(nb, "Switch", then="len(lab.runs) == 3 and lab.run.branch.stop_reason")
    assert nb.value("lab.run.branch[-1].x") == pytest.approx(0.4**0.5, abs=0.01)
    tipped(nb, "parameter of the new guess").fill("0.3")
    tipped(nb, "observable of the new guess").fill("-0.5")
    press(nb, "Start here", then="len(lab.runs) == 4 and lab.run.branch.stop_reason")
    assert nb.value("lab.run.branch[-1].x") == pytest.approx(-(0.4**0.5), abs=0.01)
    points_agree(nb)

    nb.execute("sweep = pd.DataFrame({'p': [0.1, 0.2], 'x': [0.3, 0.45]})")
    open_tab(nb, "Overlay")
    for source, drawn in (("sweep", "overlay_points"), ("lambda p: p ** 0.5", "overlay_curves")):
        tipped(nb, "Python expression").fill(source)
        nb.button("Draw").click()
        until(lambda drawn=drawn: nb.column(drawn, "x"))
        until(lambda: tipped(nb, "Python expression").input_value() == "")
    assert nb.column("overlay_points", "x") == [0.3, 0.45]
    assert nb.column("overlay_curves", "x")[0][-1] == pytest.approx(0.4**0.5)


def test_choice_of_component_and_watching_the_simulator(nb):
    display(nb, "lab_runs.two_components()", finish=True)
    points_agree(nb)
    assert nb.figure("diagram", "left[0].axis_label") == "height"
    nb.page.locator(".scl-end select:visible").select_option(value="depth")
    points_agree(nb, component=1)
    assert nb.figure("diagram", "left[0].axis_label") == "depth"

    nb.button("Watch").click()
    enter(tipped(nb, "parameter of the simulation"), "0.4")
    until(lambda: nb.column("series_head", "v") == pytest.approx([0.6], abs=0.01), "the depth to settle")
    until(lambda: nb.column("phase_head", "u") == pytest.approx([0.16], abs=0.01), "the height to settle")
    press(nb, "Start from here", then="len(lab.runs) == 2 and lab.run.branch.stop_reason")
    assert nb.value("lab.run.branch[0].p") == 0.4
    points_agree(nb, component=1)
    nb.page.locator("[data-figure=tau_strip]").wait_for()


def test_presets_and_files(nb):
    nb.run(0, "lab = scl.Lab()\nlab")
    open_tab(nb, "Python")
    nb.page.locator(".scl-script", has_text="ZGB(").wait_for()
    nb.page.locator(".scl-lab select").first.select_option(value="Swift-Hohenberg: 2D stripes")
    nb.page.locator(".scl-script", has_text="SwiftHohenberg(dim=2").wait_for()
    press(nb, "Step", then="len(lab.run.branch) == 1")
    enter(knob(nb, "tau"), "3")
    press(nb, "Step", then="len(lab.run.branch) == 2")
    points_agree(nb)
    assert nb.figure("diagram", "below[0].axis_label") == "ε"
    assert nb.page.evaluate("Bokeh.documents[0].get_model_by_name('snapshot_image').data.image[0].shape") == [16, 16]
    shown = nb.page.locator(".scl-script", has_text="Intervention").inner_text()
    nb.execute(f"names = {{}}; exec({shown!r}.replace('run.run()', 'run.step(), run.step()'), names)")
    points = points_agree(nb, runs="[names['run']]")

    open_tab(nb, "Files")
    tipped(nb, "file name").fill("mes données")
    for label, suffix in (("Save", "h5"), ("CSV", "csv"), ("HTML", "html"), ("Script", "py")):
        nb.button(label).click()
        nb.page.locator(".scl-notice", has_text=f"mes données.{suffix}").wait_for()
    table = pd.read_csv(nb.path.with_name("mes données.csv"))
    assert table["x_0"].tolist() == pytest.approx([x for _, x in points], rel=1e-14)
    assert nb.path.with_name("mes données.py").read_text().strip() == shown.strip()
    nb.execute("before = lab.run")
    press(nb, "Open", then="len(lab.runs) == 1 and lab.run is not before")
    press(nb, "Step", then="len(lab.run.branch) == 3")
    assert points_agree(nb)[:2] == points


def test_a_model_error_and_awkward_labels_show_as_text(nb):
    labels = "parameter='<img src=x onerror=alert(1)> $$ρ₀$$', observable='<script>=1+1'"
    display(nb, f"parabola(relaxing(fails_above=0.35, {labels}))")
    nb.button("Run").click()
    wait_for(nb, "Failed")
    assert "the <b>simulator</b> broke" in nb.page.locator(".scl-status").inner_text()
    assert len(points_agree(nb)) >= 3
    assert nb.figure("diagram", "left[0].axis_label") == "<script>=1+1"
    until(lambda: nb.page.mouse.move(*nb.position(1), steps=2) or nb.page.locator(".bk-tooltip-content").count())
    nb.page.mouse.click(*nb.position(1))
    nb.page.locator(".scl-inspect", has_text="<img src=x onerror=alert(1)> $$ρ₀$$ =").wait_for()
    nb.run(1, "display(run, run.branch); plots.show(plots.diagram(run))")
    points_agree(nb, copies=2)
    assert nb.page.locator(".jp-OutputArea :is(img:not([src^=data]), script, mjx-container)").count() == 0


def test_layout_tooltips_and_the_dark_theme(nb):
    display(nb, "parabola(ds=0.01, sigma=0.01)", finish=True)  # long enough to be sent as arrays
    assert len(points_agree(nb)) > 100
    lab = nb.page.locator(".scl-lab")
    lab.evaluate("lab => lab.scrollIntoView()")
    window = nb.page.locator(".jp-Notebook").bounding_box()
    for part in [*(f"[data-figure={name}]" for name in ("diagram", "cloud", "snapshot")), ".scl-knobs:visible"]:
        box = lab.locator(part).bounding_box()
        assert window["y"] <= box["y"] < box["y"] + box["height"] <= window["y"] + window["height"], part

    nb.page.set_viewport_size({"width": 900, "height": 768})
    controls = "button, input, select, .widget-slider, [data-figure] > *"
    clipped = f"""lab => [...lab.querySelectorAll("{controls}")].filter(part => part.offsetParent).filter(part => {{
        const inner = part.getBoundingClientRect(), outer = lab.closest(".jp-OutputArea").getBoundingClientRect()
        return inner.right > Math.min(outer.right, innerWidth) + 1 || inner.left < outer.left
            || (part.matches("button") && part.scrollWidth > part.clientWidth)
    }}).map(part => part.outerHTML)"""
    for title in ("Branches", "Overlay", "Files", "Python", "Settings"):
        open_tab(nb, title)
        until(lambda: lab.evaluate(clipped) == [], f"the {title} tab to fit")
    nb.page.set_viewport_size({"width": 1366, "height": 768})
    bare = """lab => [...lab.querySelectorAll("button, input, select, .widget-slider label")]
        .filter(control => !control.closest("[title]:not([title=''])")).map(control => control.outerHTML)"""
    assert lab.evaluate(bare) == []

    light = nb.figure("diagram", "background_fill_color"), nb.figure("diagram", "left[0].axis_label_text_color")
    nb.command("apputils:change-theme", theme="JupyterLab Dark")
    until(lambda: nb.figure("diagram", "background_fill_color") not in (None, light[0]))
    assert nb.figure("diagram", "left[0].axis_label_text_color") != light[1]
    points_agree(nb)


def test_the_exported_page_works_offline(browser, tmp_path):
    branch = made_up.s_curve(parameter="</script><script>window.hacked=1</script>", observables=("ρ₀ =1+1",))
    path = plots.save_html(tmp_path / "a page.html", branch, title="</title><img src=x>", labels=["<b>mine"])
    page, requests, errors = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(path.as_uri())
    page.get_by_text("<b>mine").wait_for()
    named = "name => Bokeh.documents[0].get_model_by_name(name)"
    assert page.evaluate(f"({named})('points').data.x") == [point.x for point in branch]
    assert page.evaluate(f"({named})('diagram').below[0].axis_label") == branch.parameter
    assert page.title() == "</title><img src=x>"
    assert not page.evaluate("window.hacked")
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert errors == []
    page.close()


def test_a_steered_run_shows_its_traces_and_takes_a_tuning(nb):
    display(nb, "scl.Continuation(scl.models.ZGB(24), 0.5, (0.45, 0.6), tol=0.003, seed=1)")
    press(nb, "Step", then="len(run.branch) == 1")
    enter(knob(nb, "M"), "12")
    press(nb, "Step", then="len(run.branch) == 2")
    assert nb.value("run.branch[1].M") == 12
    trace = nb.value("run.branch[1].fit.trace[:, 1].tolist()")
    until(lambda: nb.column("trace", "x") == trace, "x(t)")
    assert nb.figure("p_trace", "title.text") == "CO in the gas over time"


def test_a_saved_diagram_comes_back_in_a_new_kernel_with_its_names(nb):
    display(nb, "lab_runs.fork()")
    press(nb, "Run", then="run.branch.stop_reason")
    press(nb, "Complete diagram", then="len(lab.runs) == 3 and lab.run.branch.stop_reason")
    open_tab(nb, "Branches")
    names = ["flat", "up <b>", "down ρ"]
    for number, name in enumerate(names, 1):
        nb.page.locator(".scl-end select:visible").select_option(value=f"branch {number}")
        until(lambda n=number: tipped(nb, "name of the active").input_value() == f"branch {n}")
        enter(tipped(nb, "name of the active"), name)
        nb.page.locator(".scl-branches", has_text=name).wait_for()
    points = points_agree(nb)
    open_tab(nb, "Files")
    nb.button("Save").click()
    nb.page.locator(".scl-notice", has_text="with 3 branches").wait_for()
    still = nb.page.locator(".scl-still", has_text="scl.Lab('diagram.h5') brings back these")
    still.wait_for(state="attached")
    assert not still.is_visible()

    nb.restart()
    still.locator("img").wait_for()
    assert "Error" not in nb.page.locator(".jp-OutputArea").inner_text()
    nb.execute(IMPORTS)
    nb.run(0, "lab = scl.Lab('diagram.h5')\nlab")
    assert points_agree(nb) == points
    assert nb.column("key", "label")[:3] == names
    nb.errors[:] = [error for error in nb.errors if "widget model not found" not in error]  # JupyterLab logs that


def test_a_budget_is_raised_and_a_record_is_drawn_with_its_name_as_text(nb):
    name = "<img src=x onerror=alert(1)> rate"
    display(nb, f"parabola(relaxing(record={{{name!r}: lambda x: 5 + x}}), budget=300)", finish=True)
    wait_for(nb, "Stopped")
    assert nb.page.locator(".scl-calls").inner_text() == nb.value("run._calls_in_words()")
    (box := nb.page.locator(".scl-spending input")).fill("100000")
    box.press("Enter")
    until(lambda: nb.value("run.settings.budget") == 100_000, "the new budget")
    press(nb, "Run", "run.branch.stop_reason == 'bound'")
    nb.page.locator(".scl-end select:visible").select_option(value=name)
    until(lambda: nb.column("points", "x") == nb.value(f"run.to_frame()[{name!r}].tolist()"), "the recorded values")
    nb.page.mouse.move(*nb.position(3))
    nb.page.mouse.click(*nb.position(3))
    nb.page.locator(".scl-inspect", has_text=name).wait_for()
    assert nb.page.locator("img[src=x]").count() == 0


def test_no_click_loses_work(nb):
    (theirs := nb.path.with_name("theirs.h5")).write_text("precious")
    display(nb, "lab_sequences.pitchfork(1)")
    press(nb, "Run", then="run.branch.stop_reason")
    press(nb, "Complete diagram", then="len(lab.runs) == 4 and lab.diagram.complete")
    points = points_agree(nb)
    open_tab(nb, "Branches")
    nb.page.get_by_text("hidden", exact=True).click()
    hidden = until(lambda: nb.value("lab.diagram.hidden"))
    press(nb, "Remove", then="len(lab.runs) == 3")
    press(nb, "Bring back", then="len(lab.runs) == 4")
    assert nb.value("lab.diagram.hidden") == hidden
    nb.page.get_by_text("hidden", exact=True).click()
    assert points_agree(nb) == points

    open_tab(nb, "Files")
    tipped(nb, "file name").fill("theirs")
    nb.button("Save").dblclick()
    nb.page.locator(".scl-bad", has_text="theirs.h5 exists").wait_for()
    assert theirs.read_text() == "precious"
    press(nb, "Replace", then="lab._workspace.saved[0]")
    assert theirs.stat().st_size > 1000
    press(nb, "Undo", then="not lab._workspace.saved[0]")
    assert theirs.read_text() == "precious"
