"""A small ordinal network, with all that is known of it by summing over its states."""

import itertools

import numpy as np
from scipy.special import logsumexp

import pymc_exchange as px


class Summed:
    """Written from the definition, with no code of the package's but the list of edges."""

    def __init__(self, counts, scores=None, graph=None):
        self.counts, self.n, self.q = np.array(counts), len(counts), max(counts)
        self.graph = graph or px.complete(self.n)
        self.scores = np.broadcast_to(
            np.arange(self.q) if scores is None else scores, (self.n, self.q)
        )
        self.states = np.array(list(itertools.product(*map(range, counts))))
        self.T = self.statistics(self.states)

    def statistics(self, x):
        s = self.scores[np.arange(self.n), x]
        labels = np.eye(self.q)[x][..., 1:].reshape(*x.shape[:-1], -1)
        return np.concatenate([s[..., self.graph.edges].prod(axis=-1), labels], axis=-1)

    def theta(self, J, thresholds):
        J = np.broadcast_to(J, len(self.graph.edges))
        return np.append(J, np.broadcast_to(thresholds, (self.n, self.q - 1)))

    def theta_by_row(self, J, thresholds, h):
        """Return theta for each row of a field on the scores, and the constant that it drops."""
        rises = np.asarray(h)[..., None] * (self.scores[:, 1:] - self.scores[:, :1])
        moved = (thresholds + rises).reshape(*rises.shape[:-2], -1)
        J = np.broadcast_to(J, (*moved.shape[:-1], len(self.graph.edges)))
        return np.concatenate([J, moved], axis=-1), h @ self.scores[:, 0]

    def log_z(self, theta):
        return logsumexp(theta @ self.T.T, axis=-1)

    def log_p(self, theta):
        """Return each state's log probability, for any rows of theta."""
        return theta @ self.T.T - self.log_z(theta)[..., None]

    def index(self, x):
        return np.ravel_multi_index(np.reshape(x, (-1, self.n)).T, self.counts)

    def fits(self, row):
        """Say which states agree with a row, where that is not NaN."""
        return ((self.states == row) | np.isnan(row)).all(axis=1)

    def log_likelihood(self, theta, y):
        log_p, is_whole = self.log_p(theta), ~np.isnan(y).any(axis=1)
        whole = np.bincount(self.index(y[is_whole].astype(int)), minlength=len(self.states))
        return log_p @ whole + sum(logsumexp(log_p[:, self.fits(r)], axis=1) for r in y[~is_whole])

    def random_params(self, rng, strength, mean=0.0):
        """The thresholds offset the couplings, so that every category gets used."""
        J, matrix = rng.normal(mean, strength, len(self.graph.edges)), np.zeros((self.n, self.n))
        matrix[tuple(self.graph.edges.T)] = J
        middle = (self.scores[:, 0] + self.scores[np.arange(self.n), self.counts - 1]) / 2
        pull = ((matrix + matrix.T) @ middle)[:, None] * (self.scores[:, 1:] - self.scores[:, :1])
        return J, rng.normal(0, 0.5, pull.shape) - pull

    def draw(self, rng, theta, size):
        return self.states[rng.choice(len(self.states), size, p=np.exp(self.log_p(theta)))]
