"""How each family's draws are laid out in a model and its traces."""

from pymc_exchange.distributions.codings.arrays import ArrayCoding
from pymc_exchange.distributions.codings.base import Coding, Lengths
from pymc_exchange.distributions.codings.counts import CountCoding
from pymc_exchange.distributions.codings.fields import BinaryCoding, FieldCoding, OrdinalCoding
from pymc_exchange.distributions.codings.patterns import (
    OwnPatternCoding,
    PatternCoding,
    TypedPatternCoding,
)

__all__ = [
    "ArrayCoding",
    "BinaryCoding",
    "Coding",
    "CountCoding",
    "FieldCoding",
    "Lengths",
    "OrdinalCoding",
    "OwnPatternCoding",
    "PatternCoding",
    "TypedPatternCoding",
]
