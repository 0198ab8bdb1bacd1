"""How each family's draws are laid out in a model and its traces."""

import copy
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import DTypeLike
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_exchange.data.inputs import (
    as_masked,
    in_columns,
    read_count,
    read_numbers,
    refuse_missing,
    refuse_where,
)
from pymc_exchange.distributions.kernel_op import entry_by_entry
from pymc_exchange.errors import warn
from pymc_exchange.families.base import Effort, Family
from pymc_exchange.families.counts import series
from pymc_exchange.families.counts.com_poisson import (
    COMPoissonByMean,
    COMPoissonByRate,
    read_counts,
)
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.families.fields.ordinal.family import OrdinalMRFFamily
from pymc_exchange.families.forgetting import run_until_forgotten
from pymc_exchange.guards.routes import current_value
from pymc_exchange.types import Approximate, Array, ArrayLike, Data, Generator, Params, Size

#: A shape, whose lengths may be symbolic.
Lengths: TypeAlias = tuple[int | TensorVariable, ...]
#: In fewer rows than this, an item is often constant by chance.
_FEW_REPLICATES = 20


class Coding:
    """The link between one random variable's values and its family's own form of x."""

    dtype = "int64"
    #: The values that an entry can take, if they are few.
    states: Array | None = None
    #: Whether the variable was added to a model, where its log density is a term of a sum.
    in_model = False
    #: The transitions that stand in for an exact draw.
    approximate: Approximate = None
    #: The data, or else the initval, at which those start: an array, or a tensor that may change.
    origin: Any = None
    #: Compares the labels on data with the graph's and the model's, once the variable is in one.
    check_labels: Callable[[Any], None] | None = None
    #: Whether Z is computed, which makes an ordinary distribution.
    is_tractable = False

    def __init__(self, family: Family) -> None:
        self.family, self._effort = family, Effort()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _effort=Effort())

    def draw(self, rng: Generator, natural: Params, shape: Size, name: str) -> Array:
        """Return a value of the variable: an exact draw, unless `approximate` was asked for."""
        family = self.family
        params, size = family.in_domain(natural, self.size_of(shape, name))
        if not self.approximate:
            return self.encode(family.draw(rng, params, size, self._effort), shape)
        origin, x = self.current_origin(), self.blank(rng, shape)
        if origin is not None and self.stored_shape(np.shape(origin)) == shape:
            missing = np.isnan(origin)
            x = np.where(missing, x, origin) if missing.any() else origin
        x = family.read_data(np.asarray(x, self.dtype))

        def run(x: Data, n: int) -> Data:
            return family.run(rng, x, params, n, self._effort)

        def features(now: Data) -> Array:
            kept = np.sum(now == x) if np.shape(now) == np.shape(x) else 0
            return np.array([family.log_f(now, params), kept])

        if self.approximate != "auto":
            return self.encode(run(x, self.approximate), shape)
        end, has_forgotten = run_until_forgotten(run, features, x)
        if not has_forgotten:
            warn(f"A draw of {name} may still resemble its start, after thousands of transitions.")
        return self.encode(end, shape)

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
        if not np.array_equal(stored := values.astype(self.dtype), values) and "int" in self.dtype:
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


class FieldCoding(Coding):
    """Labels, in the graph's shape or flat."""

    family: PairwiseField
    states: Array

    def __init__(self, family: PairwiseField) -> None:
        super().__init__(family)
        self.states = family.states.astype(np.int64)

    def observe(self, data: ArrayLike, name: str) -> Array:
        values = self.family.read_values(data, name)
        if (counted := self.family.counted(values.shape, None)) is not None:
            _warn_of_inverted_mask(values[counted], as_masked(data, name)[~counted], name)
        return values

    def event_shape(self) -> Size:
        return self.family.graph.shape

    def size_of(self, shape: Size, name: str) -> Size:
        return self.family.split_shape(shape, name)

    def blank(self, rng: Generator, shape: Size) -> Array:
        return self.encode(self.family.any_field(rng, self.size_of(shape, "x")), shape)

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        # Every label is in use, so that the first update of each label's parameters has data.
        return self.within_mask(
            pt.as_tensor(self.states)[pt.arange(pt.prod(shape)) % len(self.states)], shape
        )

    def states_of(self, x: TensorVariable, is_sampled: bool) -> TensorVariable:
        """Return the value that stands for each label in x, for all sites or for each inside."""
        return pt.as_tensor(self.states)

    def _warn_of_constant_items(self, values: Array, data: ArrayLike, name: str) -> None:
        n = self.family.graph.n
        if values.ndim == 2 and len(values) > max(n, _FEW_REPLICATES) and values.shape[1] == n:
            is_constant = np.fmax.reduce(values) == np.fmin.reduce(values)
            is_constant &= np.isin(np.arange(n), self.family.graph.cells)
            if is_constant.any():
                where = in_columns(data, is_constant[None])
                warn(
                    f"The {name} never varies"
                    f"{where or f' in the columns {np.flatnonzero(is_constant).tolist()}'}. Check "
                    "the coding. The data cannot tell such an item's couplings from its "
                    "neighbours' fields, so they will follow their priors."
                )

    def within_mask(self, labels: TensorVariable, shape: Lengths) -> TensorVariable:
        if (mask := self.family.graph.mask) is not None:
            labels = pt.switch(mask.ravel(), labels.reshape((-1, mask.size)), self.family.outside)
        return labels.reshape(shape)


