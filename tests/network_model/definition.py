"""A mixed network from its definition, with no code of the package's."""

import itertools

import numpy as np
from scipy import optimize, stats
from scipy.special import logsumexp

from tests import oracles


class Mixed:
    """`counts` has each node's number of answers, or 0 if it is continuous. `x` has NaN for gaps.

    Parameters have a leading axis of draws.
    """

    def __init__(self, counts, x):
        self.counts, self.x, self.n = np.array(counts), x, len(counts)
        self.ordinal, self.normal = np.flatnonzero(counts), np.flatnonzero(self.counts == 0)
        self.m = np.nanmean(x[:, self.ordinal], axis=0)
        self.states = np.array(list(itertools.product(*map(range, self.counts[self.ordinal]))))

    def blocks(self, J, precision):
        W = np.zeros((len(J), self.n, self.n))
        W[:, *np.triu_indices(self.n, 1)] = J
        W, o, c = W + W.mT, self.ordinal, self.normal
        return (
            W[:, o][..., o],
            W[:, o][..., c],
            precision[..., None] * np.eye(len(c)) - W[:, c][..., c],
        )

    def log_f(self, x, J, thresholds, location, precision, h):
        """Return (draws, rows) values. `h` is one row's field on each node."""
        (A, G, P), s = self.blocks(J, precision), x[:, self.ordinal].astype(int)
        y, mu = x[:, self.normal] - location[:, None], np.pad(thresholds, [(0, 0), (0, 0), (1, 0)])
        own = mu[:, np.arange(s.shape[1]), s].sum(-1) + s @ h[self.ordinal] + y @ h[self.normal]
        return own + ((s @ A) * s / 2).sum(-1) + (((s - self.m) @ G - y @ P / 2) * y).sum(-1)

    def log_z(self, J, thresholds, location, precision, h):
        """Sum, over the answers, a Gaussian integral: the peak's height times its width."""
        _, G, P = self.blocks(J, precision)
        x = np.zeros((len(self.states), self.n))
        x[:, self.ordinal] = self.states
        pull = (self.states - self.m) @ G + h[self.normal]
        peaks = self.log_f(x, J, thresholds, 0 * location, precision, h)
        peaks += (pull * np.linalg.solve(P, pull.mT).mT).sum(-1) / 2
        return logsumexp(peaks, axis=1) - np.linalg.slogdet(P / (2 * np.pi))[1] / 2

    def log_likelihood(self, *params):
        """Sum over any missing answers, for data with no covariates."""
        seen, h = self.x[:, self.ordinal], np.zeros(self.n)
        rows, states = ((seen[:, None] == self.states) | np.isnan(seen[:, None])).all(-1).nonzero()
        x = self.x[rows]
        x[:, self.ordinal] = self.states[states]
        by_row = np.logaddexp.reduceat(self.log_f(x, *params, h), np.unique(rows, True)[1], axis=1)
        return by_row.sum(axis=1) - len(self.x) * self.log_z(*params, h)

    def by_graph(self, rng, scale, size=6000):
        """Return every graph, and for each the draws of J with their log importance weights.

        The weights' mean is the graph's evidence, under the prior before its cut is scaled up.
        """
        graphs = oracles.all_states(self.n * (self.n - 1) // 2, (0, 1)).astype(bool)
        q, c, d = self.counts.max() - 1, len(self.normal), len(self.ordinal)
        found = []
        for on in graphs:

            def target(z, on=on):
                slab, mu, location, log_p = np.split(z, np.cumsum([on.sum(), d * q, c]), axis=1)
                J = np.zeros((len(z), len(on)))
                J[:, on] = slab
                is_allowed = np.linalg.eigvalsh(self.blocks(J, np.exp(log_p))[2])[:, 0] > 0
                total = self.log_likelihood(J, mu.reshape(-1, d, q), location, np.exp(log_p))
                for values, sd in (slab, scale), (mu, 10), (location, 1):
                    total += (-((values / sd) ** 2) / 2 - np.log(sd * (2 * np.pi) ** 0.5)).sum(1)
                total += (2 * log_p - np.exp(log_p)).sum(axis=1)
                return J, np.where(is_allowed, total, -1e6)

            def descent(z, target=target):
                values = target(np.vstack([z, z + 1e-6 * np.eye(len(z))]))[1]
                return -values[0], (values[0] - values[1:]) / 1e-6

            peak = optimize.minimize(
                descent, np.zeros(on.sum() + d * q + 2 * c), jac=True, tol=1e-2
            )
            steps = 1e-3 * np.eye(len(peak.x))
            hessian = (
                np.array([descent(peak.x + e)[1] - descent(peak.x - e)[1] for e in steps]) / 2e-3
            )
            proposal = stats.multivariate_t(peak.x, np.linalg.inv(hessian + hessian.T) * 2, df=8)
            z = proposal.rvs(size, rng)
            J, log_target = target(z)
            found.append((J, log_target - proposal.logpdf(z)))
        return graphs, *map(np.array, zip(*found, strict=True))


def share_after_cut(rng, nodes, groups, scale, size=40_000):
    """Return the share of indicators that are on in the surviving forward draws, and its error."""
    i, j = np.tril_indices(nodes, -1)
    on, P = rng.random((size, 1, len(i))) < 0.5, np.zeros((size, groups, nodes, nodes))
    slab, common = rng.normal(0, scale, (2, *on.shape))
    P[..., i, j] = -slab * on if groups == 1 else -common - [[0.5], [-0.5]] * on * slab
    P[..., range(nodes), range(nodes)] = rng.gamma(2, size=P.shape[:-1])
    shares = on[(np.linalg.eigvalsh(P)[..., 0] > 0).all(axis=1)].mean(axis=(1, 2))
    return shares.mean(), shares.std() / np.sqrt(len(shares))
