"""Drives a private JupyterLab, started by ``stochcont-lab`` on loopback, with Playwright."""

import contextlib
import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest

PATIENCE = 60  # seconds to wait for a condition; generous, since the machine may be loaded
PANEL = "jupyterapp.shell.currentWidget"
CHROMIUM_FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
JUPYTER_FOLDERS = [
    "JUPYTER_CONFIG_DIR",
    "JUPYTER_DATA_DIR",
    "JUPYTER_RUNTIME_DIR",
    "JUPYTERLAB_SETTINGS_DIR",
    "JUPYTERLAB_WORKSPACES_DIR",
    "IPYTHONDIR",
]


def until(condition, what="the condition"):
    """Return the first true value of ``condition()``."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def no_browser(reason):
    if os.environ.get("STOCHCONT_REQUIRE_BROWSER") == "1":
        pytest.fail(reason)
    pytest.skip(reason)


@contextlib.contextmanager
def chromium():
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        no_browser("the browser tests need Playwright")
    with sync_playwright() as playwright:
        found = [*map(shutil.which, ["chromium", "chromium-browser"]), playwright.chromium.executable_path]
        path = next((path for path in found if path and Path(path).exists()), None)
        if path is None:
            no_browser("the browser tests need Chromium: put it on PATH, or run `playwright install chromium`")
        with contextlib.closing(playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)) as browser:
            yield browser


@contextlib.contextmanager
def jupyterlab(root):
    """Serve ``root / "work"``, with all of Jupyter's own files under ``root``. Yields the address and token."""
    settings = root / "JUPYTERLAB_SETTINGS_DIR/@jupyterlab/apputils-extension/notification.jupyterlab-settings"
    settings.parent.mkdir(parents=True, exist_ok=True)
    settings.write_text(json.dumps({"fetchNews": "false", "checkForUpdates": False}))
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    token = secrets.token_hex(16)
    env = {**os.environ, **{name: str(root / name) for name in JUPYTER_FOLDERS}}
    env.update(JUPYTER_TOKEN=token, PYTHONPATH=os.pathsep.join(map(str, Path(__file__).parents[:2])))
    command = [sys.executable, "-m", "stochcont_lab", str(root / "work"), "--no-browser", "--allow-root"]
    command += ["--ip=127.0.0.1", "--port", str(port), "--ServerApp.port_retries=0"]
    command += ["--LabApp.expose_app_in_browser=True", "--LabApp.extension_manager=readonly"]
    log = root / "server.log"
    with log.open("w") as output:
        server = subprocess.Popen(command, env=env, stdout=output, stderr=output)

    def listening():
        assert server.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        until(listening, "JupyterLab to start")
        yield f"http://127.0.0.1:{port}", token
    finally:
        server.terminate()
        server.wait(PATIENCE)


