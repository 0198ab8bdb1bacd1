"""Deciding, for each term of a Hamiltonian move, whether to compute Z or to simulate."""

from typing import NamedTuple

from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.hamiltonian import LEAST_SWEEPS
from pymc_exchange.types import Generator

#: A typical path needs this many forces, and its acceptance ratio needs two normalisers.
_FORCES, _ENDS = 6, 2


class Computed(NamedTuple):
    """The terms whose Z is computed: for the force, and for the acceptance ratio."""

    forces: frozenset[int] = frozenset()
    ratios: frozenset[int] = frozenset()


def choose_computed(rng: Generator, posterior: Posterior, state: State, sweeps: int) -> Computed:
    prices = {k: _price(rng, posterior, state, k, sweeps) for k in posterior.normalised}
    return Computed(*(frozenset(k for k in prices if prices[k] > n) for n in (_FORCES, _ENDS)))


def _price(rng: Generator, posterior: Posterior, state: State, k: int, sweeps: int) -> float:
    """Return how many times Z could be computed for the cost of simulating one whole move."""
    family, data, params = posterior.terms[k].family, state.data[k], state.params[k]
    if family.limit_problem():
        return 0.0
    short, long = Effort(), Effort()
    family.mean_gradient(rng, data, params, LEAST_SWEEPS, short)
    family.mean_gradient(rng, data, params, 2 * LEAST_SWEEPS, long)
    simulated = _FORCES * short.cost + 2 * sweeps * (long.cost - short.cost) / LEAST_SWEEPS
    return simulated / family.normaliser_cost(params, family.size_of(data))
