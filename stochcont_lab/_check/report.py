"""What `check_model` returns."""

from __future__ import annotations

import html
import sys
from dataclasses import dataclass, field

from .._simulators.model import ModelError

_MARKS = {"ok": "✓", "note": "•", "fault": "✗"}
_WORDS = {"ok": "ok", "note": "note", "fault": "FAULT"}


@dataclass(frozen=True)
class Finding:
    """The outcome of one ``check``. Its ``verdict`` is ``"ok"``, ``"note"`` or ``"fault"``."""

    check: str
    verdict: str
    text: str


@dataclass(frozen=True, repr=False)
class ModelReport:
    """What `check_model` found.

    Attributes
    ----------
    findings
        Each has a ``check``, a ``verdict`` (``"ok"``, ``"note"`` or ``"fault"``) and a ``text``.
    tau
        A starting value for ``tau``: the relaxation time. None if it was not found.
    seconds_per_point
        A rough time for one point on one core, with default settings.
    seconds_per_call, seconds_per_time
        A call of ``evolve`` takes the first, plus the second for each unit of time.
    seconds_per_run
        A forecast for a whole branch. Like the others, it is None only if the model could not be called.
    """

    findings: tuple[Finding, ...]
    tau: float | None = None
    seconds_per_point: float | None = None
    seconds_per_call: float | None = None
    seconds_per_time: float | None = None
    seconds_per_run: float | None = None

    @property
    def ok(self) -> bool:
        """Whether no fault was found."""
        return all(finding.verdict != "fault" for finding in self.findings)

    def __bool__(self) -> bool:
        return self.ok

    def _headline(self) -> str:
        faults = sum(finding.verdict == "fault" for finding in self.findings)
        if faults:
            return f"The model has {faults} fault{'s' * (faults > 1)}."
        cut_short = any(finding.check == "time" for finding in self.findings)
        return "No fault was found in the time given." if cut_short else "The model looks sound."

    def __repr__(self) -> str:
        # Redirected output on Windows has no room for the marks, nor for Greek.
        text = "\n".join([self._headline(), *(f"{_WORDS[f.verdict]:5} {f.check}: {f.text}" for f in self.findings)])
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return text.encode(encoding, "backslashreplace").decode(encoding)

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left;vertical-align:top">{}</td>'.format
        rows = (
            f"<tr>{cell(_MARKS[f.verdict])}{cell(f'<b>{f.check}</b>')}{cell(html.escape(f.text))}</tr>"
            for f in self.findings
        )
        return f'<div class="tex2jax_ignore"><b>{self._headline()}</b><table>{"".join(rows)}</table></div>'


SHARED_NOISE = Finding(
    "replicas",
    "fault",
    "The replicas of an ensemble share their noise. Draw a separate random number for each replica.",
)


def rng_finding(repeatable: bool) -> Finding:
    if repeatable:
        return Finding("rng", "ok", "The same seed gives the same numbers.")
    text = (
        "The same seed gave different numbers, so the model does not draw only on the rng that it is given. "
        "Replace np.random and random by rng, or seed your simulator with int(rng.integers(2**32))."
    )
    return Finding("rng", "fault", text)


@dataclass
class Checked:
    """What the checks have found so far, which is reported even if their time runs out.

    Attributes
    ----------
    tau, tried
        The time scale, if it has been found; and the best guess of it.
    point, calls
        The seconds that a point of a settled run has taken, and the calls for the first point of a steered one.
    """

    tried: float
    findings: list[Finding] = field(default_factory=list)
    tau: float | None = None
    point: float | None = None
    calls: int = 0

    def add(self, *findings: Finding) -> bool:
        """Note ``findings``, and return whether none of them is a fault."""
        self.findings += findings
        return all(finding.verdict != "fault" for finding in findings)


def failure(error: ModelError) -> Finding:
    hint = " If it counts steps, pass integer_tau=True." * ("as an integer" in str(error))
    return Finding("values", "fault", f"{str(error)[0].upper()}{str(error)[1:]}.{hint}")


def duration(seconds: float) -> str:
    unit, name = next(pair for pair in ((3600, "h"), (60, "min"), (1, "s")) if seconds > 2 * pair[0] or pair[0] == 1)
    return f"{float(f'{seconds / unit:.1g}'):g} {name}"
