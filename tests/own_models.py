"""A log-linear model of yes-or-no items in each of the forms that users may write."""

import itertools

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp


class LogLinear:
    def __init__(self, items):
        self.i, self.j = np.triu_indices(items, 1)
        self.states = np.array(list(itertools.product([0, 1], repeat=items)))
        self.T, self.calls = self.statistics(self.states), 0

    def statistics(self, x):
        return np.concatenate([x, x[..., self.i] * x[..., self.j]], axis=-1)

    def log_density(self, x, theta):
        return (self.statistics(x) * theta).sum(axis=-1)

    def in_pytensor(self, x, theta):
        return pt.sum(
            pt.concatenate([x, x[..., self.i] * x[..., self.j]], axis=-1) * theta, axis=-1
        )

    def log_z(self, theta):
        return logsumexp(theta @ self.T.T, axis=-1)

    def sampler(self, rng, theta, size):
        self.calls += 1
        totals = np.exp(theta @ self.T.T).cumsum(axis=-1)
        return self.states[(totals < rng.random((*size, 1)) * totals[..., -1:]).sum(axis=-1)]

    def log_likelihood(self, theta, y):
        """Return (settings, rows) for (settings, parameters), or for a row of them for each row."""
        theta = theta[:, None] if theta.ndim == 2 else theta
        return self.log_density(y, theta) - self.log_z(theta)

    def whole(self, rows):
        """Return the same model with no signature."""
        return {
            "statistics": lambda x: self.statistics(x).sum(axis=0),
            "sampler": lambda rng, theta: self.sampler(rng, theta, (rows,)),
        }
