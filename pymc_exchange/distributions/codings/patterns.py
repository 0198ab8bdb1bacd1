"""Point patterns."""

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_exchange.data.inputs import (
    read_count,
)
from pymc_exchange.distributions.codings.base import Coding, Lengths
from pymc_exchange.families.base import Family
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Size


class PatternCoding(Coding):
    """Point patterns, padded with rows of NaN to a fixed length."""

    dtype = "float64"

    def __init__(self, family: Family, max_points: int | None) -> None:
        super().__init__(family)
        self.is_default = max_points is None
        self.max_points = 1000 if max_points is None else read_count(max_points, "max_points")

    def observe(self, data: ArrayLike, name: str) -> Array:
        points = self.family.read_data(data, f"The {name}")
        if self.is_default:
            self.max_points = max(self.max_points, 4 * len(points))
        return points

    def stored_shape(self, observed_shape: Lengths) -> Size:
        return self.event_shape()

    def stored_type(self, shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*shape[:-2], None, 2)

    def event_shape(self) -> Size:
        return (self.max_points, 2)

    def blank(self, rng: Generator, shape: Size) -> Array:
        return np.empty((0, 2))

    def size_of(self, shape: Size, name: str) -> Size:
        if shape != self.event_shape():
            raise ValueError(
                f"{name} cannot have shape {shape}: a Strauss variable is one pattern, of shape "
                f"(max_points, 2) = {self.event_shape()}. Make one variable for each pattern."
            )
        return ()

    def encode(self, x: Data, shape: Size) -> Array:
        if len(x) > self.max_points:
            raise ValueError(
                f"A Strauss draw has {len(x)} points, more than max_points={self.max_points}. "
                "Raise max_points."
            )
        return np.vstack([x, np.full((self.max_points - len(x), 2), np.nan)])

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        raise ValueError(
            "An unobserved Strauss pattern cannot be sampled by MCMC. Give observed=, or draw "
            "patterns with pm.sample_prior_predictive."
        )
