"""Counter-based random numbers.

``bits(key, counter)`` is a pure function, so coupling from the past can replay any time step
without having stored it. The generator is SplitMix64 (Steele, Lea and Flood 2014).
"""

from typing import Any, TypeAlias

import numpy as np

from pymc_exchange.compiled.jit import helper, inline
from pymc_exchange.types import Array, Generator

#: 64 bits, or a vector of them. Only numba can tell which.
Word: TypeAlias = Any
STRIDE = np.uint64(0x9E3779B97F4A7C15)


def new_seed(rng: Generator) -> int:
    """Draw a seed that fits an int64, so that a kernel is compiled for one type only."""
    return int(rng.random() * 2.0**53)


@helper
def mix(z: Word) -> Word:
    """Scramble a 64-bit word, or a vector of them."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def bits(key: Word, counter: Word) -> Word:
    """Return 64 random bits. The result may serve as the key of a further stream."""
    return mix(np.uint64(key) + (np.uint64(counter) + np.uint64(1)) * STRIDE)


@inline
def uniform(key: Word, counter: Word) -> float:
    """Return a uniform number strictly between 0 and 1."""
    return (np.int64(bits(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def choose(totals: Array, u: float) -> int:
    """Pick an index by its weight, given their running totals. One of weight 0 is never chosen."""
    wanted, first, length = u * totals[len(totals) - 1], 0, len(totals)
    while length > 1:  # This bisects without a branch.
        half = length >> 1
        first += half if totals[np.uint64(first + half - 1)] < wanted else 0
        length -= half
    return first
