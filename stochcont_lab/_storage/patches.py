"""The changes between two JSON values, so that an addition to a file need not repeat a long description."""

from __future__ import annotations

from typing import Any


def changes(old: Any, new: Any) -> dict[str, Any]:
    """Return what turns ``old`` into ``new``: the changes of an object's keys, a splice of a list, or the value."""
    if isinstance(old, dict) and isinstance(new, dict):
        keys = {key: changes(old.get(key), value) for key, value in new.items() if key not in old or old[key] != value}
        return {"keys": keys, "drop": [key for key in old if key not in new]}
    if isinstance(old, list) and isinstance(new, list):
        first = _in_common(old, new)
        last = _in_common(old[first:][::-1], new[first:][::-1])
        return {"from": first, "to": len(old) - last, "items": new[first : len(new) - last]}
    return {"value": new}


def changed(old: Any, change: dict[str, Any]) -> Any:
    """Undo `changes`."""
    if "keys" in change:
        new = old | {key: changed(old.get(key), inner) for key, inner in change["keys"].items()}
        return {key: value for key, value in new.items() if key not in change["drop"]}
    if "items" in change:
        return [*old[: change["from"]], *change["items"], *old[change["to"] :]]
    return change["value"]


def _in_common(a: list[Any], b: list[Any]) -> int:
    return next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
