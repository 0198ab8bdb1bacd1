"""Comparing the names that data, parameters, graphs and a model's coords carry.

Everything is matched by position. Labels are only ever compared, since reordering the data would
leave its covariates behind.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_exchange.errors import warn
from pymc_exchange.types import ArrayLike

#: What an axis runs over, such as ``("site", 0)``. Replicate axes count back from -1.
Role = tuple[str, int]


class Axis(NamedTuple):
    dim: Hashable  #: the axis's name, or None
    labels: pd.Index | None
    order: str  #: code that gives the labels
    mend: str = ""  #: code that sorts the axis, with ``{}`` for the right order


class Labelled(NamedTuple):
    """The names along the axes of one object."""

    what: str
    axes: dict[Role, Axis]
    transpose: str = ""  #: code that swaps the axes, with ``{}`` for their right names


def as_index(labels: Any) -> pd.Index:
    return labels if isinstance(labels, pd.Index) else pd.Index(list(labels), tupleize_cols=False)


def has_labels(value: ArrayLike) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame | xr.DataArray)


def is_numbering(labels: pd.Index | None) -> bool:
    """Return whether these are the 0 to n - 1 that pandas makes up where there are no labels."""
    return isinstance(labels, pd.RangeIndex) and labels.start == 0 and labels.step == 1


def is_shuffled_count(labels: pd.Index) -> bool:
    """Return whether these are consecutive integers, out of order."""
    is_count = labels.dtype.kind in "iu" and labels.max() - labels.min() == len(labels) - 1
    return is_count and not labels.is_monotonic_increasing


def labels_of(value: Any, roles: Sequence[Role | None], what: str, name: str) -> Labelled:
    """Read a Series, DataFrame or DataArray, which the user's code calls `name`."""
    if isinstance(value, pd.Series | pd.DataFrame):
        parts = zip(value.axes, ("index", "columns"), (".loc[{}]", "[{}]"), strict=False)
        axes = [Axis(a.name, a, f"{name}.{part}", f"{name} = {name}{by}") for a, part, by in parts]
        transpose = f"{name} = {name}.T"
    else:
        axes = [
            Axis(
                dim,
                value.indexes.get(dim),
                f"{name}[{dim!r}]",
                f"{name} = {name}.loc[{{{{{dim!r}: {{}}}}}}]",
            )
            for dim in value.dims
        ]
        transpose = f"{name} = {name}.transpose({{}})"
    return Labelled(what, {r: a for r, a in zip(roles, axes, strict=True) if r}, transpose)


def compare(given: Labelled, right: Labelled, *, needs_same_names: bool = True) -> None:
    """Refuse labels that contradict `right`, and warn of those that only cast doubt on it.

    Without `needs_same_names`, only the same names in another order are a fault.
    """
    _compare_axes(given, right)
    for role in given.axes.keys() & right.axes.keys():
        axis, wanted = given.axes[role], right.axes[role]
        if axis.labels is None or wanted.labels is None or len(axis.labels) != len(wanted.labels):
            continue
        if is_numbering(axis.labels) and not is_shuffled_count(wanted.labels):
            continue
        found, expected = _comparable(axis.labels, wanted.labels)
        if found == expected:
            continue
        at = next(k for k, (a, b) in enumerate(zip(found, expected, strict=True)) if a != b)
        problem = (
            f"{given.what} has the label {found[at]!r} at position {at}, where {right.what} has "
            f"{expected[at]!r}."
        )
        is_shuffled = set(found) == set(expected)
        overlaps = not set(found).isdisjoint(expected)
        # A table's index may repeat without harm, where its rows are merely counted.
        is_counted = role[0] == "replicate" and list(range(len(found))) in (found, expected)
        for labels, owner in ((axis.labels, given.what), (wanted.labels, right.what)):
            if not labels.is_unique and (
                is_shuffled or (overlaps and needs_same_names and not is_counted)
            ):
                raise ValueError(
                    f"{problem} {owner} repeats the label {labels[labels.duplicated()][0]!r}, so "
                    "they cannot be matched. Give each its own name, in the same order in both."
                )
        if is_shuffled and not is_numbering(axis.labels) and not is_numbering(wanted.labels):
            raise ValueError(
                f"{problem} They are in different orders, and nothing is reordered for you. Sort "
                f"it, and any covariates with it: {axis.mend.format(wanted.order)}"
            )
        if not needs_same_names or (not overlaps and expected == list(range(len(expected)))):
            continue
        cure = "Give both the same labels, or drop them by np.asarray if the order is right."
        if overlaps and axis.labels.inferred_type == wanted.labels.inferred_type == "string":
            raise ValueError(f"{problem} Only some of their labels are the same. {cure}")
        warn(f"{problem} They are matched by position. {cure}")


def _compare_axes(given: Labelled, right: Labelled) -> None:
    """Refuse an axis that belongs where another one is, by its name or by its labels."""
    for role, axis in given.axes.items():
        here = right.axes.get(role)
        if here and (_has_same_name(axis, here) or _has_same_labels(axis, here)):
            continue
        for other_role, there in right.axes.items():
            could_swap = other_role in given.axes or other_role[0] == role[0]
            if could_swap and (_has_same_name(axis, there) or _has_same_labels(axis, there)):
                names = [right.axes.get(r, given.axes[r]).dim for r in given.axes]
                if here is None:  # Only the axis's labels tell, so swap the two.
                    names = [a.dim for a in given.axes.values()][::-1]
                line = given.transpose.format(", ".join(map(repr, names)))
                raise ValueError(
                    f"{given.what} has {axis.order} on another axis than {right.what} has "
                    f"{there.order}. Nothing is transposed for you: "
                    + (line if other_role in given.axes else "give it all of the data's axes.")
                )


def _has_same_name(a: Axis, b: Axis) -> bool:
    return a.dim is not None and a.dim == b.dim


def _has_same_labels(a: Axis, b: Axis) -> bool:
    """Return whether two axes hold the same labels.

    Numbers are left out, since two axes may well share them.
    """
    if a.labels is None or b.labels is None or a.labels.dtype.kind != "O":
        return False
    return len(a.labels) == len(b.labels) and set(a.labels) == set(b.labels)


def _comparable(a: pd.Index, b: pd.Index) -> tuple[list[Any], list[Any]]:
    """Return two lists of labels, allowing for rounding, and for text as a CSV header holds it."""
    if a.dtype.kind == b.dtype.kind == "f" and a.dtype != b.dtype:
        a, b = a.astype(np.float32), b.astype(np.float32)
    first, second = a.tolist(), b.tolist()
    as_text = list(map(str, first)), list(map(str, second))
    is_text = set(first).isdisjoint(second) and not set(as_text[0]).isdisjoint(as_text[1])
    return as_text if is_text else (first, second)
