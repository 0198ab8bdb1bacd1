"""The order in which a network's sites are drawn. Any is valid, but it decides how well plans fit.

A site's parabola has to follow psi over the range of its field from the earlier sites. So a skewed
site with strong couplings should come early, where that range is short.
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, kernel
from pymc_exchange.families.fields.look_ahead.plans import Network
from pymc_exchange.types import Array


def drawing_order(network: Network, a: Array, pilot: Array, spread: Array) -> Array:
    """Order the sites for slices along `a`, given (sites, chains) scores and their covariance."""
    along, scores = spread @ a, network.scores.astype(np.float32)
    variances = spread.diagonal() - along**2 / (1 + a @ along)  # within a slice
    parts = (network.J - np.outer(a, a)) ** 2 * variances
    np.fill_diagonal(parts, 0.0)
    seen = (pilot[:, None] == scores[..., None]).sum(axis=2) + 0.5
    return _last_to_first(parts, np.log(seen), network.scores, network.counts)


@kernel
def _last_to_first(parts: Array, table: Array, scores: Array, counts: Array) -> Array:
    """Put last the site that fits best, and so on back to the first.

    ``parts[k, j]`` is what site j adds to the variance of site k's field.
    """
    n = len(parts)
    order, variances = np.empty(n, np.int64), np.zeros(n)
    for k in range(n):
        order[k] = k
        for j in range(n):
            variances[k] += parts[k, j]
    for last in range(n - 1, 0, -1):
        allow_interrupt(last, 100 * n)
        best, least = last, np.inf
        for place in range(last + 1):
            k = order[place]
            misfit = _misfit(table[k], scores[k], counts[k], math.sqrt(max(variances[k], 0.0)))
            if misfit < least:
                best, least = place, misfit
        order[best], order[last] = order[last], order[best]
        for k in range(n):
            variances[k] -= parts[k, order[last]]
    return order


@helper
def _misfit(table: Array, scores: Array, count: int, sd: float) -> float:
    """Return the variance of what a parabola leaves of psi, for a Normal field with this sd.

    It comes from psi's third and fourth differences.
    """
    third = fourth = 0.0
    for step, for_third, for_fourth in (
        (-2, -1, 1),
        (-1, 2, -4),
        (0, 0, 6),
        (1, -2, -4),
        (2, 1, 1),
    ):
        top, total = abs(step * sd * scores[0]), 0.0
        for c in range(count):
            total += math.exp(table[c] + step * sd * scores[c] - top)
        psi = top + math.log(total)
        third, fourth = third + for_third * psi / 2, fourth + for_fourth * psi
    return third**2 / 6 + fourth**2 / 24
