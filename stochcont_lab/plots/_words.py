"""What the figures and the dashboard call things."""

from __future__ import annotations

import math

from .._results.events import Point
from .._results.reprs import with_error

_SPECIAL_NAMES = {"branch": "branch point", "hopf": "Hopf"}
_FLAGS = {
    "unconverged": "the error stayed above tol, or the mean still drifted. Try a larger M, τ or tol",
    "biased": "noise, or a part of the state that x leaves out, shifts it. Try a larger system or another observable",
    "contradicted": "plain simulation from its own state did not do what its label says. Try a smaller tol, or another "
    "observable",
    "extrapolated": "the root lay outside the cloud. Try a larger σ or a smaller ds",
    "blind": "the cloud had no slope, so it is only a prediction. Unless it is at a branch point, try a larger τ or M",
}


def special_name(kind: str) -> str:
    return _SPECIAL_NAMES.get(kind, kind)


def nature(point: Point) -> str:
    """Return a point's stability, and its period if it is an oscillation."""
    facts = [point.stability + f" in {point.n_unstable} directions" * (point.n_unstable > 1)]
    if math.isfinite(point.multiplier):
        facts.append(f"|μ| = {point.multiplier:.3g}")
    if (cycle := point.cycle) is not None:
        facts.append(f"period {with_error(float(cycle.period), float(cycle.period_se))}")
        facts += ["from plain simulation"] * (cycle.source == "simulation")
    return ", ".join(facts)


def verdict(status: str) -> str:
    """Return a point's status, with what to try if it is flagged."""
    return f"{status}: {_FLAGS[status]}" if status in _FLAGS else status


def counted(count: int, noun: str) -> str:
    """Return, for example, "1 point" or "3 branches"."""
    return f"{count} {noun}" + ("es" if noun.endswith("ch") else "s") * (count != 1)
