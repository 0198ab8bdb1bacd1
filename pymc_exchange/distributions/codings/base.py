"""The link between a variable and its family."""

import copy
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_exchange.data.inputs import (
    refuse_missing,
)
from pymc_exchange.errors import warn
from pymc_exchange.families.approximate import approximate_draw
from pymc_exchange.families.base import Family
from pymc_exchange.guards.routes import current_value
from pymc_exchange.types import Approximate, Array, ArrayLike, Data, Generator, Params, Size

#: A shape, whose lengths may be symbolic.
Lengths: TypeAlias = tuple[int | TensorVariable, ...]


class Coding:
    """The link between one random variable's values and its family's own form of x."""

    dtype = "int64"
    #: The values that an entry can take, if they are few.
    states: Array | None = None
    #: Whether the variable was added to a model, where its log density is a term of a sum.
    in_model = False
    #: The transitions that replace an exact draw.
    approximate: Approximate = None
    #: The data, or else the initval, at which those start: an array, or a tensor that may change.
    origin: Any = None
    #: Compares the labels on data with the graph's and the model's, once the variable is in one.
    check_labels: Callable[[Any], None] | None = None
    #: Whether Z is computed, which makes an ordinary distribution.
    is_tractable = False

    def __init__(self, family: Family) -> None:
        self.family = family

    def draw(self, rng: Generator, natural: Params, shape: Size, name: str) -> Array:
        """Return a value of the variable: an exact draw, unless `approximate` was asked for."""
        family = self.family
        params, size = family.in_domain(natural, self.size_of(shape, name))
        if not self.approximate:
            return self.encode(family.simulator(size).exact_draw(rng, params), shape)
        origin, x = self.current_origin(), self.blank(rng, shape)
        if origin is not None and self.stored_shape(np.shape(origin)) == shape:
            missing = np.isnan(origin)
            x = np.where(missing, x, origin) if missing.any() else origin
        x = family.read_data(np.asarray(x, self.dtype))
        return self.encode(self.draw_approximately(rng, family, x, params, name), shape)

    def draw_approximately(
        self, rng: Generator, family: Family, x: Data, params: Params, name: str
    ) -> Data:
        """Return the end of the transitions from x, with a warning if they fell short."""
        end, has_mixed = approximate_draw(rng, family, x, params, self.approximate)
        if not has_mixed:
            warn(
                f"A draw of {name} may still resemble its start: its transitions mix too slowly, "
                "or runs from far starts end elsewhere, as they do if the model has a second mode. "
                "Use exact draws, more transitions or ones that can cross, or weaker couplings."
            )
        return end

    def current_origin(self) -> Array | None:
        if not isinstance(self.origin, Variable):
            return self.origin
        return np.ma.filled(current_value(self.origin).astype(float), np.nan)

    def following(self, data: Variable) -> Self:
        """Return a coding for draws that stand beside this data, by whatever route it came."""
        coding = copy.copy(self)
        coding.origin = data
        return coding

    def read_given(self, data: ArrayLike) -> Array:
        """Check data that comes by ``pm.observe`` or ``pm.do``, and return it in `dtype`."""
        values = copy.copy(self).observe(data, "data given")
        refuse_missing(values, "The data given")
        if self.check_labels is not None:
            self.check_labels(data)
        stored = values.astype(self.dtype)
        if not np.array_equal(stored, values) and "int" in self.dtype:
            raise ValueError(
                f"The data given has values that the variable's dtype, {self.dtype}, cannot hold. "
                "Give dtype='float64'."
            )
        return stored

    def convert(self, params: list[TensorVariable]) -> list[TensorVariable]:
        """Return the variable's parameters, once the user's have been checked by `family`."""
        return params

    def blank(self, rng: Generator, shape: Size) -> Array:
        """Return where transitions start, if there is no data."""
        return np.zeros(shape)

    def observe(self, data: ArrayLike, name: str) -> Array:
        """Check observed data and adopt its coding. Missing cells come back as NaN."""
        raise NotImplementedError

    def stored_shape(self, observed_shape: Lengths) -> Lengths:
        """Return the variable's shape, given its data's."""
        return observed_shape

    def stored_type(self, shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        """Return the lengths that both the variable's draws and any data of it must have."""
        return shape

    def event_shape(self) -> Size:
        """Return the shape of one replicate, where no shape was asked for."""
        return ()

    def implied_size(self, params: list[TensorVariable], now: Size) -> Lengths:
        """Return the replicate axes that the parameters imply, given what those are `now`."""
        return now

    def size_of(self, shape: Size, name: str) -> Size:
        """Return the replicate axes of a variable of this shape."""
        return shape

    def encode(self, x: Data, shape: Size) -> Array:
        """Turn a draw into a value of the variable."""
        return np.asarray(x, dtype=self.dtype).reshape(shape)

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        """Return the value at which an unobserved variable starts."""
        return pt.zeros(shape, dtype=self.dtype)
