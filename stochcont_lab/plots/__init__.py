"""Bokeh figures of results, for scripts and reports. The dashboard draws the same ones."""

from .branches import diagram
from .clouds import cloud
from .output import save_html, show
from .snapshots import snapshot
from .strips import settings

__all__ = ["cloud", "diagram", "save_html", "settings", "show", "snapshot"]
