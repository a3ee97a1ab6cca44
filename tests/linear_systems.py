"""Linear systems under proportional feedback, simulated exactly, whose multipliers and branch are known."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

TAU = 0.4


@dataclass(frozen=True)
class Linear:
    """dz = (A z + b p) dt + noise dW, read as z[0] + direct · p with noise. Its branch passes through zero."""

    A: list
    b: list
    noise: list
    gain: float
    reading: float = 0.0
    direct: float = 0.0

    @property
    def multiplier(self):
        return float(np.exp(TAU * np.linalg.eigvals(self.A).real.max()))

    @property
    def slope(self):
        """dx/dp along the branch."""
        return self.direct - np.linalg.solve(self.A, self.b)[0]

    def series(self, seed, intervals=100, replicas=4, dither=0.02):
        rng, n = np.random.default_rng(seed), len(self.b)
        step = expm(TAU * np.block([[np.array(self.A), np.array(self.b)[:, None]], [np.zeros((1, n + 1))]]))[:n]
        z, x, rows = np.zeros((replicas, n)), np.zeros(replicas), []
        for _ in range(intervals + 20):
            p = -self.gain * x + dither * rng.standard_normal(replicas)
            z = np.column_stack([z, p]) @ step.T + np.sqrt(TAU) * np.array(self.noise) * rng.standard_normal(z.shape)
            x = z[:, 0] + self.direct * p + self.reading * rng.standard_normal(replicas)
            rows.append(np.column_stack([p, x]))
        return np.array(rows[20:])


CASES = {
    "plain": Linear([[-0.5]], [1], [0.01], 1),
    "unstable": Linear([[0.5]], [1], [0.01], 1.5),
    "noisy reading": Linear([[0.5]], [1], [0.005], 1.5, reading=0.015),
    "direct": Linear([[0.4]], [1], [0.005], 1.2, reading=0.01, direct=0.4),
    "hidden": Linear([[-0.6, 1], [0.7, -0.7]], [1, 0], [0.01, 0], 1.5),
    "lag": Linear([[0.3, 1], [0, -2]], [0, 2], [0.005, 0], 0.8, reading=0.003),
    "coloured noise": Linear([[0.4, 1], [0, -1]], [1, 0], [0, 0.01], 1.5),
    "oscillation": Linear([[0.2, -1], [1, 0]], [1, 0], [0.005, 0.005], 0.8, reading=0.005),
}
