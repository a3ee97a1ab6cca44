"""Seeing a crossing ahead, and stepping over it. On a branch point G has no slope, and τ and M grow for nothing."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..._estimation.geometry import NEGLIGIBLE, length, unit
from ..._estimation.regression import straight_line
from ..._estimation.significance import SIGNIFICANT
from ..._estimation.spectrum import VISIBLE, Spectrum
from ..._simulators.model import Floats
from ..node import Node
from ..outcomes import Aim, Estimate
from ..trail import Trail

_BASE = 5  # points back at most
_CLEAR = 8  # standard errors in a trend, which then tells the distance to a crossing within a fraction of a step
_ALONG = 0.3  # the most of a real mode that may lie along the branch; at a fold or a critical end it is all
_LOOKAHEAD = 3.5  # steps, over which the shortening is shared out
_SHORTEST = 0.35  # of a step, from which the next can still grow to a whole one
_NOISY = 0.1  # a σ that only strong noise calls for
_ON = 0.4  # of a step from a crossing, where any bias of G moves its root far
_ASIDE = 0.06  # of a step: a slide that bends the next secant by more than a bend of the branch would
_BLURRED = 0.025  # of a step: the error of a point beside a crossing, which grows as the restoring force fades
_CLEAR_OF = 1.25  # steps past a crossing, where noise no longer hides the gap between the two branches
_OVER = 0.7  # of a step: from nearer than this, a whole step lands well beyond the crossing


def slow_trend(trail: Trail, y: Floats, spectrum: Spectrum) -> tuple[int, float, float]:
    """Return the index of the most neutral mode at the scaled point ``y``, its growth rate, and that rate's trend.

    The trend is the change with scaled distance. It is 0 if noise hides it, or if the mode belongs to a fold.
    """
    k = int(np.argmin(np.abs(spectrum.growth)))
    if not trail.nodes or not _sharp(trail.nodes[-1]):
        return k, float(spectrum.growth[k]), 0.0
    seen = [(y, spectrum), *((node.y / trail.scale, node.spectrum) for node in reversed(trail.stretch[-_BASE:]))]
    seen = list(itertools.takewhile(lambda pair: pair[1].modulus[k] > VISIBLE / 2, seen))
    s, growth, se = np.reshape([(-length(y - z), one.growth[k], one.growth_se[k]) for z, one in seen], (-1, 3)).T
    level, trend, trend_se = float(spectrum.growth[k]), 0.0, math.inf
    for n in range(2, len(seen) + 1):  # the fewest points that show it clearly, since it may curve
        if trend_se * _CLEAR > abs(trend) and np.ptp(s[:n]) > NEGLIGIBLE:
            (level, trend, trend_se), chord = straight_line(s[:n], growth[:n], se[:n]), y - seen[n - 1][0]
    if abs(trend) < SIGNIFICANT * trend_se:
        return k, level, 0.0
    folds = not spectrum.angle[k] and abs(spectrum.modes[k] @ unit(chord)[1:]) > _ALONG
    return k, level, 0.0 if folds else trend


def _sharp(node: Node) -> bool:
    """Whether a crossing can show. With hidden variables and strong noise, the rate fades out over many steps."""
    return not (getattr(node.memory, "heal", 0) > 0 and node.point.sigma > _NOISY)


def straddling(step: float, longest: float, growth: float, trend: float, curvature: float, blind: bool) -> float:
    """Change a ``step`` so that a crossing ahead comes to lie halfway between two points, or far behind a blind one."""
    ahead = -growth / trend if trend else math.inf
    if blind and abs(ahead) < longest and curvature * longest < _ASIDE:
        return ahead + _CLEAR_OF * longest
    if not 0 < ahead < _LOOKAHEAD * longest:
        return step
    if ahead < _OVER * longest:
        return longest if 2 * step > longest or curvature * longest < _ASIDE else step
    return min(step, max((ahead - longest / 2) / math.ceil(ahead / longest - 1 / 2), _SHORTEST * longest))


def _ahead(trail: Trail) -> float:
    """Return the distance from the last point to a real crossing, negative if it lies behind, or NaN."""
    last = trail.nodes[-1]
    k, growth, trend = slow_trend(trail, last.y / trail.scale, last.spectrum)
    return -growth / trend if trend and not last.spectrum.angle[k] else math.nan


def _blurred(trail: Trail, longest: float) -> bool:
    """Whether noise rounds off the corner between two branches so widely that short steps would go round it."""
    return any(length(node.se / trail.scale) > _BLURRED * longest for node in trail.stretch[-2:])


def leap(trail: Trail, failed: float, longest: float) -> float | None:
    """Return a step that gets clear of a crossing ahead, if that may be why a step of the length ``failed`` did."""
    ahead = _ahead(trail)
    if _blurred(trail, longest) and abs(ahead) < longest:
        return ahead + _CLEAR_OF * longest
    return longest if 0 < ahead < _OVER * longest and 2 * failed <= longest else None


def drawn_aside(trail: Trail, aim: Aim, estimate: Estimate, longest: float) -> bool:
    """Whether a point has landed on a crossing, and has slid from its prediction along the mode that is neutral there.

    The secant through it would lead onto the other branch. Half the step stops short, and the next goes over.
    """
    spectrum = estimate.spectrum
    k, _, trend = slow_trend(trail, aim.y / trail.scale, spectrum)
    # A point that has slid onto the other branch has that branch's growth rate, so the earlier points are asked too.
    near = abs(spectrum.growth[k]) < _ON * abs(trend) * longest or abs(_ahead(trail) - aim.step) < _OVER * longest
    if spectrum.angle[k] or not near:
        return False
    slide = abs(((estimate.y - aim.y) / trail.scale)[1:] @ unit(spectrum.modes[k]))
    if aim.step <= _SHORTEST * longest:
        return _blurred(trail, longest) and bool(slide > SIGNIFICANT * length(estimate.se / trail.scale))
    return bool(slide > _ASIDE * aim.step)
