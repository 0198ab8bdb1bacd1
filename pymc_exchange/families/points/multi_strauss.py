"""The Strauss family for points of several types."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pymc_exchange.data.inputs import describe, first_index, read_parameter
from pymc_exchange.data.labels import Axis, Labelled, Role, compare, has_labels, labels_of
from pymc_exchange.data.point_types import read_typed_points, read_types
from pymc_exchange.data.windows import WindowLike
from pymc_exchange.families.points.pairwise import PairwiseProcess
from pymc_exchange.types import Array, ArrayLike, Data, Parameter, Params, Size

_TYPE: Role = ("type", 0)
#: The relative difference between two entries that rounding may explain.
_ROUNDING = 1e-9


class MultiStraussFamily(PairwiseProcess):
    r"""Patterns of points of several types, which repel each other by their two types.

    .. math:: \log f(x) = \sum_i \log \beta_{t_i}(x_i) + \sum_{a \le b} s_{ab}(x) \log \gamma_{ab}

    Here :math:`s_{ab}` counts the pairs of the types a and b that are strictly closer than their
    radius. ``beta`` has an entry or an image for each type, on its first axis. ``gamma`` is
    symmetric, types by types, and from 0 to 1. A scalar serves for all types. A pattern has a third
    column, or a GeoDataFrame one beside its geometry, with each point's type. Draws count types
    from 0, and an array of numbers is read so. All else is as for `StraussFamily`.

    Parameters
    ----------
    radius : float or array_like
        Symmetric, types by types. Two types whose radius is 0 do not interact.
    window : ((float, float), (float, float)) or polygon
        As for `StraussFamily`.
    types : sequence or pandas.CategoricalDtype
        The types' names, in the order of the parameters' entries.
    hard_core : float or array_like, optional
        No two points are closer than this. It may be symmetric, types by types.
    max_events : int, optional
        As for `StraussFamily`.

    Examples
    --------
    >>> import pymc_exchange as px
    >>> family = px.MultiStraussFamily([[0.2, 0.1], [0.1, 0.2]], ((0, 1), (0, 1)), ["ash", "oak"])
    >>> found = family.statistics([[0.5, 0.5, "oak"], [0.5, 0.55, "ash"], [0.5, 0.35, "oak"]])
    >>> found["points[oak]"], found["close_pairs[ash, oak]"], found["close_pairs[oak, oak]"]
    (2.0, 1.0, 1.0)
    """

    columns = 3

    def __init__(
        self,
        radius: ArrayLike,
        window: WindowLike,
        types: Sequence[Hashable],
        *,
        hard_core: ArrayLike = 0.0,
        max_events: int | None = None,
    ) -> None:
        self.types = read_types(types)
        self.type_count = len(self.types)
        self._check_both_axes(radius, "radius")
        self._check_both_axes(hard_core, "hard_core")
        super().__init__(radius, window, self.read_entries(hard_core, "hard_core"), max_events)

    def read_shape(self, shape: Size) -> Size:
        return self.type_count, self.type_count

    def read_entries(self, value: ArrayLike, name: str) -> Array:
        """Read a symmetric matrix of types by types, or a scalar for all of its entries."""
        entries, shape = read_parameter(value, name), (self.type_count, self.type_count)
        if isinstance(entries, float):
            return np.full(shape, entries)
        if entries.shape != shape:
            raise ValueError(
                f"{name} must be a scalar or have the shape {shape}, types by types, not "
                f"{entries.shape}. {_symmetric(name, self.type_count)}"
            )
        with np.errstate(invalid="ignore"):
            differs = abs(entries - entries.T) > _ROUNDING * np.minimum(
                abs(entries), abs(entries.T)
            )
        if differs.any():
            a, b = first_index(differs)
            raise ValueError(
                f"{name} must be symmetric, but has {entries[a, b]:g} at index {(a, b)} and "
                f"{entries[b, a]:g} at {(b, a)}. {_symmetric(name, self.type_count)}"
            )
        return np.maximum(entries, entries.T)

    def read_beta(self, value: ArrayLike) -> Array:
        beta = read_parameter(value, "beta")
        if isinstance(beta, float):
            return np.full(self.type_count, beta)
        if beta.ndim not in (1, 3) or len(beta) != self.type_count or not beta.size:
            raise ValueError(
                f"beta must have an entry or a 2-D image for each of the {self.type_count} types, "
                f"on its first axis, not the shape {beta.shape}. Give a list with one for each."
            )
        return beta

    def read_pattern(self, x: Data, name: str) -> Array:
        return read_typed_points(x, self.region, self.types, name)

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        if k is None:
            return super().roles(shape, k)
        if k == 0:
            return [_TYPE, ("pixel", 0), ("pixel", 1)] if len(shape) == 3 else [_TYPE] * len(shape)
        return [_TYPE] * len(shape)

    def own_labels(self, given: Labelled) -> list[Labelled]:
        return [Labelled("types", {_TYPE: Axis(None, self.types, "types")})]

    def checked_labels(self, values: dict[int | None, Any], name: str = "x") -> list[Labelled]:
        """Also check each image in a list, and both axes of a matrix, which share one role."""
        for k, value in values.items():
            if k:
                self._check_both_axes(value, self.param_names[k])
            elif k == 0 and isinstance(value, list | tuple):
                for image in (item for item in value if has_labels(item) and item.ndim == 2):
                    self.check_labels(labels_of(image, super().roles((1, 1), 0), "beta", "image"))
        return super().checked_labels(values, name)

    def _check_both_axes(self, value: Any, name: str) -> None:
        if has_labels(value) and value.ndim == 2:
            for roles in ([_TYPE, None], [None, _TYPE]):
                given = labels_of(value, roles, name, name)
                compare(given, *self.own_labels(given))

    def radius_problem(self, radius: Parameter) -> str | None:
        if not (is_bad := ~(np.isfinite(radius) & (radius >= 0))).any():
            return None
        return (
            f"radius must be finite and at least 0, not {describe(radius, is_bad)}. Give 0 for two "
            "types that do not interact."
        )

    def repulsion(self, params: Params) -> float:
        """Return the highest gamma within a type. Between types, 1 is mere independence."""
        is_used = np.diagonal(self.radius_at(params)) > 0
        return float(np.diagonal(params[1])[is_used].max(initial=0.0))

    def statistics(self, x: Data) -> dict[str, float]:
        """Return the numbers of points of each type, and of close pairs for each two types."""
        x = self.checked_data(x)
        counts = np.bincount(self.types_of(x), minlength=self.type_count)
        halves = np.asarray(self.interactions(x, ()))
        found = {f"points[{name}]": float(n) for name, n in zip(self.types, counts, strict=True)}
        for a, b in itertools.combinations_with_replacement(range(self.type_count), 2):
            pairs = halves[a, a] if a == b else 2 * halves[a, b]
            found[f"close_pairs[{self.types[a]}, {self.types[b]}]"] = float(pairs)
        return found


def _symmetric(name: str, count: int) -> str:
    """Say how to make a symmetric matrix from a vector."""
    index, upper = np.zeros((count, count), int), np.triu_indices(count)
    index[upper] = index.T[upper] = np.arange(len(upper[0]))
    return (
        f"Give each two types one value, in a vector of {len(upper[0])}, and lay those out as "
        f"{name}[np.array({index.tolist()})]."
    )
