"""The user's own proposal."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals.base import Proposal, Proposed


class Given(Proposal):
    def __init__(self, function: Callable[..., tuple[np.ndarray, float]]) -> None:
        self.function = function

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        z, log_q_ratio = self.function(rng, state.z.copy())
        return np.array(z, dtype=np.float64), float(log_q_ratio)
