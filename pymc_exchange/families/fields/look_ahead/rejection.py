"""Exact draws: a trial of a bound is accepted with its weight for a probability."""

import math

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.families.fields.look_ahead import trials
from pymc_exchange.families.fields.look_ahead.plans import Plans
from pymc_exchange.families.fields.look_ahead.slices import chances, log_total
from pymc_exchange.types import Array, Generator

#: The labels that are held at once.
_CHUNK = 2**22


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
