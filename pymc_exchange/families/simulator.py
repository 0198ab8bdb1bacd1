"""One chain's means of simulating data sets from one family."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from pymc_exchange.families.effort import Effort
from pymc_exchange.families.sampler import Declined, Sampler, cheapest
from pymc_exchange.families.transition import Transition
from pymc_exchange.types import Data, Generator, Params, Size

if TYPE_CHECKING:
    from pymc_exchange.families.base import Family

#: A run from the data says little before this many sweeps.
LEAST_SWEEPS = 4
NO_SAMPLER = (
    "sampler is missing. Give an exact sampler, or give transition= and ask for an approximation "
    "with approximate=n or 'auto', which predictions take from the distribution."
)


class Workload(NamedTuple):
    """How much a move simulates. More of each makes it less noisy, and none affects exactness."""

    levels: int = 0  #: of a bridge: the paper's K
    trials: int = 0  #: that join each replicate of an exact draw, where trials replace the bridge
    sweeps: int = LEAST_SWEEPS  #: for each estimate of a gradient


class Simulator:
    """A family's samplers and its transition, for data of one size.

    A `transition` that is given replaces the family's own, and any trials too.
    """

    def __init__(
        self,
        family: "Family",
        size: Size = (),
        effort: Effort | None = None,
        transition: Callable[["Simulator"], Transition] | None = None,
    ) -> None:
        self.family, self.size, self.effort = family, size, effort or Effort()
        #: The share of its usual budget that an exact draw may use. It is below 1 while tuning.
        self.budget_share = 1.0
        #: The transitions in an approximate draw, or 0 if draws are exact.
        self.approximate = 0
        self.samplers = [kind(family, size, self.effort) for kind in family.samplers]
        self.transition = (transition or family.markov_transition or family.fresh_draws)(self)
        trials = [sampler.trials for sampler in self.samplers if sampler.trials]
        self.trials = trials[0] if trials and not transition else None

    @property
    def learnt(self) -> tuple[Any, ...]:
        """All that the chain has taught it, as plain data."""
        return self.budget_share, self.approximate, [sampler.learnt for sampler in self.samplers]

    @learnt.setter
    def learnt(self, learnt: tuple[Any, ...]) -> None:
        self.budget_share, self.approximate, by_sampler = learnt
        for sampler, own in zip(self.samplers, by_sampler, strict=True):
            sampler.learnt.update(own)

    @property
    def cost_of_calls(self) -> float:
        """Nominal nanoseconds for the calls of a user's functions in one draw."""
        functions = self.family.user_functions
        return functions.call_cost * max(self.approximate, 1) if functions else 0.0

    def sampler_at(self, params: Params) -> Sampler:
        return cheapest(self.samplers, params)

    def exact_draw(self, rng: Generator, params: Params) -> Data:
        """Make one exact draw with the cheapest sampler, or raise `ExactSamplingError`."""
        if not (samplers := self.samplers):
            raise TypeError(NO_SAMPLER)
        self.effort.draws += 1
        while True:
            sampler = cheapest(samplers, params)
            try:
                return sampler.draw(rng, params, self.budget_share)
            except Declined:
                samplers = [other for other in samplers if other is not sampler]
                if not samplers:
                    raise

    def draw(self, rng: Generator, params: Params, y: Data) -> Data:
        """Make an exact draw; or an approximate one, by transitions from the data y."""
        if self.approximate:
            return self.transition.run(rng, y, params, self.approximate)
        return self.exact_draw(rng, params)

    def quicker_log_weight(
        self, rng: Generator, y: Data, start: Params, end: Params, workload: Workload
    ) -> float | None:
        """Return what `steps.bridge.log_weight` does, by trials or in compiled code if possible."""
        if self.trials:
            draw = partial(self.draw, rng, start, y)
            log_w = self.trials.log_weight(rng, draw, start, end, workload.trials)
            if log_w is not None:
                return log_w
        return self.transition.compiled_log_weight(rng, y, start, end, workload.levels)

    def mean_gradient(self, rng: Generator, y: Data, params: Params, sweeps: int) -> Params:
        """Estimate the gradient of log Z: by trials, or else by a run from the data y."""
        before = self.effort.cost
        mean = self.trials.mean_gradient(rng, params, sweeps) if self.trials else None
        if mean is None:
            mean = self.transition.mean_gradient(rng, y, params, sweeps)
        self.effort.bridge_cost += self.effort.cost - before
        return mean