class Notebook:
    """A notebook open in a page. ``errors`` and ``outside`` collect script errors and requests to other hosts."""

    def __init__(self, browser, address, token, path):
        self.path, self.errors, self.outside = path, [], []
        if not path.exists():
            kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
            empty = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell()], metadata={"kernelspec": kernel})
            nbformat.write(empty, path)
        self.page = page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.set_default_timeout(PATIENCE * 1000)
        page.on("pageerror", lambda error: self.errors.append(f"{error}\n{error.stack}"))
        page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        page.on("dialog", lambda dialog: dialog.accept())
        page.route(lambda url: not url.startswith((address, "blob:", "data:")), self._refuse)
        page.goto(f"{address}/lab/workspaces/{path.stem}/tree/{path.name}?token={token}")
        self._connect()

    def _refuse(self, route):
        self.outside.append(route.request.url)
        route.abort()

    def _connect(self):
        kernel = f"window.jupyterapp && {PANEL}?.sessionContext?.session?.kernel"
        self.page.wait_for_function(f"({kernel})?.connectionStatus == 'connected'")
        self.page.evaluate(f"async () => {{ await jupyterapp.restored; await ({kernel}).info }}")

    def command(self, name, wait=True, **arguments):
        script = "async ([n, a, wait]) => { const done = jupyterapp.commands.execute(n, a); if (wait) await done }"
        self.page.evaluate(script, [name, arguments, wait])

    def run(self, index, source=None, wait=True):
        """Run cell ``index``, after giving it ``source``. One past the last cell appends one."""
        self.page.evaluate(
            f"""([index, source]) => {{
                const book = {PANEL}.content, cells = book.model.sharedModel
                if (index == cells.cells.length) cells.addCell({{cell_type: "code", metadata: {{trusted: true}}}})
                if (source !== null) cells.getCell(index).setSource(source)
                book.activeCellIndex = index
                book.deselectAll()
            }}""",
            [index, source],
        )
        self.command("notebook:run-cell", wait=wait)

    def clear(self):
        """Leave one empty cell."""
        self.page.evaluate(f"""() => {{
            const cells = {PANEL}.content.model.sharedModel
            cells.insertCell(0, {{cell_type: "code", metadata: {{trusted: true}}}})
            cells.deleteCellRange(1, cells.cells.length)
        }}""")

    def execute(self, code):
        """Run ``code`` in the kernel, outside any cell, and return what it printed."""
        status, printed, error = self.page.evaluate(
            f"""async code => {{
                let printed = "", error = ""
                const kernel = {PANEL}.sessionContext.session.kernel
                const request = kernel.requestExecute({{code, store_history: false, stop_on_error: false}})
                request.onIOPub = ({{content}}) => {{
                    if (content.name == "stdout") printed += content.text
                    if (content.traceback) error = content.traceback.join("\\n")
                }}
                const reply = await request.done
                return [reply.content.status, printed, error]
            }}""",
            code,
        )
        if status == "aborted":  # it was queued behind a cell that was interrupted
            return self.execute(code)
        assert not error, error
        return printed

    def value(self, expression):
        """Evaluate a Python expression whose value JSON can hold."""
        return json.loads(self.execute(f"import json; print(json.dumps({expression}))"))

    def columns(self, source, column):
        """Return a column of the data source called ``source``, once for each Bokeh document in the page."""
        return self.page.evaluate(
            """([source, column]) => (window.Bokeh?.documents ?? [])
                .map(doc => doc.get_model_by_name(source)).filter(Boolean).map(s => [...s.data[column]])""",
            [source, column],
        )

    def column(self, source, column):
        """Return that column from the first document, or nothing before there is one."""
        return next(iter(self.columns(source, column)), [])

    def figure(self, name, path):
        """Return a property of a named figure, such as ``title.text``."""
        return self.page.evaluate(f"name => Bokeh.documents[0]?.get_model_by_name(name).{path}", name)

    def position(self, row):
        """Return the page coordinates of a point of the diagram."""
        return self.page.evaluate(
            """async row => {
                const doc = Bokeh.documents[0], {p, x} = doc.get_model_by_name("points").data
                const view = Bokeh.index.find_one(doc.get_model_by_name("diagram"))
                view.el.scrollIntoView({block: "nearest"})
                // When Bokeh cancels an overdue repaint, it goes on painting, but `ready` never settles again.
                await Promise.race([view.ready, new Promise(done => setTimeout(done, 500))])
                const box = view.canvas_view.el.getBoundingClientRect(), {x_scale, y_scale} = view.frame
                return [box.x + x_scale.compute(p[row]), box.y + y_scale.compute(x[row])]
            }""",
            row,
        )

    def button(self, label, nth=0):
        # Under some versions, a button's accessible name includes its icon.
        text = re.compile(rf"^\s*{re.escape(label)}\s*$")
        return self.page.locator(".scl-lab").nth(nth).get_by_role("button").filter(has_text=text)

    def reload(self):
        self.command("docmanager:save")
        self.page.reload()
        self._connect()

    def restart(self):
        """Save the notebook, and open it again with a new kernel."""
        self.page.evaluate(f"{PANEL}.sessionContext.restartKernel()")
        self.reload()

    def close(self):
        self.page.evaluate(f"{PANEL}.sessionContext.shutdown()")
        self.page.close()
