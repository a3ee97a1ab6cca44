"""A JupyterLab in Chromium for speed.py, by way of the browser tests' driver."""

import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))


def until(*arguments):
    import labdriver

    return labdriver.until(*arguments)


@contextmanager
def in_browser(name):
    """Open a shipped notebook, or a new one. Without the extra `test` or Chromium, raise what skips the row."""
    import labdriver
    import playwright  # noqa: F401

    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        try:
            browser = stack.enter_context(labdriver.chromium())
        except labdriver.pytest.skip.Exception:
            raise ModuleNotFoundError(name="Chromium") from None
        address, token = stack.enter_context(labdriver.jupyterlab(root))
        yield stack.enter_context(closing(labdriver.Notebook(browser, address, token, root / "work" / name)))
