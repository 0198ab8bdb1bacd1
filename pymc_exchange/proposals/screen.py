"""Withdrawing hopeless proposals before their exact draw, which might be slow or fail."""

from typing import NamedTuple

import numpy as np

from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Metric, Proposed

#: A log q ratio beyond this marks a move to or from a tail.
_BOLD = 5.0
#: A change in log density that is rare within the posterior of one parameter.
_FAR = 10.0


class Screen(NamedTuple):
    """Withdraws a move over which a rough log posterior changes very much.

    A move and its reverse are treated alike, so the acceptance ratio needs no correction.
    """

    #: The log pseudo-posterior's change over one standard deviation, if that is above 1.
    steepness: float = np.inf
    #: Whether to look at every move, and by the metric too. That only costs, until a draw fails.
    tests_every_move: bool = False

    def __call__(
        self, posterior: Posterior, metric: Metric, old: State, proposed: Proposed
    ) -> Proposed:
        new = proposed.state
        if new is None or not (self.tests_every_move or abs(proposed.log_q_ratio) > _BOLD):
            return proposed
        change = pseudo_change(*map(posterior.log_pseudo_posterior, (old, new))) / self.steepness
        if self.tests_every_move:
            u, v = (metric.inverse @ (state.z[metric.where] - metric.mean) for state in (old, new))
            change = max(change, abs(u @ u - v @ v) / 2)
        is_far = change > _FAR * len(metric.where) ** 0.5
        return Proposed(proposed.z, None, -np.inf) if is_far else proposed


def pseudo_change(before: float | None, after: float | None) -> float:
    """Return the size of a change in the log pseudo-posterior, or 0 if there is none."""
    return 0.0 if before is None or after is None else abs(after - before)
