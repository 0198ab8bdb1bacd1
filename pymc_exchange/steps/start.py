"""Finding a good place to start from the pseudo-likelihood, which needs no exact draws."""

import math

import numpy as np

from pymc_exchange.model.target import State, Target
from pymc_exchange.steps import laplace

#: The curvature takes a number of evaluations that is quadratic in the number of parameters.
_MOST_PARAMETERS = 300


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
        if (there := target.evaluate(z)) is None:
            return -np.inf
        total = there.log_prior
        for term, data, params in zip(target.terms, there.data, there.params, strict=True):
            if (part := term.family.log_pseudo_likelihood(data, params)) is None:
                return -np.inf
            total += part
        return total if math.isfinite(total) else -np.inf

    start = state.z[continuous]
    if (
        target.is_mostly_hidden
        or not 0 < len(start) <= _MOST_PARAMETERS
        or log_density(start) == -np.inf
    ):
        return None
    return laplace.approximate(log_density, start)
