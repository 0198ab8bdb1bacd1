"""The interface of every exact sampler, and the one rule that chooses among them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import scipy.sparse

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.caches import PicklesWithoutCaches
from pymc_exchange.families.effort import Effort
from pymc_exchange.types import Array, Data, Generator, Params, Size

FamilyType = TypeVar("FamilyType")


class Declined(ExactSamplingError):
    """A sampler gave up, and another may take over.

    That is exact only if what it would have returned does not depend on how long it ran. It holds
    for rejection, but coupling from the past would favour the states that coalesce early.
    """


class Trials(ABC):
    """Estimates from independent weighted draws, which are less noisy than a Markov chain's.

    Each estimate is None at parameters where the weights are too uneven. Transitions serve there.
    """

    @property
    @abstractmethod
    def unit_cost(self) -> float:
        """Nominal nanoseconds for one more trial of each replicate, in a ratio or a gradient."""

    @abstractmethod
    def serves(self, params: Params) -> bool:
        """Return whether there is a gradient and an information for parameters of these shapes."""

    @abstractmethod
    def adapt(self, params: Params) -> bool:
        """Fit the trials to parameters near these, if their weights are even enough there.

        Only tuning may call this. Until it succeeds there is no gradient and no information.
        """

    @abstractmethod
    def rough_log_z(self, params: Params) -> float | None:
        """Estimate log Z, well enough for a line search."""

    @abstractmethod
    def log_weight(
        self, rng: Generator, draw: Callable[[], Data], start: Params, end: Params, trials: int
    ) -> float | None:
        """Return the log of an unbiased estimate of Z(end) / Z(start).

        Each replicate of a `draw` at `start` is joined by so many fresh trials.
        """

    @abstractmethod
    def mean_gradient(self, rng: Generator, params: Params, sweeps: int) -> Params | None:
        """Estimate the gradient of log Z, by as many trials for each replicate as `sweeps`."""

    @abstractmethod
    def changes(self, params: Params, nearby: Iterable[Params]) -> scipy.sparse.csr_array:
        """Return a row for each of `nearby`: the change in each statistic's coefficient."""

    @abstractmethod
    def information(
        self, rng: Generator, params: Params, changes: scipy.sparse.csr_array, each: int, y: Data
    ) -> Array | None:
        """Estimate the covariance of those changes in log f, by `each` trials for a statistic.

        Unless the data y is None, it is adjusted to suit the posterior's spread, not its peak.
        """


class Sampler(PicklesWithoutCaches, ABC, Generic[FamilyType]):
    """One way to make exact draws of one size, for one chain. It adds its work to `effort`."""

    #: Its own estimates of a ratio and of a gradient, if it has any.
    trials: Trials | None = None

    def __init__(self, family: FamilyType, size: Size, effort: Effort) -> None:
        self.family, self.size, self.effort = family, size, effort
        self.replicates = math.prod(size)
        #: What it has learnt from this chain: plain data, which PyMC keeps with the step's state.
        self.learnt: dict[Hashable, Any] = {}

    def cost(self, params: Params, limit: float) -> float:
        """Return the nominal nanoseconds that a draw should take. A lone sampler is never asked.

        Once that is sure to exceed `limit`, any lower bound above `limit` will do. A pilot run must
        have a fixed seed, so that the choice of a sampler never sees the draw itself.
        """
        raise NotImplementedError

    @abstractmethod
    def draw(self, rng: Generator, params: Params, budget_share: float) -> Data:
        """Make one exact draw, or raise `ExactSamplingError` past this share of the work budget."""

    def why_slow(self, params: Params) -> str | None:
        """Say why draws are barely within reach at these parameters, if they are."""
        return None


def cheapest(samplers: Sequence[Sampler], params: Params) -> Sampler:
    """Return the sampler that should cost least at these parameters, or the first if none can draw.

    Each gives a quick lower bound. The leader then takes a closer look, which may need a pilot run,
    and wins if it still leads.
    """
    if len(samplers) == 1:
        return samplers[0]
    costs = [sampler.cost(params, 0.0) for sampler in samplers]
    while True:
        leader = costs.index(min(costs))
        runner_up = sorted(costs)[1]
        if runner_up == math.inf:
            return samplers[leader]
        costs[leader] = samplers[leader].cost(params, 2 * runner_up)
        if costs[leader] <= runner_up:
            return samplers[leader]
