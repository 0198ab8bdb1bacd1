"""Single moves and bridges, with no tuning around them."""

import numpy as np

from pymc_exchange.families.fields.enumeration import BySumming, Enumeration
from pymc_exchange.families.simulator import Workload
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.proposals.base import Metric
from pymc_exchange.proposals.discrete import Discrete
from pymc_exchange.proposals.hamiltonian import Hamiltonian
from pymc_exchange.steps.bridge import log_weight


def bridge(rng, family, y, start, end, K):
    """Return the log weight of an exact draw like y, with K levels or trials."""
    return log_weight(rng, family.simulator(family.size_of(y)), y, start, end, Workload(K, K))


def never_sum(monkeypatch):
    """Make a small field go the way of a large one."""
    for owner in (Enumeration, BySumming):
        monkeypatch.setattr(owner, "cost", lambda *_: np.inf)


def chain_of(step, state):
    return Chain(step._posterior, step._gradient, state.data)


def gradient(step, state):
    computed = frozenset(step._posterior.normalised)
    return chain_of(step, state).slopes(None, state, computed, 0).gradient


def leapfrog(step, state, momentum, size=0.05):
    """Return the end of a trajectory with every Z computed, and the momentum there."""
    where, momentum = step._posterior.layout.continuous, momentum.copy()
    metric = Metric(where, state.z[where], *[np.eye(len(where))] * 2)
    computed = frozenset(step._posterior.normalised)
    proposal = Hamiltonian(chain_of(step, state), metric, size, computed, 0, False)
    *_, (end, _) = proposal.leapfrog(None, state, momentum, size, 3)
    return end.state, momentum


def make_move(step, rng, point, last, kind):
    """Accept a move of this kind, after computing what its ratio would need."""
    posterior, layout = step._posterior, step._posterior.layout
    state = posterior.condition(point, last)
    if kind == "trajectory":
        state, _ = leapfrog(step, state, rng.standard_normal(len(layout.continuous)))
    elif kind == "walk":
        state = posterior.moved(state, 0.1 * rng.normal())
    elif kind == "discrete":
        state = Discrete(list(layout.discrete)).propose(rng, posterior, state).state
    state = chain_of(step, state).with_log_z(state, posterior.normalised)
    return posterior.leave(point, state)
