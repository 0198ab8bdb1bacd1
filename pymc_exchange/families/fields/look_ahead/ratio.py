"""The exchange ratio, with the random numbers of trials for the auxiliary data.

A key is the uniforms that fix a trial: one for its slice, and one for each site. Give each
replicate M keys. The plans' total scale times the keys' mean weight is an unnormalised density for
them, whose normaliser is Z, so equation 22 applies to it. A key that gives an exact draw, with
M - 1 fresh ones, is an exact draw from that density. The same keys serve both ends of the move, so
that most of the noise cancels.
"""

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.families.fields.look_ahead import trials
from pymc_exchange.families.fields.look_ahead.plans import Cut, Plans
from pymc_exchange.families.fields.look_ahead.slices import chances, log_total
from pymc_exchange.types import Array, Generator

#: The keys that are held at once.
_CHUNK = 2**17


def log_ratio(
    rng: Generator, start: Plans, end: Plans, scores: Array, draws: Array, fresh: int
) -> float:
    """Estimate the log of (Z(end) / Z(start)) ^ replicates, from exact draws at the start.

    `draws` are (replicates, sites) labels, and each is joined by so many `fresh` keys.
    """
    count, (first, second) = len(draws), (_boundaries(plans) for plans in (start, end))
    g = _slices_of(rng, start.cut, scores[np.arange(len(scores)), draws])
    h = np.searchsorted(second[1:-1], rng.uniform(first[g], first[g + 1]), side="right")
    pairs = g * len(second) + h
    kinds, sizes = np.unique(pairs, return_counts=True)
    runs = np.column_stack([*np.divmod(kinds, len(second)), sizes])
    labels = draws[np.argsort(pairs, kind="stable")].T
    log_totals = trials.weigh(start, end, runs, new_seed(rng), labels).astype(float)

    # Between two boundaries of either end, a uniform picks the same pair of slices.
    cells, step = np.union1d(first, second), max(_CHUNK // count, 1)
    slices = [np.searchsorted(own[1:-1], cells[:-1], side="right") for own in (first, second)]
    for done in range(0, fresh, step):
        sizes = rng.multinomial(count * min(step, fresh - done), np.diff(cells))
        log_w = trials.weigh(start, end, np.column_stack([*slices, sizes]), new_seed(rng))
        # The keys come slice by slice, and are dealt to the replicates at random.
        owners, tops = rng.permutation(log_w.shape[1]) % count, log_w.max(axis=1, keepdims=True)
        sums = [np.bincount(owners, w) for w in np.exp(log_w - tops, dtype=float)]
        with np.errstate(divide="ignore"):
            log_totals = np.logaddexp(log_totals, tops + np.log(sums))
    rise = log_total(end) - log_total(start)
    return count * rise + float((log_totals[1] - log_totals[0]).sum())


def _boundaries(plans: Plans) -> Array:
    """Return the points from 0 to 1 between which a uniform picks each slice."""
    totals = chances(plans)[: len(plans.cut.centres)].cumsum()
    return np.append(0.0, totals / totals[-1])


def _slices_of(rng: Generator, cut: Cut, scores: Array) -> Array:
    """Draw each replicate's slice, given its scores."""
    u = scores[:, cut.order] @ cut.a
    totals = np.exp(-(np.subtract.outer(cut.centres, u) ** 2) / 2).cumsum(axis=0)
    return (totals < totals[-1] * rng.random(len(scores))).sum(axis=0)
