"""Bokeh figures of results, for scripts and reports. The dashboard draws the same ones."""

from ._branches import diagram
from ._clouds import cloud
from ._lifetimes import lifetimes
from ._loops import loops
from ._output import save_html, show
from ._snapshots import snapshot
from ._strips import settings

__all__ = ["cloud", "diagram", "lifetimes", "loops", "save_html", "settings", "show", "snapshot"]
