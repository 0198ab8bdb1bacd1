"""Deciding, for each term of a Hamiltonian move, whether to compute Z or to simulate."""

from typing import NamedTuple

from pymc_exchange.families.base import Effort
from pymc_exchange.posterior.compiled import State
from pymc_exchange.posterior.force import Force
from pymc_exchange.proposals.hamiltonian import LEAST_SWEEPS
from pymc_exchange.types import Generator

#: A typical path needs this many forces, and its acceptance ratio needs two normalisers.
_FORCES, _ENDS = 6, 2


class Computed(NamedTuple):
    """The terms whose Z is computed: for the force, and for the acceptance ratio."""

    forces: frozenset[int] = frozenset()
    ratios: frozenset[int] = frozenset()


def choose_computed(
    rng: Generator, force: Force, state: State, sweeps: int, effort: Effort
) -> Computed:
    prices = {k: _price(rng, force, state, k, sweeps, effort) for k in force.posterior.normalised}
    return Computed(*(frozenset(k for k in prices if prices[k] > n) for n in (_FORCES, _ENDS)))


def _price(
    rng: Generator, force: Force, state: State, k: int, sweeps: int, effort: Effort
) -> float:
    """Return how many times Z could be computed for the cost of simulating one whole move."""
    family, data, params = force.posterior.terms[k].family, state.data[k], state.params[k]
    if family.limit_problem():
        return 0.0
    short, long = Effort(controls=effort.controls), Effort(controls=effort.controls)
    force.simulate(rng, state, k, LEAST_SWEEPS, short)
    force.simulate(rng, state, k, 2 * LEAST_SWEEPS, long)
    simulated = _FORCES * short.cost + 2 * sweeps * (long.cost - short.cost) / LEAST_SWEEPS
    return simulated / family.normaliser_cost(params, family.size_of(data))
