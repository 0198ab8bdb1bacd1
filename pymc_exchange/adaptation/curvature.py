"""The metric from the posterior's curvature, where trials can estimate the information.

Gradients teach a metric a few directions at a time, which is slow with hundreds of parameters.
"""

from collections.abc import Iterator

import numpy as np

from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.proposals.base import Metric
from pymc_exchange.types import Array, Generator

#: Derivatives are differences over this share of a standard deviation.
_STEP = 0.01
#: The ratio of log pseudo-likelihoods that is clearly worse.
_WORSE = 1.1
#: The least eigenvalue that is believed, of a matrix whose diagonal is 1.
_FLATTEST = 1e-8


def has_trials(chain: Chain, state: State) -> bool:
    """Return whether every term has trials that give its gradient and its information."""
    trials = {k: chain.simulators[k].trials for k in chain.posterior.normalised}
    return all(own and own.serves(state.params[k]) for k, own in trials.items())


def predicts_worse_than_zeros(posterior: Posterior, state: State) -> bool:
    """Return whether the parameters predict some term's data clearly worse than zeros do."""
    for k in posterior.normalised:
        if score := posterior.terms[k].family.log_pseudo_likelihood:
            y, params = state.data[k], state.params[k]
            if not score(y, params) > _WORSE * score(y, tuple(0.0 * value for value in params)):
                return True
    return False


def halved(posterior: Posterior, state: State) -> State | None:
    """Return the state halfway to the origin, if the pseudo-posterior prefers it."""
    if (there := posterior.moved(state, -state.z[posterior.layout.continuous] / 2)) is None:
        return None
    after, before = (posterior.log_pseudo_posterior(s) or -np.inf for s in (there, state))
    return there if after > before + 1 else None


def metric_by_curvature(
    rng: Generator, chain: Chain, state: State, scales: Array, is_last: bool
) -> Metric | None:
    """Return the metric near a state, or None where the trials cannot tell."""
    posterior, where, steps = chain.posterior, chain.posterior.layout.continuous, _STEP * scales

    def nearby() -> Iterator[State]:
        for index, step in zip(where, steps, strict=True):
            z = state.z.copy()
            z[index] += step
            yield posterior.evaluate(z, state.given) or state

    precision = np.zeros(())
    for k in posterior.normalised:
        trials, params = chain.simulators[k].trials, (there.params[k] for there in nearby())
        information = trials.information(rng, state.params[k], params, is_last) if trials else None
        if information is None:
            return None
        precision = precision + information / np.outer(steps, steps)

    slope = chain.prior_gradient(state)
    prior = np.array([slope - chain.prior_gradient(there) for there in nearby()]) / steps[:, None]
    # A Laplace prior has all its curvature at 0, and on average that is its squared slope.
    prior[np.diag_indices(len(where))] = np.where(prior.diagonal() > 0, prior.diagonal(), slope**2)
    precision = precision + (prior + prior.T) / 2
    if not np.isfinite(precision).all():
        return None
    roots = np.where(precision.diagonal() > 0, np.sqrt(precision.diagonal()), 1 / scales)
    np.fill_diagonal(precision, roots**2)
    values, vectors = np.linalg.eigh(precision / np.outer(roots, roots))
    stretch = np.maximum(np.abs(values), _FLATTEST) ** -0.5
    basis, inverse = (vectors * power @ vectors.T for power in (stretch, 1 / stretch))
    return Metric(where, state.z[where], basis / roots[:, None], inverse * roots)
