"""One approximate draw, with nothing learnt beforehand, as a predictive draw has to be made.

A run that is stuck in one mode looks as if it had forgotten its start. So, as in a fit, runs from
far starts must be seen to join it.
"""

import math

import numpy as np

from pymc_exchange.families.base import Family
from pymc_exchange.families.forgetting import MOST, PATIENCE, TIMES, Features, Run, record
from pymc_exchange.types import Approximate, Array, Data, Generator, Params

#: The records of each of the ever longer runs, and the correlation between them that ends those.
_RECORDS, _FORGOTTEN = 12, 0.3
#: A run forgets a state in this many of the strides between its records.
_STRIDES = 6


def approximate_draw(
    rng: Generator, family: Family, x: Data, params: Params, length: Approximate
) -> tuple[Data, bool]:
    """Make transitions from x. Return where they end, and whether the checks of that passed."""
    transition = family.simulator(family.size_of(x)).transition
    far_starts = transition.far_starts(rng, x, params)

    def run(now: Data, n: int) -> Data:
        return transition.run(rng, now, params, n)

    def features(now: Data) -> Array:
        kept = [np.sum(now == s) if np.shape(now) == np.shape(s) else 0 for s in (x, *far_starts)]
        return np.array([family.log_f(now, params), *kept, np.nansum(now)])

    if isinstance(length, int):
        end, stride = run(x, length), math.ceil(length / _RECORDS)
        if not far_starts:
            return end, True
        _, records = record(run, features, end, stride, _RECORDS)
        return end, _time_to_join(run, features, far_starts, records, stride) is not None
    end = x
    for stride in (2**k for k in range(math.ceil(math.log2(MOST / TIMES)) + 1)):
        end, records = record(run, features, end, stride, _RECORDS)
        if _are_uncorrelated(records[:, :2]):  # More features would only add false alarms.
            time = _time_to_join(run, features, far_starts, records, stride)
            # The draw is a later state than any that was tested, so that the tests select nothing.
            return run(end, max(_STRIDES * stride, 2 * (time or 0))), time is not None
    return end, False


def _are_uncorrelated(records: Array) -> bool:
    changes = records - records.mean(axis=0)
    lagged, squares = (changes[1:] * changes[:-1]).sum(axis=0), (changes**2).sum(axis=0)
    return bool(np.ptp(records, axis=0).any() and (lagged <= _FORGOTTEN * squares).all())


def _time_to_join(
    run: Run, features: Features, starts: list[Data], records: Array, stride: int
) -> int | None:
    """Return the transitions that bring every start among the records, or None if too many."""
    margin = records.std(axis=0) + 1e-9 * np.abs(records).max(axis=0)
    low, high = records.min(axis=0) - margin, records.max(axis=0) + margin
    longest = 0
    for x in starts:
        for turn in range(1, PATIENCE * _STRIDES + 1):
            x = run(x, stride)
            found = features(x)
            if ((low <= found) & (found <= high)).all():
                longest = max(longest, turn * stride)
                break
        else:
            return None
    return longest
