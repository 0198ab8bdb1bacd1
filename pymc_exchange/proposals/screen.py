"""Withdrawing hopeless proposals before their exact draw, which might be slow or fail."""

from typing import NamedTuple

import numpy as np

from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Proposed, Shape

#: A log q ratio beyond this marks a move to or from a tail.
_BOLD = 5.0


class Screen(NamedTuple):
    """Withdraws a move over which a rough log posterior changes by more than `limit`.

    A move and its reverse are treated alike, so the acceptance ratio needs no correction.
    """

    limit: float = np.inf
    #: Whether to look at every move. That costs more than it saves, until a draw has failed.
    is_wary: bool = False

    def __call__(
        self, posterior: Posterior, shape: Shape, old: State, proposed: Proposed
    ) -> Proposed:
        if proposed.state is None or not (self.is_wary or abs(proposed.log_q_ratio) > _BOLD):
            return proposed
        if rough_change(posterior, shape, old, proposed.state, self.is_wary) > self.limit:
            return Proposed(proposed.z, None, -np.inf)
        return proposed


def rough_change(posterior: Posterior, shape: Shape, a: State, b: State, is_wary: bool) -> float:
    """Go by the pseudo-posterior; or if there is none and draws have failed, by a Gaussian."""
    first, second = posterior.log_pseudo_posterior(a), posterior.log_pseudo_posterior(b)
    if first is not None and second is not None:
        return abs(first - second)
    u, v = (shape.inverse @ (state.z[shape.where] - shape.mean) for state in (a, b))
    return is_wary * abs(u @ u - v @ v) / 2
