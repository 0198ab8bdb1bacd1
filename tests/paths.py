"""Single moves of a step whose normalisers are all computed, with no tuning around them."""

import numpy as np

from pymc_exchange.families.base import Effort
from pymc_exchange.proposals.base import Shape
from pymc_exchange.proposals.discrete import Discrete
from pymc_exchange.proposals.hamiltonian import Hamiltonian


def force(step, state):
    return step._force.at(None, state, frozenset(step._posterior.normalised), 0, Effort()).force


def leapfrog(step, state, momentum, size=0.05):
    """Return the end of a path, and the momentum there."""
    where, momentum = step._posterior.layout.continuous, momentum.copy()
    shape = Shape(where, state.z[where], *[np.eye(len(where))] * 2)
    computed = frozenset(step._posterior.normalised)
    proposal = Hamiltonian(step._force, shape, size, computed, 0, False)
    *_, (end, _) = proposal.leapfrog(None, state, momentum, size, 3, Effort())
    return end.state, momentum


def make_move(step, rng, point, last, kind):
    """Accept a move of this kind, after computing what its ratio would need."""
    posterior, layout = step._posterior, step._posterior.layout
    state = posterior.condition(point, last)
    if kind == "path":
        state, _ = leapfrog(step, state, rng.standard_normal(len(layout.continuous)))
    elif kind == "walk":
        is_moved = np.isin(range(len(state.z)), layout.continuous)
        state = posterior.evaluate(state.z + 0.1 * rng.normal() * is_moved, state.given)
    elif kind == "discrete":
        state = Discrete(list(layout.discrete)).propose(rng, posterior, state, Effort()).state
    state = posterior.with_log_z(state, posterior.normalised, Effort())
    return posterior.leave(point, state)
