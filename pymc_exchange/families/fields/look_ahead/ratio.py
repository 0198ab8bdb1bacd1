"""The exchange ratio, with the random numbers of trials for the auxiliary data.

A key is the uniforms that fix a trial: one for its slice, and one for each site. Give each
replicate M keys. The plans' total scale times the keys' mean weight is an unnormalised density for
them, whose normaliser is Z, so equation 22 applies to it. A key that gives an exact draw, with
M - 1 fresh ones, is an exact draw from that density. The same keys serve both ends of the move, so
that most of the noise cancels.
"""

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.families.fields.look_ahead import people, trials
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
    g = _slices_of(rng, start.cut, scores[np.arange(len(scores)), draws])
    estimate = _by_person if len(start.fields) else _for_all
    return estimate(rng, start, end, draws, g, fresh)


def _for_all(rng: Generator, start: Plans, end: Plans, draws: Array, g: Array, fresh: int) -> float:
    """Estimate it where all the replicates have the same chances of the slices."""
    count, (first, second) = len(draws), (_boundaries(plans) for plans in (start, end))
    h = np.searchsorted(second[1:-1], rng.uniform(first[g], first[g + 1]), side="right")
    pairs = g * len(second) + h
    kinds, sizes = np.unique(pairs, return_counts=True)
    dealt = people.undealt(np.column_stack([*np.divmod(kinds, len(second)), sizes]))
    labels = draws[np.argsort(pairs, kind="stable")].T
    log_totals = trials.weigh(start, end, dealt, new_seed(rng), labels).astype(float)

    # Between two boundaries of either end, a uniform picks the same pair of slices.
    cells, step = np.union1d(first, second), max(_CHUNK // count, 1)
    slices = [np.searchsorted(own[1:-1], cells[:-1], side="right") for own in (first, second)]
    for done in range(0, fresh, step):
        sizes = rng.multinomial(count * min(step, fresh - done), np.diff(cells))
        dealt = people.undealt(np.column_stack([*slices, sizes]))
        log_w = trials.weigh(start, end, dealt, new_seed(rng))
        # The keys come slice by slice, and are dealt to the replicates at random.
        owners, tops = rng.permutation(log_w.shape[1]) % count, log_w.max(axis=1, keepdims=True)
        sums = [np.bincount(owners, w) for w in np.exp(log_w - tops, dtype=float)]
        with np.errstate(divide="ignore"):
            log_totals = np.logaddexp(log_totals, tops + np.log(sums))
    rise = log_total(end) - log_total(start)
    return count * rise + float((log_totals[1] - log_totals[0]).sum())


def _by_person(
    rng: Generator, start: Plans, end: Plans, draws: Array, g: Array, fresh: int
) -> float:
    """Estimate it where each replicate has its own field, and so its own chances."""
    first, second, everyone = people.chances_of(start), people.chances_of(end), np.arange(len(g))
    u = rng.uniform(first.boundaries[everyone, g], first.boundaries[everyone, g + 1])
    dealt = people.deal(u[None], first, second)
    log_w = trials.weigh(start, end, dealt, new_seed(rng), draws[dealt.owners].T)
    log_totals, step = people.by_person(log_w, dealt)[:, 0].astype(float), max(_CHUNK // len(g), 1)
    for done in range(0, fresh, step):
        each = min(step, fresh - done)
        dealt = people.deal(rng.random((each, len(g))), first, second)
        log_w = people.by_person(trials.weigh(start, end, dealt, new_seed(rng)), dealt)
        log_totals = np.logaddexp(log_totals, people.log_mean(log_w) + np.log(each))
    return float((second.log_totals - first.log_totals + log_totals[1] - log_totals[0]).sum())


def _boundaries(plans: Plans) -> Array:
    """Return the points from 0 to 1 between which a uniform picks each slice."""
    totals = chances(plans)[: len(plans.cut.centres)].cumsum()
    return np.append(0.0, totals / totals[-1])


def _slices_of(rng: Generator, cut: Cut, scores: Array) -> Array:
    """Draw each replicate's slice, given its scores."""
    u = scores[:, cut.order] @ cut.a
    totals = np.exp(-(np.subtract.outer(cut.centres, u) ** 2) / 2).cumsum(axis=0)
    return (totals < totals[-1] * rng.random(len(scores))).sum(axis=0)
