"""The interface of a Markov transition, which serves bridges, gradients and approximate draws."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Generic

from pymc_exchange.families.caches import PicklesWithoutCaches
from pymc_exchange.families.sampler import FamilyType
from pymc_exchange.types import Data, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.simulator import Simulator

#: The first of this many parts of a run from the data still resembles the data, and is left out.
BURN_IN = 4
#: Nominal nanoseconds that Python spends around a transition and its statistics.
LEVEL_COST = 12_000.0


class Transition(PicklesWithoutCaches, ABC, Generic[FamilyType]):
    """A reversible move that leaves f invariant, for one chain. Only `move` has to be written."""

    def __init__(self, simulator: "Simulator") -> None:
        self.simulator, self.size, self.effort = simulator, simulator.size, simulator.effort
        self.family: FamilyType = simulator.family  # type: ignore[assignment]

    @abstractmethod
    def move(self, rng: Generator, x: Data, params: Params) -> Data:
        """Make one move of about a sweep's work, leaving x itself unchanged."""

    def run(self, rng: Generator, x: Data, params: Params, moves: int) -> Data:
        """Return the state after so many moves, or others that forget x sooner."""
        for _ in range(moves):
            x = self.move(rng, x, params)
        return x

    def burn_in(self, moves: int) -> int:
        """Return how many moves at the start of a run from the data are left out of its mean."""
        return moves // BURN_IN

    def mean_gradient(self, rng: Generator, x: Data, params: Params, moves: int) -> Params:
        """Estimate the gradient of log Z, which is the mean gradient of log f, by moves from x."""
        family: Any = self.family
        skipped, totals = self.burn_in(moves), (0.0,) * len(params)
        for turn in range(moves):
            x = self.move(rng, x, params)
            if turn >= skipped:
                parts = family.gradient(family.summarise(x, params), params)
                totals = tuple(a + b for a, b in zip(totals, parts, strict=True))
        self.effort.add(0, moves * LEVEL_COST)
        return tuple(total / (moves - skipped) for total in totals)

    def compiled_log_weight(
        self, rng: Generator, y: Data, start: Params, end: Params, levels: int
    ) -> float | None:
        """Return what `steps.bridge.log_weight` does, if compiled code can run the whole bridge."""
        return None

    def far_starts(self, rng: Generator, x: Data, params: Params) -> list[Data]:
        """Return states like x in shape alone, from which a run might reach another mode."""
        return []


class FreshDraws(Transition[FamilyType]):
    """The transition of a family that has none of its own: a new exact draw."""

    def move(self, rng: Generator, x: Data, params: Params) -> Data:
        return self.simulator.exact_draw(rng, params)

    def burn_in(self, moves: int) -> int:
        return 0
