"""What a curve carries from point to point."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import cast

from ..node import Memory, Node


@dataclass(frozen=True)
class CurveMemory(Memory):
    """The shape of the next measurement, and what this point showed. Lengths are scaled.

    Attributes
    ----------
    both_ways, leg
        Whether the curve is followed to both sides of its start, and on which this point lies: 0 or 1.
    failure, advice
        Why the other leg could not go on, if it could not.
    on_edge
        Whether the point lies on a bound of p.
    modes, frequency
        The directions of x that the critical modes span, one after the other; and their angular frequency.
    sides
        The half-widths of a measurement in q, in p and in the other directions of x.
    bend, bend_se
        At a fold, the vector in the plane of q and p by which the branch curves, and the error of its length.
    tangent_se
        The error of the point's tangent, in radians.
    width, shape
        Under feedback: how far the outermost replicas are held from the fold, and the coefficients of the square and
        the cube of that distance in p.
    gain, spread, weight
        Under feedback, as for a steered branch.
    escaped
        Whether the last measurement lost replicas.
    """

    both_ways: bool = False
    leg: int = 0
    failure: str = ""
    advice: str = ""
    on_edge: bool = False
    modes: tuple[float, ...] = ()
    frequency: float = 0.0
    sides: tuple[float, ...] = ()
    bend: tuple[float, ...] = ()
    bend_se: float = 0.0
    tangent_se: float = 0.0
    width: float = 0.0
    shape: tuple[float, ...] = ()
    gain: tuple[float, ...] = ()
    spread: tuple[float, ...] = ()
    weight: float = field(default=1.0, metadata={"column": "stiffness"})
    escaped: bool = False


def learnt(node: Node) -> CurveMemory:
    return cast(CurveMemory, node.memory)
