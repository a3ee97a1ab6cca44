"""Plain implementations of the active Ising and Swift-Hohenberg dynamics, for speed comparisons."""

import math

import numba
import numpy as np
import scipy.fft


@numba.njit
def textbook_active_ising(width, height, particles, attempts, beta=2.0, bias=0.9, diffusion=1.0):
    """Make ``attempts`` random-sequential updates from a random polarised start, and return ⟨m⟩.

    One unit of time is ``particles * (4 * diffusion + exp(beta))`` attempts.
    """
    x = np.random.randint(0, width, particles)
    y = np.random.randint(0, height, particles)
    spin = np.ones(particles, np.int64)
    rho = np.zeros((height, width), np.int64)
    for i in range(particles):
        rho[y[i], x[i]] += 1
    m = rho.copy()
    dt = 1 / (4 * diffusion + math.exp(beta))
    for _ in range(attempts):
        i = np.random.randint(0, particles)
        s, column, row = spin[i], x[i], y[i]
        flip = math.exp(-s * beta * m[row, column] / rho[row, column])
        r = np.random.random() / dt
        if r < diffusion:
            y[i] = (row + 1) % height
        elif r < 2 * diffusion:
            y[i] = (row - 1) % height
        elif r < diffusion * (3 + s * bias):
            x[i] = (column + 1) % width
        elif r < 4 * diffusion:
            x[i] = (column - 1) % width
        elif r < 4 * diffusion + flip:
            spin[i] = -s
        else:
            continue
        rho[row, column] -= 1
        m[row, column] -= s
        rho[y[i], x[i]] += 1
        m[y[i], x[i]] += spin[i]
    return m.sum() / m.size


def plain_etd2rk(fields, eps, dt, steps, noise=0.0, rng=None, length=2 * math.pi):
    """Take ``steps`` of ETD2RK on a batch of fields of shape ``(n, grid)`` or ``(n, grid, grid)``.

    The built-in model's own step is ``_swift_hohenberg_kernel.longest_step(eps, noise, peak)``.
    """
    shape = fields.shape[1:]
    dim, grid = len(shape), shape[0]
    k2 = (2 * np.pi * scipy.fft.rfftfreq(grid, length / grid)) ** 2
    if dim == 2:
        k2 = k2 + (2 * np.pi * scipy.fft.fftfreq(grid, length / grid)[:, np.newaxis]) ** 2
    z = dt * (eps - (1 - k2) ** 2)
    z = np.where(np.abs(z) < 1e-7, 1e-7, z)
    decay, first, second = np.exp(z), dt * np.expm1(z) / z, dt * (np.expm1(z) - z) / z**2
    kick = np.sqrt(noise * (grid / length) ** dim * dt * np.expm1(2 * z) / (2 * z))

    def forward(u):
        return scipy.fft.rfftn(u, shape)

    u, spectrum = fields, forward(fields)
    for _ in range(steps):
        cubic = forward(u * u * u)
        guess = decay * spectrum - first * cubic
        if noise:
            guess += kick * forward(rng.standard_normal(u.shape))
        u = scipy.fft.irfftn(guess, shape)
        spectrum = guess - second * (forward(u * u * u) - cubic)
        u = scipy.fft.irfftn(spectrum, shape)
    return u
