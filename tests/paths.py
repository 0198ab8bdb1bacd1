"""Single moves of a step whose normalisers are all computed, with no tuning around them."""

import numpy as np

from pymc_exchange.families.base import Effort
from pymc_exchange.proposals.discrete import Discrete

QUICK = {"mode": "FAST_COMPILE"}


def force(step, state):
    target = step._target
    return target.force.at(None, target, state, frozenset(target.normalised), 0, Effort()).force


def leapfrog(step, state, momentum, size=0.05):
    for _ in range(3):
        momentum, z = momentum + size / 2 * force(step, state), state.z.copy()
        z[step._target.continuous] += size * momentum
        state = step._target.evaluate(z)
        momentum = momentum + size / 2 * force(step, state)
    return state, momentum


def make_move(step, rng, point, kind):
    """Accept a move of this kind, after computing at both ends what its ratio would need."""
    target = step._target
    old = new = target.condition(point)
    if kind == "path":
        new, _ = leapfrog(step, old, rng.standard_normal(len(target.continuous)))
    elif kind == "walk":
        new = target.evaluate(
            old.z + 0.1 * rng.normal() * np.isin(range(len(old.z)), target.continuous)
        )
    elif kind == "discrete":
        new = target.evaluate(Discrete(target.discrete, {}).propose(rng, target, old)[0])
    for k in target.normalised:
        for state in (old, new):
            target.log_normaliser(k, state, Effort())
    return target.leave(point, new), new
