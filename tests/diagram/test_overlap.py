"""Whether one run lies along another, on outlines with a known answer."""

import numpy as np
import pytest

from stochcont_lab._diagram.overlap import OPEN, Outline, overlap


def along_zero(p, unstable):
    y = np.column_stack([p, np.zeros(len(p))])
    return Outline(np.arange(len(p)), y, 0 * y, np.ones_like(y), np.array(unstable), np.zeros(2))


@pytest.mark.parametrize(("ends", "sure"), [([1, 1], True), ([OPEN, 1], True), ([0, 1], False), ([OPEN, OPEN], False)])
def test_three_points_on_another_branch_are_surely_the_same_only_if_its_stability_does_not_contradict_them(ends, sure):
    met = overlap(1, {0: along_zero([-0.1, 0.1], ends), 1: along_zero([0, -0.03, -0.06], [1, 1, 1])})
    assert (met.other, met.count, met.sure) == (0, 3, sure)


def test_points_of_another_stability_are_another_branch():
    assert overlap(1, {0: along_zero([-0.1, 0.1], [0, 0]), 1: along_zero([0, -0.03, -0.06], [1, 1, 1])}) is None
