"""The types of a pattern's points, which users name and the families count from 0."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data.inputs import as_masked
from pymc_exchange.data.labels import as_index
from pymc_exchange.data.patterns import Pattern, read_points
from pymc_exchange.data.windows import Window
from pymc_exchange.types import Array


def read_types(types: Any) -> pd.Index:
    """Return the types' names, in order."""
    cure = "List each type's name once, in the order of beta's entries."
    if isinstance(types, pd.CategoricalDtype):
        types = types.categories
    if isinstance(types, str | set | frozenset) or not np.iterable(types):
        raise TypeError(f"types is {types!r}, which is no sequence of names. {cure}")
    names = as_index(list(types))
    if not names.is_unique and isinstance(dtype := getattr(types, "dtype", 0), pd.CategoricalDtype):
        return read_types(dtype)  # It is the data's column.
    if names.empty or names.hasnans or not names.is_unique:
        raise ValueError(f"types is {names[:8].tolist()}, with a name repeated or missing. {cure}")
    return names


def could_be_miscounted(types: pd.Index) -> bool:
    """Return whether a number might be either one type's name or another's position."""
    numbers = pd.to_numeric(types.astype(str), errors="coerce")
    return bool((numbers.notna() & (numbers != np.arange(len(types)))).any())


def read_typed_points(x: Pattern, window: Window, types: pd.Index, name: str) -> Array:
    """Return an (n, 3) array of x, y and the type's position, without any padding.

    Numbers in the third column are positions already, unless a table's may be names.
    """
    places, column = split_types(x, types, name)
    points = read_points(places, window, name)
    if (is_stray := pd.notna(column[len(points) :])).any():
        raise ValueError(
            f"{name} has a type but no coordinates at index {len(points) + is_stray.argmax()}. "
            "Complete or remove that row."
        )
    column = column[: len(points)]
    is_table = isinstance(x, pd.DataFrame)
    is_counted = column.dtype.kind in "iuf" and not (is_table and could_be_miscounted(types))
    known = pd.Index(range(len(types)) if is_counted else types, dtype=object, tupleize_cols=False)
    codes = known.get_indexer(pd.Index(column, dtype=object, tupleize_cols=False))
    if (codes < 0).any():
        index = int((codes < 0).argmax())
        [found] = column[index : index + 1].tolist()
        problem = "no type" if pd.isna(found) else f"the unknown type {found!r}"
        label = f" (the row {x.index[index]!r})" if is_table and x.index[index] != index else ""
        counting = ", which numbers count from 0" if is_counted else ""
        raise ValueError(
            f"{name} has {problem} at index {index}{label}. The types are {types.tolist()}"
            f"{counting}. Give the point one of those, list its own in types=, or remove it."
        )
    return np.column_stack([points, codes])


def split_types(x: Pattern, types: pd.Index | None, name: str) -> tuple[Pattern, Array]:
    """Return the points' places, in any form, and the column of their types as it was given."""
    if isinstance(x, pd.DataFrame) and hasattr(x, "geom_type"):
        return x.geometry, np.asarray(_column_of_types(x, types, name))
    cells = x if isinstance(x, pd.DataFrame) else as_masked(x, name)
    if cells.shape == (0,):
        return np.empty((0, 2)), np.empty(0)
    if cells.ndim != 2 or cells.shape[1] != 3:
        raise ValueError(
            f"{name} has shape {cells.shape}, not (n, 3). Give one row for each point, with its x, "
            "its y and its type; or a GeoDataFrame with a column of types."
        )
    if isinstance(cells, pd.DataFrame):
        return cells.iloc[:, :2], np.asarray(cells.iloc[:, 2])
    column = np.where(np.ma.getmaskarray(cells)[:, 2], np.nan, cells.data[:, 2])
    return cells[:, :2], pd.Series(column).infer_objects().to_numpy()


def _column_of_types(frame: pd.DataFrame, types: pd.Index | None, name: str) -> pd.Series:
    """Return a GeoDataFrame's only other column, or else the only one that holds types."""
    others = frame.columns.drop(frame.geometry.name).tolist()
    columns = others
    if len(others) > 1 and types is not None:
        columns = [column for column in others if frame[column].isin(types).any()]
    if len(columns) != 1:
        raise ValueError(
            f"{name} has the columns {others} beside its geometry, and it is not clear that one "
            f"holds the types. Give that one alone: points[[column, {frame.geometry.name!r}]]."
        )
    return frame[columns[0]]
