"""One sentence of advice on a fit, from the method that made it."""

from __future__ import annotations

from functools import partial

from ..._methods.advice import Advice, suggestion
from ..._methods.table import METHODS
from ..._results.events import Fit
from ..._runs.continuation import Continuation
from ...plots._words import verdict


def advise(fit: Fit, run: Continuation) -> Advice:
    """Name the worst fault of ``fit``."""
    settings, scale, _ = run._driver.inner()
    suggest = partial(suggestion, fit, settings, run.model.integer_tau)
    return METHODS[settings.method].advise(fit, settings, scale, suggest)


def shown_advice(fit: Fit, run: Continuation) -> Advice:
    """Advise on ``fit``. If it made a point, the point's status counts for more than the look of its cloud."""
    advice, made = advise(fit, run), next((point for point in run.branch.points[-1:] if point.fit is fit), None)
    if made is not None and made.status != "ok":
        return Advice(f"Point {made.index} is {verdict(made.status)}.", poor=True)
    if made is not None and advice.changes and set(advice.changes) <= set(run.settings.adapt):
        return Advice(f"Point {made.index} is sound, and the knobs on auto see to the next.")
    return advice
