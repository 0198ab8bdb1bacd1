"""Exact draws: a trial of a bound is accepted with its weight for a probability."""

import math

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.families.fields.look_ahead import people, trials
from pymc_exchange.families.fields.look_ahead.plans import Plans
from pymc_exchange.families.fields.look_ahead.slices import chances, log_total
from pymc_exchange.types import Array, Generator

#: The labels that are held at once.
_CHUNK = 2**22
#: A round is worth at least the first number of trials. The second show a person's mean weight.
_LEAST_ROUND, _TELLING = 512, 16


def accept(rng: Generator, bound: Plans, draws: Array, most: int) -> tuple[int, int]:
    """Fill (replicates, sites) labels with exact draws, and return their number and the trials'.

    It stops after `most` trials, or as soon as the count so far shows that they will not do.
    """
    (wanted, n), found, made = draws.shape, 0, 0
    if not math.isfinite(log_total(bound)):
        return found, made
    while found < wanted and made < most and made * wanted < 2 * (found + 12) * most:
        left = wanted - found
        enough = (left + 2 * math.sqrt(left)) * (made + 2) / (found + 1)
        count = int(min(enough, most - made, _CHUNK // n))
        labels, log_w = trials.simulate(
            bound, rng.multinomial(count, chances(bound)), new_seed(rng)
        )
        # The trials come slice by slice, so those that are accepted must be shuffled.
        kept = rng.permutation(np.flatnonzero(log_w > -rng.standard_exponential(count)))[:left]
        draws[found : found + len(kept)] = labels[:, kept].T
        found, made = found + len(kept), made + count
    return found, made


def accept_each(rng: Generator, bound: Plans, draws: Array, most: int) -> tuple[Array, int]:
    """Fill (people, sites) labels with exact draws. Return who has none, and the trials made.

    A person is given up after `most` trials, or as soon as the weights show that those will not do.
    """
    chances, has_draw = people.chances_of(bound), np.zeros(len(draws), bool)
    left, sums = np.flatnonzero(np.isfinite(chances.log_totals)), np.zeros(len(draws))
    tried = made = 0
    while len(left) and tried < most:
        each = min(max(tried, _LEAST_ROUND // len(left), 2), most - tried)
        each = max(min(each, _CHUNK // (len(left) * draws.shape[1])), 1)
        own, u = people.Chances(*(part[left] for part in chances)), rng.random((each, len(left)))
        labels, log_w = trials.simulate_each(people.only(bound, left), own, u, new_seed(rng))
        is_accepted = log_w > -rng.standard_exponential(u.shape)
        found = np.flatnonzero(is_accepted.any(axis=0))
        draws[left[found]] = labels[:, is_accepted.argmax(axis=0)[found], found].T
        has_draw[left[found]], tried, made = True, tried + each, made + u.size
        sums[left] += np.exp(log_w).sum(axis=0)
        left = left[~has_draw[left] & ((tried < _TELLING) | (sums[left] * most > tried))]
    return np.flatnonzero(~has_draw), made
