"""The public `Fit`: a straight line through G̃ across the branch."""

from __future__ import annotations

from dataclasses import replace

from .._estimation.cross_section import CrossSection, fit_line
from .._results.events import Fit
from .._simulators.model import Floats
from .settings import Knobs


def make_fit(u: Floats, g: Floats, knobs: Knobs, center: Floats, direction: Floats, multiplier: float) -> Fit:
    """Fit the paper's line to G̃ = ``g`` at the places ``center + u * direction``, in the model's units."""
    return Fit(u, g, *fit_line(u, g), knobs.tau, knobs.M, knobs.sigma, center, direction, multiplier)


def published(section: CrossSection, knobs: Knobs, scale: Floats) -> Fit:
    """Return what users see of a scaled cross-section. No decision depends on it."""
    unit = scale[section.component]
    line = section.centre * scale, section.direction * scale / unit
    fit = make_fit(section.u * unit, section.g * unit, knobs, *line, section.multiplier)
    return fit if section.trace is None else replace(fit, trace=section.trace * scale)
