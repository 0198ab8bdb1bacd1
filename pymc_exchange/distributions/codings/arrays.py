"""A user's own arrays."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import DTypeLike
from pytensor.tensor import TensorVariable

from pymc_exchange.data.inputs import (
    read_numbers,
    refuse_where,
)
from pymc_exchange.distributions.codings.base import Coding, Lengths
from pymc_exchange.families.custom.arrays import wide_type
from pymc_exchange.families.custom.callables import CallableFamily
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Size


class ArrayCoding(Coding):
    """Whatever array a user's sampler returns."""

    family: CallableFamily
    #: Under a signature: the parameters' shapes; and one observation, to show its shape and to
    #: stand in the missing ones at first.
    param_shapes: tuple[Size, ...] = ()
    example: Array = np.zeros(())

    def __init__(self, family: CallableFamily, dtype: DTypeLike | None) -> None:
        super().__init__(family)
        self.is_default = dtype is None
        self._adopt(dtype or "float64")

    def _adopt(self, dtype: DTypeLike) -> None:
        self.dtype, self.family.dtype = np.dtype(dtype).name, wide_type(np.dtype(dtype))

    def observe(self, data: ArrayLike, name: str) -> Array:
        cure = "For data that is no array, give the callables to ExchangeStep itself."
        values, kind = read_numbers(data, name, cure), np.asarray(data).dtype.kind
        is_missing = is_bad = np.isnan(values)
        if self.family.signature and values.size:
            size = self.size_of(values.shape, f"The {name}")
            is_lost = is_missing.reshape(*size, -1).all(axis=-1)
            is_bad = is_missing & ~is_lost.reshape(size + (1,) * (values.ndim - len(size)))
            self.example = values[np.unravel_index(is_lost.argmin(), size)]
            if is_lost.any() and not (values[~is_missing] % 1).any():
                kind = "i"  # NaN made floats of them.
        advice = (
            "An Intractable variable cannot have missing cells, but with a signature it may lack "
            "whole observations."
        )
        refuse_where(is_bad, values, name, advice, data)
        if kind in "iu":
            refuse_where(abs(values) >= 2**53, values, name, f"That would be rounded. {cure}")
        if self.is_default:
            self._adopt({"b": "bool", "i": "int64", "u": "int64"}.get(kind, "float64"))
        if np.dtype(self.dtype).kind != "f":
            known = np.where(is_missing, 0.0, values)
            advice = f"The variable's dtype, {self.dtype}, cannot hold it. Give dtype='float64'."
            refuse_where(known.astype(self.dtype) != known, values, name, advice)
        return values

    def read_given(self, data: ArrayLike) -> Array:
        """Check new data, and return it in the variable's type.

        The variable's type is settled by now, so new data has to take it.
        """
        self.is_default = False
        return super().read_given(data)

    def event_shape(self) -> Size:
        return self.example.shape

    def implied_size(self, params: list[TensorVariable], now: Size) -> Lengths:
        if not (self.family.signature and now):
            return now
        pairs = zip(params, self.family.signature.params, strict=True)
        return tuple(pt.broadcast_shape(*(p[(..., *[0] * len(core))] for p, core in pairs)))

    def size_of(self, shape: Size, name: str) -> Size:
        if not (signature := self.family.signature):
            return ()
        size = signature.size_of(shape, name)
        signature.event_shape(list(self.param_shapes), shape)
        return size

    def blank(self, rng: Generator, shape: Size) -> Array:
        return np.zeros(shape) + self.example

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        return pt.broadcast_to(self.example.astype(self.dtype), shape)

    def encode(self, x: Data, shape: Size) -> Array:
        stored = np.asarray(x).astype(self.dtype)
        if stored.shape != shape:
            raise ValueError(
                f"sampler returned shape {stored.shape}, but the variable has shape {shape}. Give "
                "observed= or shape= to match, or max_points, for patterns that vary in length."
            )
        if stored.dtype.kind != "f" and not np.array_equal(stored, x):
            raise ValueError(
                f"sampler returned values that the variable's dtype, {self.dtype}, cannot hold. "
                "Give dtype='float64'."
            )
        return stored
