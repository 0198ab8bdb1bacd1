"""The mean and covariance of a network's statistics T, from weighted trials.

The pseudo-likelihood's score g has the mean 0 under the model, and it follows T closely. So
T - B g has the mean of T and a small part of its noise, if B is the regression of T on g. Any B is
as valid, so one that was fitted while tuning serves throughout.

Here T is each edge's product of centred scores, and then each site's indicators of all its labels
but the first.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.families.effort import Effort
from pymc_exchange.families.fields.look_ahead import plans, trials
from pymc_exchange.families.fields.look_ahead.plans import Network, Plan
from pymc_exchange.families.fields.look_ahead.sampler import LookAhead, Row
from pymc_exchange.types import Array, Generator

#: A small fit is cheap, so it takes as many trials as one of this many statistics.
_LEAST_STATISTICS = 600
#: A label that is hardly seen must not get a huge coefficient. This many made-up trials see to it.
_RIDGE = 2.0
#: No log weight counts for more than this over that of the top 3%. That matters only far from a
#: posterior, where a rough force toward it is of more use than a wild one.
_HEAVIEST = 2.5
#: The entries of `trials.describe` that are held at once, which should fit a core's cache.
_CHUNK = 2**17


def statistic_count(sampler: LookAhead) -> int:
    return len(sampler.edges[0]) + sampler.scores[:, 1:].size


def natural(sampler: LookAhead, network: Network) -> Array:
    """Return the coefficients of T in log f."""
    table = np.where(network.table > -np.inf, network.table - network.table[:, :1], 0.0)
    return np.concatenate([network.J[sampler.edges], table[:, 1:].ravel()])


def fit(
    rng: Generator, sampler: LookAhead, row: Row, is_bound: bool, each: int
) -> tuple[Array, Array]:
    """Return the covariance of T, and B."""
    (i, j), n, p = sampler.edges, len(sampler.scores), statistic_count(sampler)
    count = each * max(p, _LEAST_STATISTICS)
    gram, mass, origin = np.zeros((2 * p + 1, 2 * p + 1), np.float32, order="F"), 0.0, None
    for rows, w in _trials(rng, row, is_bound, count, 2**22 // p):
        s, excess, (chances, misses) = rows[:n], rows[n : 2 * n], np.split(rows[2 * n :], 2)
        g = excess[i] * s[j] + s[i] * excess[j]
        x = np.concatenate([s[i] * s[j], chances + misses, g, misses, np.ones_like(w)[None]])
        if origin is None:  # Single precision needs T to be roughly centred.
            origin = x[:p] @ w / w.sum()
        x[:p] -= origin[:, None]
        x *= np.sqrt(w)
        gram = scipy.linalg.blas.ssyrk(1.0, x.T, 1.0, gram, trans=1, overwrite_c=True)
        mass += float(w.sum())
    mean = gram[:-1, -1] / np.float32(mass)
    gram = gram[:-1, :-1] / np.float32(mass) - np.outer(mean, mean)
    covariance, cross, noise = np.triu(gram[:p, :p]), gram[:p, p:], gram[p:, p:].astype(float)
    half = sampler.scores[:, 0] ** 2
    noise[np.diag_indices(p)] += _RIDGE / count * np.append(half[i] * half[j], np.ones(p - len(i)))
    # The regression shrinks toward the B that replaces one site by its conditional mean.
    plain = np.where(np.arange(p) < len(i), 0.5, 1.0)
    cross[np.diag_indices(p)] += plain * (noise.diagonal() - gram.diagonal()[p:])
    B = np.linalg.solve(np.triu(noise) + np.triu(noise, 1).T, cross.T).T
    return covariance + np.triu(covariance, 1).T.astype(float), B.astype(np.float32)


def mean(
    rng: Generator,
    sampler: LookAhead,
    row: Row,
    count: int,
    fitted: tuple[bool, Array],
    effort: Effort,
) -> tuple[Array, Array]:
    """Estimate the mean of each edge's pair term, and the chance of each site's labels."""
    (i, j), (n, q), (is_bound, B) = sampler.edges, sampler.scores.shape, fitted
    products, singles, mass = np.zeros((2 * n, n)), np.zeros(2 * n * (q - 1)), 0.0
    for rows, w in _trials(rng, row, is_bound, count, _CHUNK // (2 * n * q)):
        products += rows[: 2 * n] @ (rows[:n] * w).T
        singles += rows[2 * n :] @ w
        mass += float(w.sum())
    cost = 3 * count * sampler.trial_cost
    effort.add(2 * count * n, sampler.row_cost + B.size / 4 + cost)
    chances, misses = singles.reshape(2, -1)
    g = np.concatenate([products[n + i, j] + products[n + j, i], misses], dtype=np.float32)
    T = (np.concatenate([products[i, j], chances + misses]) - B @ g) / mass
    shares = np.empty((n, q))
    shares[:, 1:] = T[len(i) :].reshape(n, -1)
    shares[:, 0] = 1 - shares[:, 1:].sum(axis=1)
    s, c = (shares * sampler.scores).sum(axis=1), sampler.centres
    return T[: len(i)] + c[i] * s[j] + s[i] * c[j] + c[i] * c[j], shares


def _trials(
    rng: Generator, row: Row, is_bound: bool, count: int, most: int
) -> Iterator[tuple[Array, Array]]:
    """Yield what `trials.describe` gives, and weights near 1, for at most so many at a time."""
    plan, (J, table, scores, counts) = row.plan(is_bound), row.network
    single = plans.in_single_precision
    table = single(np.maximum(table - table.max(axis=1, keepdims=True), -1e30))
    model = Plan(single(J), 0 * plan.shift, table, plan.scores, counts, plan.parabolas, 0.0)
    pieces = math.ceil(count / max(most, trials.BATCH))
    width = trials.BATCH * math.ceil(count / pieces / trials.BATCH)
    rows, log_w = np.zeros((2 * scores.size, width), np.float32), np.empty(width, np.float32)
    level = None
    for _ in range(pieces):
        trials.describe(plan, model, new_seed(rng), rows, log_w)
        level = np.partition(log_w, -width // 32)[-width // 32] if level is None else level
        yield rows, np.exp(np.minimum(np.maximum(log_w - level, -30), _HEAVIEST))
