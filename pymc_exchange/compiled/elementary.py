"""Elementary functions of vectors of singles, each good to about 2e-7."""

import math

from pymc_exchange.compiled.jit import inline
from pymc_exchange.compiled.random import Word
from pymc_exchange.compiled.vectors import as_floats, as_ints, to_floats, where

#: Adding this rounds a single to a whole number, which it leaves in the lowest bits.
ROUNDER = 1.5 * 2**23
#: The bits of the square root of 1/2.
_ROOT_HALF = 0x3F3504F3


@inline
def larger(a: Word, b: Word) -> Word:
    return where(a > b, a, b)


@inline
def times_power_of_two(x: Word, rounded: Word) -> Word:
    """Return x times 2^n, where `rounded` is n + `ROUNDER`."""
    return as_floats(as_ints(x) + (as_ints(rounded) << 23))


@inline
def exp(x: Word) -> Word:
    """Return e^x, for x within 80 of 0."""
    rounded = x * (1 / math.log(2)) + ROUNDER
    r = (rounded - ROUNDER) * -math.log(2) + x
    square = r * r
    high = (square * (1 / 720) + (r * (1 / 120) + 1 / 24)) * square + (r * (1 / 6) + 0.5)
    return times_power_of_two(high * square + (r + 1.0), rounded)


@inline
def log(x: Word) -> Word:
    """Return log x, for x of at least 1."""
    exponent = (as_ints(x) - _ROOT_HALF) >> 23
    rest = as_floats(as_ints(x) - (exponent << 23))
    r = (rest - 1.0) / (rest + 1.0)
    square = r * r
    series = ((square * (2 / 7) + 2 / 5) * square + 2 / 3) * square + 2.0
    return series * r + to_floats(exponent) * math.log(2)
