"""Finding a model's indicators and slabs, and what their flips need to know."""

from collections.abc import Iterator

import numpy as np

from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Metric
from pymc_exchange.proposals.switches import Slabs, Switches
from pymc_exchange.types import Array, Generator

#: The points that teach the metric after each trajectory, and their sds from the chain.
_POINTS, _SCATTER = 3, 0.5
#: Passes that find each slab's prior scale, from a start at 1. Each halves the error in its log.
_PASSES = 12


def find_switches(rng: Generator, chain: Chain, state: State) -> Switches | None:
    """Find the continuous entries that count as 0 while an indicator is off."""
    posterior, where, z = chain.posterior, chain.posterior.layout.continuous, state.z.copy()
    listed = {i: s.tolist() for i, s in posterior.layout.discrete.items() if s is not None}
    flags = [i for i, states in listed.items() if states == [0, 1]]
    z[flags] = 1
    z[where] += 0.01 * rng.standard_normal(len(where))
    if not flags or (on := posterior.evaluate(z, state.given)) is None:
        return None
    weights = [[rng.standard_normal(np.shape(p)) for p in params] for params in on.params]

    def matters(state: State) -> Array:
        return chain.back(state, lambda k, j: weights[k][j]) != chain.prior_gradient(state)

    pairs, is_free = [], matters(on)
    for flag in flags:
        if (off := posterior.evaluate(np.where(np.arange(len(z)) == flag, 0, z), on.given)) is None:
            return None
        entries, zeroed = np.flatnonzero(is_free & ~matters(off)), z.copy()
        zeroed[where[entries]] = 0
        if len(entries) and (same := posterior.evaluate(zeroed, on.given)) and _agree(same, off):
            pairs += [(entry, flag) for entry in entries]
            is_free[entries] = False
    return Switches(*np.array(pairs).T) if pairs else None


def _agree(a: State, b: State) -> bool:
    pairs = zip(sum(a.params, ()), sum(b.params, ()), strict=True)
    return all(np.allclose(first, second, rtol=1e-9, atol=1e-12) for first, second in pairs)


def all_on(
    rng: Generator, posterior: Posterior, switches: Switches, metric: Metric, state: State
) -> Iterator[State]:
    """Yield states with every indicator on, whose parameters are near those of this one."""
    for _ in range(_POINTS):
        z = state.z.copy()
        z[metric.where] *= switches.is_on(z, len(metric.where))
        z[metric.where] += _SCATTER * (metric.basis @ rng.standard_normal(len(metric.where)))
        z[switches.flags] = 1
        if there := posterior.evaluate(z, state.given):
            yield there


def slabs_of(chain: Chain, switches: Switches, metric: Metric, state: State) -> Slabs:
    """Fit each slab's prior over its whole width, which suits a Laplace prior too.

    A tractable likelihood may see the slabs as well, so each is measured where it counts as 0.
    """
    scale, slabs = np.ones(len(metric.where)), switches.slabs

    def prior_gradient(values: Array) -> Array:
        z = state.z.copy()
        z[metric.where[slabs]], z[switches.flags] = values[slabs], 0
        there = chain.posterior.evaluate(z, state.given)
        return -values / scale**2 if there is None else chain.prior_gradient(there)

    for _ in range(_PASSES):
        below, above = prior_gradient(-scale), prior_gradient(scale)
        scale = np.sqrt(2 * scale / np.maximum(below - above, 0.1 / scale))

    def log_prior(flag: int, value: int) -> float:
        z = state.z.copy()
        z[metric.where[slabs[switches.flags == flag]]], z[flag] = 0.0, value
        found = chain.posterior.prior_and_params(z, state.given.others)
        return -1e3 if found is None else found[0]

    log_odds = {flag: log_prior(flag, 1) - log_prior(flag, 0) for flag in switches.flags.tolist()}
    return Slabs(metric, switches, (below + above) / 2 * scale**2, scale, log_odds)
