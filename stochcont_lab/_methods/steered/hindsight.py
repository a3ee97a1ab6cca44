"""Labels that follow from the shape of the branch, since stability changes only at special points."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..._estimation.geometry import unit
from ..._estimation.significance import SIGNIFICANT
from ..node import Node
from .measured import spans_of
from .memory import SteeredMemory

_ALONG_P = 0.9  # of a step must go into p, for it to be far from any fold


def labelled(node: Node, stability: str) -> Node:
    """Return ``node`` with the label ``stability``: itself, if it has that already."""
    if stability == node.point.stability:
        return node
    count = node.spectrum.summary(stability)["n_unstable"] * (stability == "unstable")
    return replace(node, point=replace(node.point, stability=stability, n_unstable=count))


def stretches(nodes: Sequence[Node]) -> list[tuple[range, str | None]]:
    """Cut the branch at its special points, and return the points that surely lie on each stretch, with its label.

    A stretch is unstable if a fold leads to it from a stable one, since a multiplier passes 1 there. Any other has the
    label that most of its own points have.
    """
    kinds = [special.kind for node in nodes for special in node.specials]
    ends = [*sorted(zip(spans_of(nodes), kinds, strict=True)), ((len(nodes), len(nodes)), "")]
    found, first, expected = [], 0, None
    for (low, high), kind in ends:
        members = range(first, math.ceil(low))
        votes = Counter(_own_label(nodes[i]) for i in members if nodes[i].point.status != "contradicted")
        lead = votes["stable"] - votes["unstable"]
        label = expected or (("stable" if lead > 0 else "unstable") if lead else None)
        found.append((members, label))
        first, expected = max(first, math.floor(high) + 1), "unstable" if (kind, label) == ("fold", "stable") else None
    return found


def with_hindsight(nodes: Sequence[Node]) -> tuple[Node, ...]:
    """Make the labels agree with the special points, and settle those that the points' own multipliers leave open."""
    cuts, labels = stretches(nodes), [_own_label(node) for node in nodes]
    p, p_se = (np.array([getattr(node.point, name) for node in nodes]) for name in ("p", "p_se"))
    apart = np.abs(p[:, np.newaxis] - p) > SIGNIFICANT * np.hypot(p_se[:, np.newaxis], p_se)

    # Beside a special point, the fit mixes what lies on both sides, and its multiplier may be on the wrong one.
    sure = {i: label for members, label in cuts for i in members}
    for i in range(min(cuts[-1][0].start + 1, len(nodes)) if len(cuts) > 1 else 0):
        labels[i] = labels[i] if labels[i] == sure.get(i) else "undetermined"

    for k, (members, label) in enumerate(cuts):
        closed = members is not cuts[-1][0]
        follows_fold = k > 0 and cuts[k - 1][1] == "stable"
        for i in members:
            beside = (i == members.start > 0) or (closed and i == members.stop - 1)
            if beside and (nodes[i].spectrum.modulus[0] > 1) != (label == "unstable"):
                continue
            later = range(i + 1, members.stop)
            enclosed = closed or any(_own_label(nodes[j]) == label for j in later)
            if label == "stable" and labels[i] == "undetermined" and enclosed and 0 < i < len(nodes) - 1:
                # Where p hardly changes, a stable stretch could hide a pair of folds, or be neutral.
                labels[i] = label if apart[i - 1, i] and apart[i, i + 1] else labels[i]
            elif (
                label == "stable"
                and labels[i] == "undetermined"
                and i > 0
                and _is_far_from_a_fold(nodes[i - 1], nodes[i])
            ):
                labels[i] = label
            elif label == "unstable":
                # Until the next fold has shown itself, the stretch surely lasts for as long as p goes on falling back.
                back = np.abs(p - p[max(members.start - 1, 0)])
                falling = follows_fold and i < members.start + np.argmax(back[members])
                labels[i] = label if enclosed or falling else labels[i]
    return tuple(labelled(node, label) for node, label in zip(nodes, labels, strict=True))


def _is_far_from_a_fold(before: Node, node: Node) -> bool:
    """Whether the branch still runs along p, and the point's leading multiplier is real and probably below 1."""
    spectrum, chord = node.spectrum, unit((node.y - before.y) / node.scale)
    return bool(abs(chord[0]) > _ALONG_P and not spectrum.angle[0] and spectrum.modulus[0] + spectrum.se[0] <= 1)


def _own_label(node: Node) -> str:
    """Return the label that the point's own multipliers give it, or else its own release."""
    by_release = {-1: "stable", 0: "undetermined", 1: "unstable"}[cast(SteeredMemory, node.memory).released]
    return by_release if node.spectrum.label == "undetermined" else node.spectrum.label
