"""What the panel of lifetimes shows, under a diagram. Bokeh and matplotlib both draw this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.limits import positive
from . import lifetime_tables as tables
from .lifetime import Lifetime


@dataclass(frozen=True)
class LifetimePicture:
    """Lifetimes against ``parameter``.

    Attributes
    ----------
    series
        The name of each state, and its lifetimes in the order of p.
    coexistence
        Rows of p and its error.
    horizon, tipping
        The time for which the system is watched, if one is given; and rows of the p at which a state lasts just so
        long, its error, and the state's x.
    """

    parameter: str
    log_p: bool
    series: list[tuple[str, list[Lifetime]]]
    coexistence: list[tuple[float, float]]
    horizon: float | None
    tipping: list[tuple[float, float, Any]]

    @property
    def tipping_label(self) -> str:
        return f"tips within {self.horizon:.3g}"


def lifetime_picture(results: Sequence[Any], horizon: float | None = None) -> LifetimePicture | None:
    """Describe the first lifetimes that ``results`` are or hold, if there are any."""
    if (run := next((own for one in results if (own := getattr(one, "_lifetimes", None)) is not None), None)) is None:
        if horizon is not None:
            raise ValueError("horizon marks where a state tips, so it needs lifetimes: run diagram.lifetimes() first")
        return None
    rows, log_p, labels = run.rows, run._wanted.log_p, run.model.labels()
    name, horizon = (
        labels if isinstance(labels, str) else labels[0],
        run.horizon if horizon is None else positive("horizon", horizon),
    )
    series = [(f"from {name} ≈ {np.median([np.ravel(q.x)[0] for q in own]):.3g}", own) for own in tables.series(rows)]
    tipping = [found[:3] for found in tables.tipping(rows, horizon, log_p)] if horizon else []
    return LifetimePicture(str(run.model.parameter), log_p, series, tables.coexistence(rows, log_p), horizon, tipping)


def bars(rows: Sequence[Lifetime]) -> Any:
    """Return the p, the lifetime, and the ends of the error bar of each of ``rows``, as four arrays."""
    p, time, se = np.reshape([(q.p, q.lifetime, min(q.log_se, 10)) for q in rows], (-1, 3)).T
    return p, time, time * np.exp(-se), time * np.exp(se)
