"""Ready starts for the built-in models."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from .._runs.continuation import Continuation
from ..models import ZGB, ActiveIsing, Ising, SwiftHohenberg


def rising_tau(T: float) -> float:
    """τ rises linearly from 1 to 70 on the way to the critical point."""
    return min(max(1 + 69 * (T - 1.4) / (2.269 - 1.4), 1), 70)


def _ready(model: Callable[[], Any], start: Any, bounds: Any, **options: Any) -> Callable[[], Continuation]:
    # Made on demand, so that a machine too small for one lattice can still offer the others.
    return lambda: Continuation(model(), start, bounds, seed=1, **options)


_paper = partial(_ready, method="paper")
_scheduled = partial(
    _paper, partial(Ising, 1000), (1.4, 0.99), (1.4, 2.6), tau=rising_tau, M=1, sigma=0.05, adapt=(), n_fit=100, ds=0.1
)
_plane = partial(SwiftHohenberg, dim=2)

# The paper's set-ups have the settings in the captions of its figures.
PRESETS = {
    "Catalyst: through the tipping point": _ready(ZGB, 0.51, (0.5, 0.54), scale=(0.12, 0.25), tol=1e-3, max_points=13),
    "Ising: magnetised branch": _ready(partial(Ising, 128), (1.8, 0.95), (1.8, 2.24)),
    "Ising: m = 0 branch": _ready(partial(Ising, 100), (3.4, 0.0), (1.4, 3.4), lifting=0, ds=0.2, tol=0.005),
    "Ising: tune by hand": _paper(
        partial(Ising, 100), (2.0, 0.9), (2.0, 2.4), tau=3, M=4, sigma=0.03, adapt=(), ds=0.05
    ),
    "Active Ising: band": _ready(ActiveIsing, (3.0, 0.45), (2.0, 4.0)),
    "Swift-Hohenberg: 2D stripes": _ready(partial(_plane, observable="modes"), (0.45, (0.77, 0.0)), (0.02, 0.45)),
    "Swift-Hohenberg: 2D squares": _ready(
        partial(_plane, pattern="squares", observable="modes"), (0.45, (0.45, 0.45)), (0.02, 0.45)
    ),
    "Swift-Hohenberg: 2D flat state": _ready(partial(_plane, pattern="flat"), (-0.1, 0.0), (-0.1, 0.45)),
    "Swift-Hohenberg: 1D with noise": _ready(partial(SwiftHohenberg, noise=0.001), (0.45, 0.55), (-0.2, 0.45)),
    "Paper: Ising, adaptive": _paper(
        partial(Ising, 100), (1.8, 0.95), (1.8, 2.4), ds=0.1, n_fit=20, tol=0.001, M_max=1000
    ),
    "Paper: Ising 1000², random lifting": _scheduled(lifting=0),
    "Paper: Ising 1000², first-order lifting": _scheduled(lifting=1),
    "Paper: Ising 500², m = 0, second-order lifting": _paper(
        partial(Ising, 500), (3.4, 0.0), (1.4, 3.4), lifting=2, ds=0.4, n_fit=10, tol=0.04
    ),
    "Paper: active Ising": _paper(
        ActiveIsing, (2.0, 0.2), (2.0, 5.4), lifting=2, ds=0.1, n_fit=15, tol=0.01, theta_target=0.7
    ),
    "Paper: Swift-Hohenberg, 2D stripes": _paper(
        partial(_plane, grid=128), (0.45, 0.55), (-0.1, 0.45), ds=0.02, n_fit=6, tol=2e-4
    ),
    "Paper: Swift-Hohenberg, 1D with noise": _paper(
        partial(SwiftHohenberg, noise=0.001, grid=128), (0.45, 0.55), (-0.2, 0.45), ds=0.02, n_fit=20, tol=0.004
    ),
}


def script_of(run: Continuation) -> str:
    """Return the Python that repeats ``run``, with the schedule written out if it is a preset's."""
    lines = run.script().splitlines(keepends=True)
    wanted = f"# Define {rising_tau.__name__} first"
    ours = rising_tau in (run._driver.initial.tau, *(entry.changes.get("tau") for entry in run.interventions))
    source = inspect.getsource(rising_tau) + "\n"
    return "".join(source if ours and line.startswith(wanted) else line for line in lines)
