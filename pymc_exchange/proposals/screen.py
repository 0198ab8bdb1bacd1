"""Dropping hopeless proposals before their exact draw, which might be slow or fail."""

import math

import numpy as np
from numpy.random import Generator

from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals.base import Move
from pymc_exchange.proposals.fit import Fit

#: A fall in log density that is rare within the posterior of one parameter, and how it grows.
_FAR_DOWN, _GROWTH = 12.0, 0.3
#: A log q ratio beyond this marks a move to or from a tail. Screening every move would cost more
#: than it saves.
_BOLD = 3.5
#: A move is short unless its squared length is this many standard deviations beyond a draw's.
_SHORT = 6.0


class Screen:
    """Keeps a proposal with a probability that is below 1 only if a rough posterior falls far.

    That is the pseudo-posterior, for bold moves. Once a draw has failed it is tried on every move,
    and so is the Gaussian fit, which otherwise would only slow the return from a heavy tail.
    On a large field the pseudo-posterior can be steep right across the true one, and would stop
    all but tiny moves. Once tuning has seen that, the Gaussian fit takes its place. Nothing is
    dropped until the fit has a mean, which leaves time to see it.
    """

    def __init__(self) -> None:
        self.has_seen_failure = self.is_misled = self._rose_steeply = False

    def log_factor(
        self,
        rng: Generator,
        target: Target,
        fit: Fit,
        old: State,
        z: np.ndarray,
        log_q_ratio: float,
    ) -> float:
        """Return what the thinning adds to the log q ratio: -inf for a dropped proposal."""
        if abs(log_q_ratio) < _BOLD and not self.has_seen_failure:
            return 0.0
        far, changes = _FAR_DOWN * len(z) ** _GROWTH, []
        if not self.is_misled:
            if (new := target.evaluate(z)) is None:
                return -np.inf
            change = target.log_pseudo_posterior(new) - target.log_pseudo_posterior(old)
            if math.isfinite(change):
                changes.append(change)
                self._rose_steeply = change > far and _is_short(fit, z - old.z)
        if not fit.has_mean:
            return 0.0
        if self.has_seen_failure or self.is_misled:
            changes.append(fit.log_gaussian(z) - fit.log_gaussian(old.z))
        log_forward = sum(min(far + change, 0.0) for change in changes)
        log_backward = sum(min(far - change, 0.0) for change in changes)
        return log_backward - log_forward if rng.random() < math.exp(log_forward) else -np.inf

    def learn(self, move: Move) -> None:
        self.has_seen_failure |= move.has_failed
        self.is_misled |= self._rose_steeply


def _is_short(fit: Fit, step: np.ndarray) -> bool:
    u = fit.inverse @ step[fit.where]
    return float(u @ u) < fit.dimension + _SHORT * math.sqrt(2 * fit.dimension)
