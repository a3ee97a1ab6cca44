"""G along one line across the branch, which is what the paper measures and what the dashboard draws."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._support.arrays import Floats
from .geometry import NEGLIGIBLE, across, length, orthogonal_basis, unit
from .jacobian import Jacobian
from .local_model import LocalModel
from .regression import least_squares
from .surface import Surface

BINS = 16  # values in a cross-section, unless its samples come in another number of groups
TRACE = 120  # intervals of a replica under feedback that are shown


@dataclass(frozen=True)
class CrossSection:
    """Values ``g`` of one component of G, at the distances ``u`` from ``centre`` along ``direction``. All is scaled.

    Attributes
    ----------
    multiplier
        The modulus of the leading eigenvalue of ∂F/∂x.
    trace
        Under feedback, one replica's last intervals.
    component
        The coordinate in whose units ``u`` and ``g`` are to be shown.
    """

    u: Floats
    g: Floats
    centre: Floats
    direction: Floats
    multiplier: float
    trace: Floats | None = None
    component: int = 1


def fit_line(u: Floats, g: Floats) -> tuple[float, float, float]:
    """Fit g = θ (u − root). Return θ, the root, and Δ, the scatter along u. Root and Δ are infinite if it is flat."""
    du, dg = u - u.mean(), g - g.mean()
    theta = float(least_squares(du[:, np.newaxis], dg).coefficients[0]) if du @ du else 0.0
    if theta == 0:
        return 0.0, math.inf, math.inf
    return theta, float(u.mean() - g.mean() / theta), float(np.std(dg / theta - du))


def binned(u: Floats, g: Floats, bins: int = BINS) -> tuple[Floats, Floats]:
    """Return the means of ``u`` and ``g`` in so many groups of neighbours."""
    sizes = np.diff(edges := np.arange(min(bins, len(u)) + 1) * len(u) // min(bins, len(u)))
    order = np.argsort(u, kind="stable")
    return np.add.reduceat(u[order], edges[:-1]) / sizes, np.add.reduceat(g[order], edges[:-1]) / sizes


def of_cloud(y: Floats, g: Floats, jacobian: Jacobian, root: Floats, normal: Floats, bins: int) -> CrossSection:
    """Slide G, measured at the rows of ``y``, onto the line through the ``root`` that is nearest to the slowest mode.

    The line lies at right angles to ``normal``, and points towards larger x.
    """
    direction = across(np.append(0.0, jacobian.spectrum.modes[0]), normal)
    direction = unit(direction) if length(direction) > NEGLIGIBLE else orthogonal_basis(normal)[:, 0]
    direction = direction * math.copysign(1, direction[1 + np.argmax(np.abs(direction[1:]))])
    centre = root - (root - y.mean(axis=0)) @ direction * direction
    component = unit(direction[1:]) if direction[1:].any() else np.eye(g.shape[1])[0]
    along = (g - across(y - centre, direction) @ jacobian.matrix.T) @ component
    u, along = binned((y - centre) @ direction, along, bins)
    return CrossSection(u, along, centre, direction, float(jacobian.spectrum.modulus[0]))


def of_surface(surface: Surface, z: Floats, values: Floats, centre: Floats, axis: int) -> CrossSection:
    """Slide the ``values`` that the ``surface`` was fitted to onto one of its axes. At a fold, G touches zero there."""
    direction, z, values = unit(surface.frame[:, axis]), z[-(BINS**2) :], values[-(BINS**2) :]
    u, component = (z - centre) @ direction, surface.outputs @ direction
    g = surface.value(centre + np.outer(u, direction)) + values - z @ surface.outputs.T - surface.value(z)
    g = g @ unit(component) if length(component) > NEGLIGIBLE else g[:, 0]
    return CrossSection(*binned(u, g), centre, direction, 1.0, component=axis)


def of_series(series: Floats, model: LocalModel) -> CrossSection:
    """Return the change of x over an interval against the distance across the branch, as ``model`` sees it.

    ``series`` ends with the intervals in which the state was held.
    """
    component = unit(model.jacobian @ np.linalg.svd(model.jacobian)[2][0] + 1e-300)
    gradient = component @ model.jacobian
    # Towards larger x; but where the branch is steep, noise would flip that from one fit to the next.
    direction, component = (unit(v) * math.copysign(1, v[np.argmax(np.abs(v))]) for v in (gradient, component))
    centre, innovations = model.steady_state(model.centre, model.tangent).y, model.innovations[-TRACE:]
    recent = series[-len(innovations) - 1 :]
    u = np.ravel((np.concatenate([recent[1:, :, :1], recent[:-1, :, 1:]], axis=2) - centre) @ direction)
    g = u * (component @ model.jacobian @ direction) + np.ravel(innovations @ component)
    trace = series[-TRACE:, series.shape[1] // 2]
    return CrossSection(*binned(u, g), centre, direction, float(model.spectrum.modulus[0]), trace)
