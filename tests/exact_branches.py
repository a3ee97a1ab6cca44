"""A judge of a run against a branch that is known exactly, and along which x rises."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

WRONG_ERRORS, WRONG_DISTANCE = 5.0, 0.002  # A wrong point exceeds both: standard errors, and a share of the extent.
LABEL_ERRORS = 2.0  # A label may hold anywhere within this many standard errors of x.
FOLD_ERRORS, FOLD_P, FOLD_X = 4.0, 0.01, 0.15  # A listed fold is a true one within these errors and shares of extent.


def turns(values):
    """Return the indices of the local extrema."""
    return np.flatnonzero(np.diff(np.sign(np.diff(values)))) + 1


@dataclass(frozen=True)
class Verdict:
    """How a branch compares with the exact one. A z is a deviation in standard errors."""

    points: int
    undetermined: int
    wrong_points: list[int]
    wrong_labels: list[int]
    false_specials: list[str]
    missed_folds: list[float]
    point_z: list[float]
    fold_z: list[float]
    fold_errors: list[float]
    reached_end: bool

    @property
    def misleading(self):
        return bool(self.wrong_points or self.wrong_labels or self.false_specials)

    @property
    def faults(self):
        """Return a phrase for each thing that is wrong."""
        found = {
            f"wrong ok points {self.wrong_points}": self.wrong_points,
            f"wrong labels at points {self.wrong_labels}": self.wrong_labels,
            f"false {', '.join(self.false_specials)}": self.false_specials,
            f"missed folds at {', '.join(f'{p:.6g}' for p in self.missed_folds)}": self.missed_folds,
            "did not reach the far bound": not self.reached_end,
        }
        return [phrase for phrase, present in found.items() if present]

    def __str__(self):
        return f"{'; '.join(self.faults) or 'no fault'}; {self.points} points, {self.undetermined} undetermined"


@dataclass(frozen=True)
class ExactBranch:
    """A finely tabulated branch in the user's units, in the order of rising x, and its extent within the bounds."""

    p: np.ndarray
    x: np.ndarray
    growth_rate: np.ndarray
    extent: tuple[float, float]

    @classmethod
    def from_curve(cls, p, x, bounds):
        """Make a branch that is stable at its least x, and changes its stability at each fold. Rates are ±1."""
        rates = np.where(np.searchsorted(turns(p), np.arange(len(p))) % 2, 1.0, -1.0)
        return cls(p, x, rates, (bounds[1] - bounds[0], float(np.ptp(x[(bounds[0] <= p) & (p <= bounds[1])]))))

    @property
    def folds(self):
        """Return the folds as pairs (p, x)."""
        return [(float(self.p[i]), float(self.x[i])) for i in turns(self.p)]

    def z(self, point):
        """Return the distance in p from the branch, over p_se + |dp/dx| x_se."""
        error = point.p_se + abs(np.interp(point.x, self.x, np.gradient(self.p, self.x))) * point.x_se
        return float((point.p - np.interp(point.x, self.x, self.p)) / error) if error > 0 else np.inf

    def nearest(self, point):
        """Return the index of the nearest place on the branch, and the distance to it as a share of the extent."""
        distances = np.hypot((self.p - point.p) / self.extent[0], (self.x - point.x) / self.extent[1])
        return int(np.argmin(distances)), float(distances.min())

    def is_off(self, point):
        return abs(self.z(point)) > WRONG_ERRORS and self.nearest(point)[1] > WRONG_DISTANCE

    def contradicts_label(self, point):
        near = np.abs(self.x - self.x[self.nearest(point)[0]]) <= LABEL_ERRORS * np.nan_to_num(point.x_se)
        unstable = self.growth_rate[near] > 0
        return {"stable": unstable.all(), "unstable": not unstable.any()}.get(point.stability, False)

    def match(self, specials):
        """Return the listed folds with their true p, the false special points, and the p of the folds left over."""
        left, matched, false = self.folds, [], []
        for found in specials:
            reach = FOLD_P * self.extent[0] + FOLD_ERRORS * found.p_se, FOLD_X * self.extent[1]
            near = [(p, x) for p, x in left if abs(found.p - p) < reach[0] and abs(found.x - x) < reach[1]]
            if found.kind == "fold" and near:
                left.remove(true := min(near, key=lambda fold: abs(found.x - fold[1])))
                matched.append((found, true[0]))
            else:
                false.append(found)
        return matched, false, [p for p, _ in left]

    def judge(self, branch, end=None):
        """Judge the label of every point, and the place of those ok. The run should stop at p = ``end``, if given."""
        good = [point for point in branch if point.status == "ok"]
        matched, false, missed = self.match(branch.specials)
        at_bound = len(branch) > 0 and branch.stop_reason == "bound"
        return Verdict(
            points=len(branch),
            undetermined=sum(point.stability == "undetermined" for point in branch),
            wrong_points=[point.index for point in good if self.is_off(point)],
            wrong_labels=[point.index for point in branch if self.contradicts_label(point)],
            false_specials=[f"{found.kind} at {found.p:.6g} ± {found.p_se:.2g}" for found in false],
            missed_folds=missed,
            point_z=[self.z(point) for point in good],
            fold_z=[float((found.p - p) / found.p_se) if found.p_se > 0 else np.inf for found, p in matched],
            fold_errors=[float(abs(found.p - p) / self.extent[0]) for found, p in matched],
            reached_end=end is None or bool(at_bound and abs(branch[-1].p - end) < self.extent[0] / 2),
        )

    def table(self, branch):
        """Return the points of a branch beside the truth, to see where a run went wrong."""
        names = "p", "p_se", "x", "x_se", "tau", "status", "stability"
        rows = []
        for point in branch:
            place, distance = self.nearest(point)
            truth = {"z": self.z(point), "distance": distance, "exact rate": self.growth_rate[place]}
            rows.append({name: getattr(point, name) for name in names} | truth)
        return pd.DataFrame(rows)
