"""What every proposal does."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import State, Target

#: A new z, and log q(z | z') - log q(z' | z). A ratio of -inf withdraws the proposal.
Proposed = tuple[np.ndarray, float]


class Move(NamedTuple):
    """The outcome of one move while tuning."""

    old: np.ndarray
    proposed: np.ndarray
    now: np.ndarray  #: one of the other two
    log_a: float
    has_failed: bool  #: whether an exact draw ran out of budget
    effort: Effort  #: whose costs are this move's alone

    @property
    def acceptance(self) -> float:
        return math.exp(min(self.log_a, 0.0))


class Proposal(ABC):
    """A distribution q(z' | z) for the flat vector of value variables."""

    @abstractmethod
    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        """Draw a proposal from the chain's state."""

    def learn(self, move: Move) -> None:
        """Take in what became of the latest proposal. This is never called after tuning."""
        return
