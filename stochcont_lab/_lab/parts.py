"""Small widgets that the dashboard is made of."""

from __future__ import annotations

import html
import math
from collections.abc import Callable
from typing import Any

import anywidget
import ipywidgets as widgets
import traitlets

from ..plots._style import asset

# Wraps what a control does, so that it runs under the dashboard's lock, shows its errors, and ends in a redraw.
Guard = Callable[[Callable[[], Any]], None]


class Shell(anywidget.AnyWidget):
    """Brings the dashboard's style sheet, and reports which knob the user has a hand on.

    It sends ``{"knob": name, "text": text}`` at Enter in a knob's box, which by itself reports only a changed text.
    """

    _esm = asset("lab.js", "stochcont_lab._lab")
    _css = asset("lab.css", "stochcont_lab._lab")
    held = traitlets.Unicode().tag(sync=True)


def styled(widget: Any, *classes: str) -> Any:
    """Give ``widget`` the CSS classes ``scl-<name>``."""
    for name in classes:
        widget.add_class(f"scl-{name}")
    return widget


def row(*children: Any, kind: str = "line") -> Any:
    """Put ``children`` in a line that wraps. Strings become captions."""
    parts = [styled(widgets.HTML(html.escape(c)), "caption") if isinstance(c, str) else c for c in children]
    return styled(widgets.HBox(parts), "row", kind)


def button(label: str, tooltip: str, guard: Guard, action: Callable[[], Any], icon: str = "") -> Any:
    """Make a button that does ``action``."""
    made = widgets.Button(description=label, tooltip=tooltip, icon=icon)
    made.on_click(lambda _: guard(action))
    return made


def reveal(widget: Any, shown: object) -> None:
    """Show or hide ``widget``."""
    widget.layout.display = None if shown else "none"


def mark(widget: Any, name: str, wanted: object) -> None:
    """Give ``widget`` the CSS class ``scl-<name>``, or take it away."""
    (widget.add_class if wanted else widget.remove_class)(f"scl-{name}")


def number(name: str, text: str) -> float:
    """Read a typed number, or refuse it by name."""
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        raise ValueError(f"{name} must be a number, not {text!r}") from None
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


class Notice:
    """A line for the outcome of the last action, hidden while there is none."""

    def __init__(self) -> None:
        self.widget = styled(widgets.HTML(), "notice")
        self.say("")

    def say(self, outcome: object) -> None:
        """Show a sentence or an error. Anything else clears the line."""
        bad = isinstance(outcome, Exception)
        text = str(outcome) if bad or isinstance(outcome, str) else ""
        if bad and not isinstance(outcome, ValueError | TypeError | OSError):  # those speak for themselves
            text = f"{type(outcome).__name__}: {text}"
        kind = 'class="scl-bad" role="alert"' if bad else 'role="status"'
        self.widget.value = f"<div {kind}>{html.escape(text[:1000])}</div>" if text else ""
        reveal(self.widget, text)


class Bound:
    """A control that both shows a value and takes one, and tells the user's changes from its own.

    It goes by the value and not by a flag, because widgets may deliver a change on another thread.
    """

    def __init__(self, widget: Any, guard: Guard, action: Callable[[Any], Any]) -> None:
        self.widget, self._guard, self._action = widget, guard, action
        self._shown: Any = widget.value
        widget.observe(self._changed, "value")

    def show(self, value: Any, **limits: Any) -> None:
        """Show ``value``. ``limits`` are traits that constrain it, such as ``options``."""
        if any(getattr(self.widget, name) != limit for name, limit in limits.items()):
            self.widget.unobserve(self._changed, "value")  # new limits move the value
            with self.widget.hold_sync():
                for name, limit in limits.items():
                    setattr(self.widget, name, limit)
                self._shown = self.widget.value = value
            self.widget.observe(self._changed, "value")
        elif value != self._shown:
            self._shown = value
            self.widget.value = value

    def _changed(self, change: Any) -> None:
        if change.new != self._shown:
            self._guard(lambda: self._take(change.new))

    def _take(self, value: Any) -> Any:
        # The redraw that follows puts the old value back if the action refuses this one.
        self._shown = value
        return self._action(value)


def entry(name: str, tooltip: str, guard: Guard, action: Callable[[float], Any]) -> Bound:
    """Make a box for a typed number, which counts at Enter or on leaving the box."""
    box = styled(widgets.Text(tooltip=tooltip, continuous_update=False), "number")
    return Bound(box, guard, lambda text: action(number(name, text)))


class Knob:
    """A log-scale slider, a typed entry and an auto switch for one of τ, M and σ."""

    def __init__(
        self,
        name: str,
        symbol: str,
        guard: Guard,
        set_value: Callable[[float], Any],
        set_auto: Callable[[bool], Any],
    ) -> None:
        self.whole = False
        slider = widgets.FloatLogSlider(
            description=symbol,
            min=-300,
            max=300,
            step=0.01,
            continuous_update=False,
            readout_format=".3r",
        )
        self._slider = Bound(slider, guard, lambda value: set_value(self._rounded(value)))
        self._entry = entry(symbol, f"Type {symbol} and press Enter. That turns auto off.", guard, set_value)
        switch = widgets.ToggleButton(description="auto", tooltip=f"Let the method adapt {symbol}")
        self._auto = Bound(switch, guard, set_auto)
        self.widget = styled(widgets.HBox([slider, self._entry.widget, switch]), "knob", f"knob-{name}")

    def explain(self, meaning: str) -> None:
        """Say what it means under the active run's method."""
        slider = self._slider.widget
        slider.tooltip = f"{slider.description}: {meaning}. Dragging turns auto off."

    def show(self, value: float, auto: bool, span: tuple[float, float], held: bool) -> None:
        """Show the value in force, unless the user is dragging or typing. The slider covers at least ``span``."""
        self._auto.show(auto)
        self._auto.widget.icon = "check" if auto else ""
        if held or not value > 0:  # a schedule that a file did not hold has no value
            return
        low = math.floor(math.log10(min(value, span[0])))
        high = max(math.ceil(math.log10(max(2 * value, span[1]))), low + 1)
        # A slider refuses a minimum above its maximum, even for a moment.
        ends = {"min": low, "max": high} if low < self._slider.widget.max else {"max": high, "min": low}
        self._slider.show(value, **ends)
        self._entry.show(f"{value:.0f}" if self.whole else f"{value:.4g}")

    def _rounded(self, value: float) -> float:
        return max(1, round(value)) if self.whole else float(f"{value:.3g}")
