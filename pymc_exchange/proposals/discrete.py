"""Symmetric moves of one discrete entry."""

from typing import NamedTuple

from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Proposed, arrive
from pymc_exchange.types import Generator

#: Staying put now and then keeps a chain that accepts every flip from being periodic.
_STAY = 0.2
#: A Multinomial keeps its total, so most moves of a vector take from one entry to give to another.
#: The rest serve vectors whose total is free.
_TRANSFER = 0.8


class Discrete(NamedTuple):
    """Picks one of these entries, and gives it another of its states, or else a nearby integer."""

    entries: list[int]

    def propose(self, rng: Generator, posterior: Posterior, old: State) -> Proposed:
        z, index = old.z.copy(), self.entries[rng.integers(len(self.entries))]
        if (states := posterior.layout.discrete[index]) is not None:
            may_stay = len(states) == 1 or rng.random() < _STAY
            others = states if may_stay else states[states != z[index]]
            z[index] = others[rng.integers(len(others))]
            return arrive(posterior, old, z, 0.0)
        # Half of the distances have a heavy tail, which suits counts of any size.
        distance = int(1 / (1 - rng.random())) if rng.random() < 0.5 else rng.geometric(0.5)
        change = distance if rng.random() < 0.5 else -distance
        z[index] += change
        if (row := posterior.layout.partners.get(index)) is not None and rng.random() < _TRANSFER:
            z[rng.choice(row[row != index])] -= change
        return arrive(posterior, old, z, 0.0)
