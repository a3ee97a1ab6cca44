"""The exact branch of a known drift, by pseudo-arclength continuation, and a judge of a run against it."""

import numpy as np
from harness import Outcome

STEP = 0.002  # along the exact branch, in the width of the bounds and the extent of x
WRONG_ERRORS, SPECIAL_ERRORS = 5, 4  # standard errors that are allowed beyond the stated distances


class DriftBranch:
    """The steady states of ``drift(x, p)`` through ``start``, or the fixed points of that map.

    Attributes
    ----------
    path
        Rows ``(p, x_0, ...)`` in units of ``scale``.
    specials
        Pairs of a kind and a value of p.
    """

    def __init__(self, drift, start, bounds, extent, direction=1, is_map=False, least_x=-np.inf):
        self.drift, self.is_map = drift, is_map
        self.scale = np.append(bounds[1] - bounds[0], np.broadcast_to(extent, np.size(start[1])))
        tangent = np.eye(len(self.scale))[0] * direction
        path = [self._corrected(np.append(*start) / self.scale, tangent)]
        while len(path) < 2 or (bounds[0] <= path[-1][0] * self.scale[0] <= bounds[1] and path[-1][1:].min() > least_x):
            tangent = np.linalg.solve(np.vstack([self._jacobian(path[-1]), tangent]), np.eye(len(tangent))[-1])
            tangent /= np.linalg.norm(tangent)
            path.append(self._corrected(path[-1] + STEP * tangent, tangent))
            if len(path) > 20 and np.linalg.norm(path[-1] - path[0]) < 0.7 * STEP:
                break
        self.path, rates = np.array(path), [self._rates(u) for u in path]
        self.leading = np.array([own.real.max() for own in rates])
        changes = np.flatnonzero(np.diff([np.sum(own.real > 0) for own in rates]))
        self.specials = [self._special(i, rates[i], rates[i + 1]) for i in changes if i]

    def _residual(self, u):
        p, x = u[0] * self.scale[0], u[1:] * self.scale[1:]
        return (np.array(self.drift(x, p)) - self.is_map * x) / self.scale[1:]

    def _jacobian(self, u):
        steps = 1e-7 * np.eye(len(u))
        return np.transpose([self._residual(u + step) - self._residual(u - step) for step in steps]) / 2e-7

    def _rates(self, u):
        rates = np.linalg.eigvals(self._jacobian(u)[:, 1:]).astype(complex)
        return np.log(rates + 1 + 1e-12) if self.is_map else rates

    def _corrected(self, u, normal):
        """Return the root across ``normal``, or the nearest root if that is zero. It is NaN if there is none."""
        for _ in range(50):
            step = np.linalg.lstsq(np.vstack([self._jacobian(u), normal]), np.append(-self._residual(u), 0))[0]
            u = u + step
            if np.abs(step).max() < 1e-9:
                return u
        return u * np.nan

    def _special(self, i, before, after):
        first = before[np.argmin(np.abs(before.real))]
        second = after[np.argmin(np.abs(after - first))]
        p = np.interp(first.real / (first.real - second.real), [0, 1], self.path[i : i + 2, 0]) * self.scale[0]
        steps = np.diff(self.path[max(i - 2, 0) : i + 4, 0])
        if abs(first.imag) > 1e-6:
            return "period doubling" if self.is_map and np.isclose(abs(first.imag), np.pi) else "hopf", p
        return "fold" if steps.min() < 0 < steps.max() else "branch", p

    def _fault(self, point, distance, other_branches):
        """Return what is wrong with an ok point, if anything."""
        u = np.append(point.p, point.x) / self.scale
        allowed = distance + WRONG_ERRORS * np.linalg.norm(np.append(point.p_se, point.x_se) / self.scale)
        gaps, root = np.linalg.norm(self.path - u, axis=1), self._corrected(u, 0 * u)
        if gaps.min() > allowed + STEP / 2:
            if not np.linalg.norm(root - u) < allowed:
                return "wrong ok points"
            if not other_branches:
                return "ok points on another branch"
        if not np.isfinite(root).all():
            return None
        rates = np.append(self.leading[gaps < min(gaps.min() + 0.01, 0.03)], self._rates(root).real.max())
        wrong = {"stable": (rates > 0).all(), "unstable": (rates < 0).all()}.get(point.stability)
        return "wrong labels" if wrong else None

    def judge(self, branch, stop="bound", distance=0.01, other_branches=False, specials=None):
        """Return the outcome of a run, in which each kind of fault is one miss. Errors are shares of the bounds."""
        good = [point for point in branch if point.status == "ok"]
        faults = sorted({self._fault(point, distance, other_branches) for point in good} - {None})
        left, errors, z = list(self.specials if specials is None else specials), [], []
        for found in branch.specials:
            reach = distance * self.scale[0] + SPECIAL_ERRORS * np.nan_to_num(found.p_se)
            if near := [(kind, p) for kind, p in left if kind == found.kind and abs(p - found.p) < reach]:
                left.remove(true := min(near, key=lambda true: abs(true[1] - found.p)))
                errors.append((found.p - true[1]) / self.scale[0])
                z.append((found.p - true[1]) / found.p_se)
            else:
                faults.append(f"false {found.kind} at {found.p:.5g} ± {found.p_se:.2g}")
        faults += [f"missed {kind} at {p:.5g}" for kind, p in left]
        if stop and branch.stop_reason != stop:
            faults.append(f"stopped as {getattr(branch.stop_reason, 'name', None)} at {[q.p for q in branch][-1:]}")
        elif stop == "bound" and not other_branches:
            end = np.append(branch[-1].p, branch[-1].x) / self.scale
            faults += ["ended elsewhere"] * bool(np.linalg.norm(end - self.path[-1]) > 0.05)
        faults += ["most points are flagged"] * (2 * len(good) < len(branch))
        return Outcome(f"{'; '.join(faults) or 'no fault'}; {len(good)} of {len(branch)} ok", len(faults), z, errors)