def _warn_of_inverted_mask(inside: Array, outside: np.ma.MaskedArray, name: str) -> None:
    seen, rest = inside[~np.isnan(inside)], set(outside.compressed().tolist())
    is_blank = len(seen) >= _FEW_REPLICATES and np.ptp(seen) == 0 and len(rest) > 1
    if is_blank or not len(seen):
        found = f"the one value {seen[0]:g}" if is_blank else "no observed cell"
        warn(
            f"The {name} has {found} inside the lattice's mask"
            + ", and its other values outside it, where they count for nothing" * bool(rest)
            + ". The mask must be True inside the study area, which is the opposite of a masked "
            "array's: give mask=~raster.mask."
        )


class BinaryCoding(FieldCoding):
    """Spins, stored as 0/1 if the data is, and as -1/+1 otherwise."""

    def observe(self, data: ArrayLike, name: str) -> Array:
        values = super().observe(data, name)
        self.states = np.array([-1 if (values == -1).any() else 0, 1])
        self._warn_of_constant_items(values, data, name)
        return values

    def states_of(self, x: TensorVariable, is_sampled: bool) -> TensorVariable:
        # Data may come in either coding, but an unknown spin must keep to two values.
        return pt.as_tensor(self.states if is_sampled else [-pt.eq(x, -1).any().astype("int8"), 1])

    def encode(self, x: Data, shape: Size) -> Array:
        lowest = self.states[0]
        if isinstance(self.origin, Variable):
            data = np.ma.getdata(current_value(self.origin))
            data = self.family.graph.gather(data) if data.size % self.family.graph.n == 0 else data
            # What pm.set_data holds may be a mere placeholder, all of one value.
            is_telling = isinstance(self.origin, Constant) or ((data == 0).any() and data.any())
            if is_telling or ((data == -1).any() and (data == 1).any()):
                lowest = -1 if (data == -1).any() else 0
        return np.maximum(super().encode(x, shape), lowest)

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        # "Present" everywhere is possible under imperfect detection, whatever was seen.
        return self.within_mask(pt.ones(shape, dtype=self.dtype), shape)


class OrdinalCoding(FieldCoding):
    """Answers in the data's own numbers, or counted from 0 for text."""

    family: OrdinalMRFFamily

    def observe(self, data: ArrayLike, name: str) -> Array:
        values = super().observe(data, name)
        self._warn_of_constant_items(values, data, name)
        return values

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        categories, entries = self.family.categories, pt.arange(pt.prod(shape))
        sites = entries % len(categories.counts)
        labels = entries % pt.as_tensor(categories.counts)[sites]
        return self.within_mask(
            pt.as_tensor(categories.numbers.astype(self.dtype))[sites, labels], shape
        )

    def states_of(self, x: TensorVariable, is_sampled: bool) -> TensorVariable:
        family = self.family
        return pt.as_tensor(
            family.inside_of(np.where(family.is_used, family.categories.numbers, np.nan))
        )


class CountCoding(Coding):
    """Counts of any shape."""

    def observe(self, data: ArrayLike, name: str) -> Array:
        return read_counts(data, name)

    def start(self, shape: Lengths, params: list[TensorVariable]) -> TensorVariable:
        is_rate = isinstance(self.family, COMPoissonByRate)
        mu = pt.exp(params[0] / params[1]) if is_rate else params[0]
        return pt.broadcast_to(pt.floor(pt.minimum(mu, 1e9)), shape).astype(self.dtype)

    def convert(self, params: list[TensorVariable]) -> list[TensorVariable]:
        """Turn a mean into a log rate, and mu too if Z is computed."""
        (first, nu), family = params, self.family
        if isinstance(family, COMPoissonByMean):
            first = entry_by_entry(series.log_rates_of, first, nu)
        elif self.is_tractable and not isinstance(family, COMPoissonByRate):
            first = first.astype("float64")
            is_zero = pt.eq(first, 0)  # The inner switch keeps the gradient finite there.
            first = pt.switch(is_zero, -np.inf, nu * pt.log(pt.switch(is_zero, 1.0, first)))
            first = pt.switch(nu > 0, first, np.nan)
        else:
            return params
        self.family = COMPoissonByRate()
        return [first, nu]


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


class ArrayCoding(Coding):
    """Whatever array a user's sampler returns."""

    #: Under a signature: the parameters' shapes; and one observation, to show its shape and to
    #: stand in the missing ones at first.
    param_shapes: tuple[Size, ...] = ()
    example: Array = np.zeros(())

    def __init__(self, family: Family, dtype: DTypeLike | None) -> None:
        super().__init__(family)
        self.is_default = dtype is None
        self.dtype = np.dtype(dtype or "float64").name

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
            self.dtype = {"b": "bool", "i": "int64", "u": "int64"}.get(kind, "float64")
        return values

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
                "observed= or shape= to match; draws that vary in size must be padded."
            )
        if stored.dtype.kind != "f" and not np.array_equal(stored, x):
            raise ValueError(
                f"sampler returned values that the variable's dtype, {self.dtype}, cannot hold. "
                "Give dtype='float64'."
            )
        return stored
