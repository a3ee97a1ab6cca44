"""The live dashboard."""

from .dashboard import Lab

__all__ = ["Lab"]
