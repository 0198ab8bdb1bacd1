"""Point patterns."""

from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_exchange.data.inputs import as_masked, read_count, read_numbers, refuse_where
from pymc_exchange.data.padding import is_padded, padded, without_padding
from pymc_exchange.data.point_types import could_be_miscounted
from pymc_exchange.distributions.codings.base import Coding, Lengths
from pymc_exchange.families.base import Family
from pymc_exchange.families.custom.callables import CallableFamily
from pymc_exchange.families.points.multi_strauss import MultiStraussFamily
from pymc_exchange.guards.routes import as_tensor, current_value
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Size


class PatternCoding(Coding):
    """Point patterns. Draws are padded with rows of NaN to a fixed length, and data is not."""

    dtype = "float64"
    #: The shape of one point.
    point: Size = (2,)

    def __init__(self, family: Family, max_points: int | None) -> None:
        super().__init__(family)
        self.is_default = max_points is None
        self.max_points = 1000 if max_points is None else read_count(max_points, "max_points")

    def observe(self, data: ArrayLike, name: str) -> Array:
        points = self.family.read_data(data, f"The {name}")
        if self.is_default:
            self.max_points = max(self.max_points, 4 * len(points))
        return points

    def current_origin(self) -> Array | None:
        return without_padding(super().current_origin())

    def stored_shape(self, observed_shape: Lengths) -> Size:
        return self.event_shape()

    def stored_type(self, shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*shape[: -len(self.event_shape())], None, *self.point)

    def event_shape(self) -> Size:
        return (self.max_points, *self.point)

    def blank(self, rng: Generator, shape: Size) -> Array:
        return np.empty((0, *self.point))

    def size_of(self, shape: Size, name: str) -> Size:
        if shape != self.event_shape():
            raise ValueError(
                f"{name} cannot have shape {shape}: the variable is one pattern, of max_points "
                f"rows, in shape {self.event_shape()}. Make one variable for each pattern."
            )
        return ()

    def encode(self, x: Data, shape: Size) -> Array:
        if len(x) > self.max_points:
            raise ValueError(
                f"A draw has {len(x)} points, more than max_points={self.max_points}. "
                "Raise max_points."
            )
        return padded(x, self.max_points)

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        raise ValueError(
            "An unobserved point pattern cannot be sampled by MCMC. Give observed=, or draw "
            "patterns with pm.sample_prior_predictive."
        )


class TypedPatternCoding(PatternCoding):
    """Patterns with a third column, which counts types from 0."""

    family: MultiStraussFamily
    point = (3,)

    def observe(self, data: ArrayLike, name: str) -> Array:
        types = self.family.types
        if could_be_miscounted(types) and not isinstance(data, pd.DataFrame):
            cells = as_masked(data, f"The {name}").compressed()
            if cells.size and not any(isinstance(cell, str) for cell in cells):
                raise ValueError(
                    f"The {name} is an array of numbers, whose third column could hold the names "
                    f"{types.tolist()} or count them from 0. Give a DataFrame, which is read by "
                    f"name; or count from 0, and give types=range({len(types)})."
                )
        return super().observe(data, name)


class OwnPatternCoding(PatternCoding):
    """The patterns of a user's own functions, which get the data padded only if it came so."""

    family: CallableFamily

    @classmethod
    def if_meant(
        cls,
        family: CallableFamily,
        max_points: int | None,
        dtype: DTypeLike | None,
        observed: Data,
        shape: Data,
    ) -> Self | None:
        """Return this coding if `max_points` or padded data shows that a variable is a pattern."""
        if max_points is None and observed is None:
            return None
        if observed is None:
            data = np.empty((0, *((2,) if shape is None else np.ravel(shape)[1:])))
        else:
            given = (
                current_value(as_tensor(observed)) if isinstance(observed, Variable) else observed
            )
            cells = as_masked(given, "observed")
            data = np.where(cells.mask, np.nan, 0.0)
        if max_points is None and (family.signature or not is_padded(data)):
            return None
        if family.signature or np.dtype(dtype).kind != "f" or not data.ndim:
            raise ValueError(
                "max_points, or NaN at the end of the data, makes the variable one pattern: rows "
                "of floats, padded with NaN. Give such data, and no signature or dtype. Missing "
                "observations need a signature and no max_points."
            )
        family.dtype = np.dtype(cls.dtype)
        family.padded_to = len(data) if is_padded(data) else 0
        coding = cls(family, len(data) if max_points is None else max_points)
        coding.point = data.shape[1:]
        return coding

    def observe(self, data: ArrayLike, name: str) -> Array:
        points = without_padding(read_numbers(data, name, "Give a row of numbers for each point."))
        advice = (
            "An Intractable variable cannot have missing cells. Only whole rows at the end may be "
            "NaN, as padding."
        )
        refuse_where(np.isnan(points), points, name, advice)
        return points

    def encode(self, x: Data, shape: Size) -> Array:
        points = without_padding(np.asarray(x, float))
        if points.shape[1:] != self.point or not points.ndim:
            raise ValueError(
                f"A draw has shape {np.shape(x)}, but each of its rows should be a point of shape "
                f"{self.point}. Give observed= or shape= to match."
            )
        return super().encode(points, shape)
