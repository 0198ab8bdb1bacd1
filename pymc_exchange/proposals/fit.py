"""Learning the posterior's location, scale and correlation from a chain."""

import math

import numpy as np
from scipy.special import gammaln

from pymc_exchange.proposals.base import Move

#: The first refit waits for this many moves a dimension, and each later one for 40% more. A refit
#: leaves out the first 40% of the chain, which was made with worse proposals.
_FIRST_REFIT, _GROWTH, _DISCARD = 60, 1.4, 0.4
#: The degrees of freedom to choose between, once there are this many effective draws per sqrt(d).
#: The proposal takes a third of the best, since tails that are too heavy cost little.
_DEGREES, _ENOUGH_FOR_TAILS, _CAUTION = (4.0, 8.0, 16.0, 32.0), 25, 3
#: A variance that is this many times the fit's is believed, however short the chain.
_SURPRISE = 4.0


class Fit:
    """A Student-t for ``z[where]``, with covariance ``basis @ basis.T``.

    `weight` is how many independent draws the first guess is worth.
    """

    def __init__(
        self, where: np.ndarray, mean: np.ndarray, basis: np.ndarray, weight: float, has_mean: bool
    ) -> None:
        self.where, self.dimension, self.weight = where, len(where), weight
        self.mean, self.has_mean, self.degrees = mean, has_mean, _DEGREES[1]
        self.basis, self.inverse = np.ascontiguousarray(basis), np.linalg.inv(basis)
        self.history: list[np.ndarray] = []
        self.next_refit = _FIRST_REFIT * max(self.dimension, 2)

    @property
    def variances(self) -> np.ndarray:
        return (self.basis**2).sum(axis=1)

    def expected_jump(self, move: Move) -> float:
        """Return a move's acceptance times its squared length, in standard deviations."""
        if not move.acceptance:
            return 0.0
        jump = self.inverse @ (move.proposed - move.old)[self.where]
        return move.acceptance * float(jump @ jump)

    def log_gaussian(self, z: np.ndarray) -> float:
        u = self.inverse @ (z[self.where] - self.mean)
        return -0.5 * float(u @ u)

    def learn(self, z: np.ndarray) -> float:
        """Add a point, and refit if that is due. Return the largest change in a log scale."""
        self.history.append(z)
        if len(self.history) < self.next_refit:
            return 0.0
        self.next_refit = int(_GROWTH * len(self.history))
        return self._refit()

    def freeze(self) -> None:
        if len(self.history) > 2 * self.next_refit / (1 + _GROWTH):  # over halfway to the next
            self._refit()
        self.history = []

    def _refit(self) -> float:
        """Move toward the chain's moments, as far as its length justifies.

        All arithmetic is in the current fit's coordinates, where the covariance is close to the
        identity however the parameters are scaled.
        """
        history = np.array(self.history[int(_DISCARD * len(self.history)) :])[:, self.where]
        u, d = (history - self.mean) @ self.inverse.T, self.dimension
        shift = u.mean(axis=0)
        u -= shift
        variances, directions = np.linalg.eigh(u.T @ u / len(u))
        if not variances[-1] > 1e-20:
            return 0.0
        variances = np.maximum(variances, 1e-6 * variances[-1])
        effective = float((np.diff(u, axis=0) ** 2).sum() / (4 * variances.sum()))
        trust = effective / (effective + self.weight)
        # A short chain may fail to see a direction's whole spread, but it cannot invent much.
        least = np.where(variances > _SURPRISE, variances / _SURPRISE, 0)
        variances = np.maximum(variances**trust, least)
        noise = variances.sum() / effective
        self.mean = self.mean + self.basis @ shift * max(0.0, 1 - noise / (shift @ shift + 1e-300))
        self.basis, self.has_mean = self.basis @ directions * np.sqrt(variances), True
        self.inverse = np.linalg.inv(self.basis)
        if effective > _ENOUGH_FOR_TAILS * math.sqrt(d):
            radii = (((history - self.mean) @ self.inverse.T) ** 2).sum(axis=1)
            best = max(_DEGREES, key=lambda degrees: _log_likelihood(radii, d, degrees))
            self.degrees = max(best / _CAUTION, _DEGREES[0])
        return 0.5 * float(np.abs(np.log(variances)).max())


def _log_likelihood(radii: np.ndarray, d: int, degrees: float) -> float:
    constant = gammaln((degrees + d) / 2) - gammaln(degrees / 2) - d / 2 * math.log(degrees - 2)
    return constant - (degrees + d) / 2 * np.log1p(radii / (degrees - 2)).mean()
