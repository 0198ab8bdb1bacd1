"""Labels, spins and ordered answers."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_exchange.data.inputs import (
    as_masked,
    in_columns,
)
from pymc_exchange.data.tables import (
    refuse_misshapen,
    warn_of_empty_items,
    warn_of_lost_answers,
)
from pymc_exchange.distributions.codings.base import Coding, Lengths
from pymc_exchange.errors import warn
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.families.fields.ordinal.family import OrdinalMRFFamily
from pymc_exchange.guards.routes import current_value
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Size

#: In fewer rows than this, an item is often constant by chance.
_FEW_REPLICATES = 20


class FieldCoding(Coding):
    """Labels, in the graph's shape or flat."""

    family: PairwiseField
    states: Array

    def __init__(self, family: PairwiseField) -> None:
        super().__init__(family)
        self.states = family.states.astype(np.int64)

    def observe(self, data: ArrayLike, name: str) -> Array:
        graph = self.family.graph
        refuse_misshapen(data, graph, name)
        values = self.family.read_values(data, name)
        if values.ndim > 1 and len(graph.shape) == 1:
            table = values.reshape(-1, graph.n)
            warn_of_empty_items(table, data, name)
            warn_of_lost_answers(table, self.by_answer(values), name)
        if (counted := self.family.counted(values.shape, None)) is not None:
            _warn_of_inverted_mask(values[counted], as_masked(data, name)[~counted], name)
        return values

    def by_answer(self, values: Array) -> list[dict[Any, int]]:
        """Return the number that stands for each answer in these values, for all sites or each."""
        return [{state: state for state in self.states.tolist()}]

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
            + (", and its other values outside it, where they count for nothing" if rest else "")
            + ". The mask must be True inside the study area, which is the opposite of a masked "
            "array's: give mask=~raster.mask."
        )


class BinaryCoding(FieldCoding):
    """Spins, stored as the user asks; or else as 0/1 if the data is, and as -1/+1 otherwise."""

    is_chosen = False

    def __init__(self, family: PairwiseField, coding: ArrayLike | None = None) -> None:
        super().__init__(family)
        if coding is not None:
            if not any(np.array_equal(coding, pair) for pair in ((0, 1), (-1, 1))):
                raise ValueError(f"coding must be (0, 1) or (-1, 1), not {coding!r}.")
            self.states, self.is_chosen = np.array(coding, np.int64), True

    def observe(self, data: ArrayLike, name: str) -> Array:
        values = super().observe(data, name)
        if not self.is_chosen:
            self.states = np.array([-1 if (values == -1).any() else 0, 1])
        elif (other := -1 - self.states[0]) in self.family.graph.gather(values):
            raise ValueError(
                f"The {name} holds {other}, but coding is {tuple(self.states.tolist())}. Recode "
                "the data, or leave coding out."
            )
        self._warn_of_constant_items(values, data, name)
        return values

    def by_answer(self, values: Array) -> list[dict[Any, int]]:
        lowest = -1 if (values == -1).any() else 0
        return [{lowest: lowest, 1: 1}]

    def states_of(self, x: TensorVariable, is_sampled: bool) -> TensorVariable:
        # Data may come in either coding, but an unknown spin must keep to two values.
        return pt.as_tensor(self.states if is_sampled else [-pt.eq(x, -1).any().astype("int8"), 1])

    def encode(self, x: Data, shape: Size) -> Array:
        lowest = self.states[0]
        if isinstance(self.origin, Variable) and not self.is_chosen:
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

    def by_answer(self, values: Array) -> list[dict[Any, int]]:
        return self.family.categories.by_answer()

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
