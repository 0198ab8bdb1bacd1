"""Uses of the pseudo-likelihood, which needs no exact draws. None changes the posterior."""

import math

import numpy as np

from pymc_exchange.model.target import State, Target
from pymc_exchange.steps import laplace

#: The curvature takes a number of evaluations that is quadratic in the number of parameters.
_MOST_PARAMETERS = 300
#: A fall in log pseudo-posterior that is rare within the posterior of one parameter.
_FAR_DOWN = 12.0


def fit_pseudo_posterior(
    target: Target, state: State, continuous: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a Gaussian approximation for the continuous entries of z, if there is one.

    There is none for a family without a pseudo-likelihood, or for a field that is mostly unknown,
    whose starting value says nothing.
    """

    def log_density(values: np.ndarray) -> float:
        z = state.z.copy()
        z[continuous] = values
        there = target.evaluate(z)
        return -np.inf if there is None else _log_pseudo_posterior(target, there)

    start = state.z[continuous]
    if (
        target.is_mostly_hidden
        or not 0 < len(start) <= _MOST_PARAMETERS
        or log_density(start) == -np.inf
    ):
        return None
    return laplace.approximate(log_density, start)


def screen(target: Target, rng: np.random.Generator, old: State, new: State) -> float:
    """Drop most hopeless proposals before their draw, which might be slow or fail.

    A proposal is kept with a probability that falls below 1 only if the pseudo-posterior falls far.
    That thins the proposal distribution, so this returns what it adds to the log q ratio: -inf for
    a dropped proposal.
    """
    change = _log_pseudo_posterior(target, new) - _log_pseudo_posterior(target, old)
    far = _FAR_DOWN * len(old.z) ** 0.3
    if not far < abs(change) < np.inf:
        return 0.0
    log_forward, log_backward = min(far + change, 0.0), min(far - change, 0.0)
    return log_backward - log_forward if rng.random() < math.exp(log_forward) else -np.inf


def _log_pseudo_posterior(target: Target, state: State) -> float:
    total = state.log_prior
    for term, data, params in zip(target.terms, state.data, state.params, strict=True):
        if (part := term.family.log_pseudo_likelihood(data, params)) is None:
            return -np.inf
        total += part
    return total if math.isfinite(total) else -np.inf
