"""The mode and curvature of a smooth function whose scales are unknown."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

_LogDensity = Callable[[np.ndarray], float]

#: Each pass can mend a scale by a factor of 100, and a well-behaved problem needs two or three.
_PASSES, _LEAST_CURVATURE = 12, 1e-4
#: The passes end once the coordinates are right to this factor in curvature, at this slope.
_SETTLED, _FLAT = 30.0, 0.1
#: The step of finite differences, in standard deviations.
_STEP = 0.02


def approximate(log_density: _LogDensity, z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the mode, and a matrix whose columns are orthogonal steps of one standard deviation.

    Each pass works in the coordinates that the last one found, so finite differences stay accurate
    however the problem is scaled or correlated. Returns None if the passes do not settle.
    """
    basis = np.eye(len(z))
    for _ in range(_PASSES):
        basis = basis * [_scale_along(log_density, z, direction) for direction in basis.T]
        z = _climb(log_density, z, basis)
        gradient, hessian = _derivatives(log_density, z, basis)
        if not np.isfinite(hessian).all():
            return None
        curvature, directions = np.linalg.eigh(-hessian)
        basis = basis @ directions / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))
        if curvature[0] > 1 / _SETTLED and curvature[-1] < _SETTLED and abs(gradient).max() < _FLAT:
            return z, basis
    return None


def _scale_along(log_density: _LogDensity, z: np.ndarray, direction: np.ndarray) -> float:
    """Find a step along which the second difference is about 1."""
    centre, low, high, scale = log_density(z), 0.0, np.inf, 1.0
    for _ in range(40):
        drop = 2 * centre - log_density(z + scale * direction) - log_density(z - scale * direction)
        if 0.3 < abs(drop) < 3:
            break
        low, high = (scale, high) if abs(drop) <= 0.3 else (low, scale)
        scale = 4 * low if high == np.inf else high / 4 if low == 0 else np.sqrt(low * high)
    return scale


def _climb(log_density: _LogDensity, z: np.ndarray, basis: np.ndarray) -> np.ndarray:
    def loss(u: np.ndarray) -> float:
        return min(-log_density(z + basis @ u), 1e100)

    options = {"maxiter": 60, "gtol": 0.01, "eps": 1e-4}
    fit = scipy.optimize.minimize(loss, np.zeros(len(z)), method="BFGS", options=options)
    return z + basis @ fit.x


def _derivatives(
    log_density: _LogDensity, z: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    steps = _STEP * basis.T
    centre = log_density(z)
    up = np.array([log_density(z + step) for step in steps])
    down = np.array([log_density(z - step) for step in steps])
    hessian = np.diag(up + down - 2 * centre)
    for i, j in zip(*np.tril_indices(len(z), -1), strict=True):
        both = log_density(z + steps[i] + steps[j]) + log_density(z - steps[i] - steps[j])
        hessian[i, j] = hessian[j, i] = (both - 2 * centre - hessian[i, i] - hessian[j, j]) / 2
    return (up - down) / (2 * _STEP), hessian / _STEP**2
