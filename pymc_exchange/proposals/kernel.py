"""The arithmetic of the default proposal, which NumPy does slowly on short vectors."""

import math

import numpy as np

from pymc_exchange.compiled.jit import kernel

#: The proposal is wider than the fit by this over sqrt(d). One too narrow sticks in the tails.
_MARGIN = 0.4


@kernel
def student_step(
    z: np.ndarray,
    where: np.ndarray,
    mean: np.ndarray,
    basis: np.ndarray,
    inverse: np.ndarray,
    degrees: float,
    size: float,
    chi_square: float,
    noise: np.ndarray,
) -> float:
    """Overwrite ``z[where]`` with the proposal, and return its log q ratio."""
    d = len(where)
    spread = (1 + _MARGIN / math.sqrt(d)) * (degrees - 2)
    u = np.zeros(d)
    radius = new_radius = 0.0
    for i in range(d):
        for j in range(d):
            u[i] += inverse[i, j] * (z[where[j]] - mean[j])
        radius += u[i] * u[i]
    sd = math.sqrt((spread + (size < 1) * radius) / chi_square)
    for i in range(d):
        u[i] = math.sqrt(1 - size * size) * u[i] + size * sd * noise[i]
        new_radius += u[i] * u[i]
    for i in range(d):
        value = mean[i]
        for j in range(d):
            value += basis[i, j] * u[j]
        z[where[i]] = value
    return (degrees + d) / 2 * math.log((spread + new_radius) / (spread + radius))
