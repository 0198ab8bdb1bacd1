"""Deciding, for each term of a Hamiltonian move, whether to compute Z or to simulate."""

from typing import NamedTuple

from pymc_exchange.families.simulator import LEAST_SWEEPS
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import State
from pymc_exchange.types import Generator

#: A typical trajectory needs this many gradients, and its acceptance ratio needs two normalisers.
_GRADIENTS, _ENDS = 6, 2


class Computed(NamedTuple):
    """The terms whose Z is computed: for the gradient, and for the acceptance ratio."""

    gradients: frozenset[int] = frozenset()
    ratios: frozenset[int] = frozenset()


def choose_computed(rng: Generator, chain: Chain, state: State, levels: int) -> Computed:
    prices = {k: _price(rng, chain, state, k, levels) for k in chain.posterior.normalised}
    return Computed(*(frozenset(k for k in prices if prices[k] > n) for n in (_GRADIENTS, _ENDS)))


def _price(rng: Generator, chain: Chain, state: State, k: int, levels: int) -> float:
    """Return how many times Z could be computed for the cost of simulating one whole move."""
    simulator, params = chain.simulators[k], state.params[k]
    if not (computed_z := simulator.family.computed_z):
        return 0.0

    def cost_of_gradient(sweeps: int) -> float:
        before = chain.effort.cost
        simulator.mean_gradient(rng, state.data[k], params, sweeps)
        return chain.effort.cost - before

    short, long = cost_of_gradient(LEAST_SWEEPS), cost_of_gradient(2 * LEAST_SWEEPS)
    simulated = _GRADIENTS * short + 2 * levels * (long - short) / LEAST_SWEEPS
    return simulated / computed_z.cost(params, simulator.size)
