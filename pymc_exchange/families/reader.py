"""How a family reads what users give it: parameters, data, and the labels on both."""

import math
from typing import Any

import numpy as np

from pymc_exchange.data.inputs import (
    describe,
    log_of_zero,
    read_numbers,
    read_scalar,
    refuse_missing,
)
from pymc_exchange.data.labels import Labelled, Role, compare, has_labels, labels_of
from pymc_exchange.types import Array, ArrayLike, Data, Params, Size

#: Parameters stay below this, so that sums of their products cannot overflow.
_LARGEST = 1e100


class Reader:
    """The defaults suit scalar parameters, and any array of numbers as data."""

    #: What messages call the parameters.
    param_names: tuple[str, ...] = ()

    def checked(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        """Return what `in_domain` does, after a look at how the user laid out the parameters."""
        if not all(isinstance(value, float) for value in params):
            self.check_layout(params, size)
            self.checked_labels(dict(enumerate(params)))
        return self.in_domain(params, size)

    def checked_data(self, x: ArrayLike) -> Data:
        """Return what `read_data` does, after a look at the labels."""
        data = self.read_data(x)
        self.checked_labels({None: x})
        return data

    def in_domain(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        """Return what `read_params` does, refusing values outside the family's domain."""
        params, size = self.read_params(params, size)
        if problem := self.domain_problem(params):
            raise ValueError(problem)
        return params, size

    def checked_labels(self, values: dict[int | None, Any], name: str = "x") -> list[Labelled]:
        """Read the labels of parameter k, or of the data under None, and check them."""
        found = []
        for k, value in values.items():
            roles = self.roles(value.shape, k) if has_labels(value) else []
            if any(roles):
                word = name if k is None else self.param_names[k]
                found.append(labels_of(value, roles, word, word))
                self.check_labels(found[-1])
        return found

    def check_labels(self, given: Labelled) -> None:
        """Compare labels with the names that the family itself has for sites and the like."""
        for own in self.own_labels(given):
            compare(given, own)

    def own_labels(self, given: Labelled) -> list[Labelled]:
        return []

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        """Say what each axis of parameter k runs over, or of the data if k is None."""
        return replicate_roles(len(shape)) if k is None else [None] * len(shape)

    def counted(self, shape: Size, k: int | None) -> Array | None:
        """Say which entries of the same count, unless all do. The rest may hold anything."""
        return None

    def study_area(self, shape: Size, k: int) -> Array | None:
        """Return the cells that count, for one replicate of a parameter in which not all do."""
        return self.counted(shape, k)

    def check_layout(self, params: Params, size: Size | None) -> None:
        """Refuse a parameter of the wrong shape, and warn of one that can be read in two ways."""
        self.read_params(params, size)

    def why_impossible(self, x: Data, params: Params) -> str | None:
        """Name the part of x that has zero density, where the family can tell."""
        return None

    def read_data(self, x: ArrayLike, name: str = "x") -> Data:
        """Check complete data, and return it in the form that `draw` gives."""
        values = read_numbers(x, name, "Give an array of numbers.")
        refuse_missing(values, name)
        return values

    def size_of(self, x: Data) -> Size:
        """Return the shape of the independent replicates in data that has been read."""
        return ()

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        """Check the parameters' number and shapes against `size`, or infer `size` from them.

        Returns the floats and float64 arrays that the unchecked methods take. This runs for
        every proposal, so it has to be quick.
        """
        self.count_params(params)
        return tuple(map(read_scalar, params, self.param_names)), size or ()

    def as_given(self, gradient: Array, k: int, shape: Size, size: Size) -> Array:
        """Undo `read_params` for a derivative by parameter k, which was given in this shape."""
        return sum_to(gradient, shape)

    def count_params(self, params: Params) -> None:
        names = self.param_names
        if len(params) != len(names):
            raise TypeError(
                f"{type(self).__name__} takes {len(names)} parameters, {' and '.join(names)}, but "
                f"got {len(params)}."
            )

    def domain_problem(self, params: Params) -> str | None:
        """Say why f is no density at these values, if it is not. Steps reject such proposals."""
        for name, value in zip(self.param_names, params, strict=False):
            largest = abs(value) if isinstance(value, float) else np.abs(value).max(initial=0.0)
            if not largest < _LARGEST:
                found = describe(value, ~(np.abs(value) < _LARGEST))
                return f"{name} must be finite, not {found}.{log_of_zero(value)}"
        return None


def replicate_roles(ndim: int) -> list[Role | None]:
    return [("replicate", axis) for axis in range(-ndim, 0)]


def sum_to(values: ArrayLike, shape: Size) -> Array:
    """Sum over the axes along which an array of this shape was broadcast."""
    array = np.asarray(values, dtype=np.float64)
    if array.size != math.prod(shape):
        padded = (1,) * (array.ndim - len(shape)) + shape
        array = array.sum(axis=tuple(k for k in range(array.ndim) if padded[k] == 1))
    return array.reshape(shape)


def like(totals: tuple[Array, ...], params: Params) -> Params:
    """Sum statistics to the shapes of the parameters."""
    return tuple(
        float(total.sum()) if isinstance(value, float) else sum_to(total, value.shape)
        for total, value in zip(totals, params, strict=True)
    )
