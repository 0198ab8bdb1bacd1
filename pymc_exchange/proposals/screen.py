"""Withdrawing hopeless proposals before their exact draw, which might be slow or fail."""

from typing import NamedTuple

import numpy as np

from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Proposed, Shape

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
    #: Whether to look at every move, and by the shape too. That only costs, until a draw fails.
    is_wary: bool = False

    def __call__(
        self, posterior: Posterior, shape: Shape, old: State, proposed: Proposed
    ) -> Proposed:
        new = proposed.state
        if new is None or not (self.is_wary or abs(proposed.log_q_ratio) > _BOLD):
            return proposed
        change = pseudo_change(posterior, old, new) / self.steepness
        if self.is_wary:
            u, v = (shape.inverse @ (state.z[shape.where] - shape.mean) for state in (old, new))
            change = max(change, abs(u @ u - v @ v) / 2)
        is_far = change > _FAR * len(shape.where) ** 0.5
        return Proposed(proposed.z, None, -np.inf) if is_far else proposed


def pseudo_change(posterior: Posterior, a: State, b: State) -> float:
    first, second = posterior.log_pseudo_posterior(a), posterior.log_pseudo_posterior(b)
    return 0.0 if first is None or second is None else abs(first - second)
