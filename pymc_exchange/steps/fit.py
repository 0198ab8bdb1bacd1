"""Learning the posterior's location, scale and correlation from a chain."""

import math

import numpy as np
from scipy.special import chdtri, gammaln

_DEGREES = (4.0, 8.0, 16.0, 32.0)


class Fit:
    """A Student-t with this mean, and with covariance ``basis @ basis.T``."""

    def __init__(self, mean: np.ndarray, basis: np.ndarray, weight: float) -> None:
        self.mean, self.basis, self.inverse = (
            mean,
            np.ascontiguousarray(basis),
            np.linalg.inv(basis),
        )
        self.degrees = 8.0
        #: The squared distance from the mean within which the posterior is known to lie.
        self.reach = float(chdtri(len(mean) or 1, 1e-6))
        #: How many independent draws the starting guess is worth.
        self.weight = weight

    def refit(self, history: np.ndarray) -> None:
        """Move toward the moments of a stretch of the chain, as far as its length justifies.

        All arithmetic is in the current fit's coordinates, where the covariance is close to the
        identity however the parameters are scaled.
        """
        n, d = history.shape
        u = (history - self.mean) @ self.inverse.T
        shift = u.mean(axis=0)
        u -= shift
        variances, directions = np.linalg.eigh(u.T @ u / n)
        if not variances[-1] > 1e-20:
            return
        variances = np.maximum(variances, 1e-6 * variances[-1])
        effective = float((np.diff(u, axis=0) ** 2).sum() / (4 * variances.sum()))
        trust = effective / (effective + self.weight)
        # A short chain may fail to see a direction's whole spread, but it cannot invent much.
        variances = np.maximum(variances**trust, np.where(variances > 4, variances / 4, 0))
        noise = variances.sum() / effective
        self.mean = self.mean + self.basis @ shift * max(0.0, 1 - noise / (shift @ shift + 1e-300))
        self.basis = self.basis @ directions * np.sqrt(variances)
        self.inverse = np.linalg.inv(self.basis)
        radii = (((history - self.mean) @ self.inverse.T) ** 2).sum(axis=1)
        self.reach = max(float(chdtri(d, 1e-6)), 2.5 * float(radii.max()))
        if effective > 25 * math.sqrt(d):
            best = max(_DEGREES, key=lambda degrees: _log_likelihood(radii, d, degrees))
            self.degrees = max(best / 3, _DEGREES[0])  # Tails that are too heavy cost little.


def _log_likelihood(radii: np.ndarray, d: int, degrees: float) -> float:
    constant = gammaln((degrees + d) / 2) - gammaln(degrees / 2) - d / 2 * math.log(degrees - 2)
    return constant - (degrees + d) / 2 * np.log1p(radii / (degrees - 2)).mean()


class AxisSearch:
    """A first fit for a chain that knows nothing: moves along one axis at a time.

    Each axis has a step that grows or shrinks by a constant factor at every move, so a scale of
    any order of magnitude is found in tens of moves. After each round the axes turn to the
    principal directions of the chain's path, which lets them line up with a narrow ridge.
    """

    _MOVES_PER_AXIS = 40
    _MOST_ROUNDS = 16

    def __init__(self, d: int) -> None:
        self.basis = np.eye(d)
        self.log_steps = np.zeros(d)
        self.path: list[np.ndarray] = []
        self.rounds = self.quiet_rounds = 0

    @property
    def is_done(self) -> bool:
        return self.quiet_rounds >= 2 or self.rounds >= self._MOST_ROUNDS

    def step(self, rng: np.random.Generator) -> np.ndarray:
        axis = len(self.path) % len(self.basis)
        return self.basis[:, axis] * (math.exp(self.log_steps[axis]) * rng.standard_normal())

    def learn(self, acceptance: float, z: np.ndarray) -> None:
        d = len(z)
        turn, axis = divmod(len(self.path), d)
        gain = 1.6 if turn < 0.7 * self._MOVES_PER_AXIS else 0.5
        self.log_steps[axis] += gain * (acceptance - 0.35)
        self.path.append(z)
        if len(self.path) < self._MOVES_PER_AXIS * d:
            return
        basis = self.basis * np.exp(self.log_steps)
        u = np.linalg.solve(basis, (self.path - np.mean(self.path, axis=0)).T)
        variances, directions = np.linalg.eigh(u @ u.T / len(self.path))
        is_quiet = np.abs(self.log_steps).max() < 1.3 + 0.2 * math.log(d) and variances[-1] < 4 * d
        self.quiet_rounds = self.quiet_rounds + 1 if is_quiet else 0
        self.basis, self.log_steps, self.path = basis @ directions, np.zeros(d), []
        self.rounds += 1

    def fit(self, z: np.ndarray) -> Fit:
        return Fit(z, self.basis * np.exp(self.log_steps) / 2.2, weight=1.0 + len(z) / 2)
