"""The arithmetic of the default proposal, which NumPy does slowly on short vectors."""

import math

import numpy as np

from pymc_exchange.kernels.jit import kernel


@kernel
def student_step(
    z: np.ndarray,
    mean: np.ndarray,
    basis: np.ndarray,
    inverse: np.ndarray,
    degrees: float,
    reach: float,
    size: float,
    chi_square: float,
    noise: np.ndarray,
) -> float:
    """Overwrite standard normal `noise` with the proposal, and return its log q ratio.

    NaN asks for another try. That truncates an independent proposal to the reach, and its
    normaliser cancels. A dependent one is rejected instead.
    """
    # The proposal is wider than the fit, since one that is too narrow sticks in the tails.
    d, spread = len(z), (1 + 0.4 / math.sqrt(len(z))) * (degrees - 2)
    u = np.zeros(d)
    radius = new_radius = 0.0
    for i in range(d):
        for j in range(d):
            u[i] += inverse[i, j] * (z[j] - mean[j])
        radius += u[i] * u[i]
    sd = math.sqrt((spread + (size < 1) * radius) / chi_square)
    for i in range(d):
        u[i] = math.sqrt(1 - size * size) * u[i] + size * sd * noise[i]
        new_radius += u[i] * u[i]
    if size == 1 and new_radius > reach:
        return math.nan
    if max(radius, new_radius) > reach:
        for i in range(d):
            noise[i] = z[i]
        return -math.inf
    for i in range(d):
        noise[i] = mean[i]
        for j in range(d):
            noise[i] += basis[i, j] * u[j]
    return (degrees + d) / 2 * math.log((spread + new_radius) / (spread + radius))
