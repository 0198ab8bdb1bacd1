"""What one chain works with: the compiled posterior, and its own means of simulating."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pymc_exchange.families.effort import Effort
from pymc_exchange.posterior.compiled import LogZ, Posterior, State
from pymc_exchange.posterior.gradient import Gradient
from pymc_exchange.types import Array, Data, Generator, Params


class Slopes(NamedTuple):
    """The derivatives at one state."""

    state: State  #: with each log Z that was computed for them
    gradient: Array  #: of the log posterior, by the continuous entries of z
    of_log_z: dict[int, Params]  #: by each term's parameters


class Chain:
    """A simulator for each term, and the work that they have done. `data` gives only the sizes."""

    def __init__(
        self, posterior: Posterior, gradient: Gradient | None, data: Iterable[Data]
    ) -> None:
        self.posterior, self.gradient, self.effort = posterior, gradient, Effort()
        pairs = zip(posterior.terms, data, strict=True)
        self.simulators = [term.simulator(y, self.effort) for term, y in pairs]

    @property
    def budget_share(self) -> float:
        """The share of its usual budget that an exact draw may use."""
        return self.simulators[0].budget_share

    @budget_share.setter
    def budget_share(self, share: float) -> None:
        for simulator in self.simulators:
            simulator.budget_share = share

    def with_log_z(
        self, state: State, computed: Iterable[int], with_gradient: bool = False
    ) -> State:
        """Return the state with these terms' normalisers, computing those that it lacks."""
        for k in computed:
            if k not in state.log_z or (with_gradient and state.log_z[k].gradient is None):
                z, size = self.simulators[k].family.computed_z, self.simulators[k].size
                assert z is not None
                found = LogZ(*z.log_z(state.params[k], size, with_gradient))
                state = state._replace(log_z=state.log_z | {k: found})
                self.effort.add(0, z.cost(state.params[k], size))
        return state

    def slopes(self, rng: Generator, state: State, computed: frozenset[int], sweeps: int) -> Slopes:
        """Return the gradient of the log posterior, or an estimate of it.

        The gradient of a log likelihood is that of log f at the data, less its mean. Unless it is
        `computed`, the mean is simulated. That depends on the state and on fresh random numbers
        alone, which is what keeps a leapfrog trajectory valid.
        """
        state = self.with_log_z(state, computed, with_gradient=True)
        means, own = {}, {}
        for k in self.posterior.normalised:
            simulator, params = self.simulators[k], state.params[k]
            exact = state.log_z[k].gradient if k in computed else None
            means[k] = exact or simulator.mean_gradient(rng, state.data[k], params, sweeps)
            assert simulator.family.gradient
            own[k] = simulator.family.gradient(state.summary(k), params)
        return Slopes(state, self.back(state, lambda k, j: own[k][j] - means[k][j]), means)

    def prior_gradient(self, state: State) -> Array:
        return self.back(state, lambda k, j: np.zeros_like(state.params[k][j]))

    def back(self, state: State, weight: Callable[[int, int], Array]) -> Array:
        assert self.gradient
        return self.gradient.back(state, weight)

    def why_slow(self, state: State) -> list[str]:
        """Say which terms' exact draws are barely within reach at a state, and what to do."""
        reasons = []
        for k in self.posterior.normalised:
            simulator, params = self.simulators[k], state.params[k]
            if not simulator.approximate:
                reasons.append(simulator.sampler_at(params).why_slow(params))
        return list(filter(None, reasons))
