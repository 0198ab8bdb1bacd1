"""Symmetric moves of one discrete entry."""

from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_exchange.posterior.compiled import State, Target
from pymc_exchange.proposals.base import Proposal, Proposed

#: Staying put now and then keeps a chain that accepts every flip from being periodic.
_STAY = 0.2
#: A Multinomial keeps its total, so most moves of a vector take from one entry to give to another.
#: The rest serve vectors whose total is free.
_TRANSFER = 0.8


class Discrete(Proposal):
    """Picks an entry, and gives it another of its states, or else a nearby integer."""

    def __init__(self, entries: dict[int, Any], partners: dict[int, np.ndarray]) -> None:
        self.entries, self.partners = list(entries.items()), partners

    def propose(self, rng: Generator, target: Target, state: State) -> Proposed:
        z, (index, states) = state.z.copy(), self.entries[rng.integers(len(self.entries))]
        if states is not None:
            may_stay = len(states) == 1 or rng.random() < _STAY
            others = states if may_stay else states[states != z[index]]
            z[index] = others[rng.integers(len(others))]
            return z, 0.0
        # Half of the distances have a heavy tail, which suits counts of any size.
        distance = int(1 / (1 - rng.random())) if rng.random() < 0.5 else rng.geometric(0.5)
        change = distance if rng.random() < 0.5 else -distance
        z[index] += change
        if index in self.partners and rng.random() < _TRANSFER:
            row = self.partners[index]
            z[rng.choice(row[row != index])] -= change
        return z, 0.0
