"""Recursion that is deeper than Python's stack, as a long formula needs."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

# A step yields the steps that it would call, and is sent their results.
Step = Generator[Any, Any, Any]


def result(step: Step) -> Any:
    """Run a step, and all that it calls, to the end."""
    stack: list[Step] = [step]
    value: Any = None
    while stack:
        try:
            stack.append(stack[-1].send(value))
            value = None
        except StopIteration as end:
            stack.pop()
            value = end.value
    return value
