"""Turning what users bring into checked arrays."""

import difflib
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data.spelling import why_text
from pymc_exchange.types import Approximate, Array, ArrayLike

_NUMBERS = int | float | np.integer | np.floating | np.bool_


def as_masked(data: ArrayLike, name: str) -> np.ma.MaskedArray:
    """Return any array-like with its NaN, None, ``pd.NA`` and masked cells under one mask."""
    try:
        if isinstance(data, list | tuple) and _holds_mask(data):
            return np.ma.stack([as_masked(row, name) for row in data])
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Give rows of equal length.") from error
    if values.dtype.kind not in "biuf":  # NumPy would turn a list's NaN into text.
        values = np.asarray(data, object)
    missing = pd.isna(values) | (np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else False)
    return np.ma.MaskedArray(values, missing)


def _holds_mask(data: ArrayLike) -> bool:
    return any(map(_holds_mask, data)) if isinstance(data, list | tuple) else np.ma.isMA(data)


def not_numbers(cells: np.ma.MaskedArray) -> Array:
    """Say which cells are neither missing nor real numbers."""
    if cells.dtype.kind in "biuf":
        return np.zeros((), bool)
    is_number = np.vectorize(lambda value: isinstance(value, _NUMBERS), otypes=[bool])(cells.data)
    return ~cells.mask & ~is_number


def read_numbers(data: ArrayLike, name: str, cure: str) -> Array:
    """Return any array-like as a new float64 array, with NaN in each missing cell.

    Anything else that is no real number is refused with `cure`.
    """
    cells = as_masked(data, name)
    bad = not_numbers(cells)
    if bad.any():
        found = f"{list_values(cells.data[bad])}{in_columns(data, bad)}"
        raise ValueError(f"{name} holds {found}, not numbers. {why_text(cells.data[bad])}{cure}")
    return np.array(np.where(cells.mask, np.float64(np.nan), cells.data), np.float64, order="C")


def list_values(values: Array, most: int = 8) -> str:
    """Name the distinct values, for an error message."""
    if values.dtype.kind == "f":
        names = [f"{value:g}" for value in np.unique(values)[: most + 1]]
    else:
        names = sorted({reprlib.repr(value) for value in values.ravel().tolist()})
    return "the values " + ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def in_columns(data: ArrayLike, bad: Array) -> str:
    """Name the columns of a DataFrame, or the Series, in which `bad` is true."""
    if isinstance(data, pd.DataFrame):
        names = data.columns[bad.any(axis=0)].tolist()
    else:
        names = [data.name] if isinstance(data, pd.Series) and data.name is not None else []
    listed = ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")
    word = "columns" if len(names) > 1 else "column"
    return f" in the {word} {listed}" if names else ""


def first_index(bad: Array) -> Any:
    """Return the first index at which `bad` is true, as a user would type it."""
    index = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
    return index[0] if len(index) == 1 else index


def describe(values: Any, bad: Array) -> str:
    """Give the first value at which `bad` is true, with its index if there are several."""
    if np.ndim(values) == 0:
        return f"{values:g}"
    if values.ndim == 2 and len(values) == 1:
        values, bad = values[0], bad[0]
    return f"{values[first_index(bad)]:g} (at index {first_index(bad)})"


def log_of_zero(values: Array | float) -> str:
    """Return a cure to add to a message, if the values that it refuses hold minus infinity."""
    cure = " If that is the log of a probability of 0, clip it first: np.log(p.clip(1e-12))."
    return cure if np.isneginf(values).any() else ""


def refuse_where(bad: Array, values: Array, name: str, cure: str, source: Any = None) -> None:
    """Raise an error that gives the first place at which `bad` is true, if there is one.

    `source` is what `values` was read from, and may have names for its columns.
    """
    if bad.any():
        index, first = first_index(bad), np.zeros_like(bad)
        first[index] = True
        raise ValueError(
            f"{name} has the value {values[index]:g} at index {index}"
            f"{in_columns(source, first)}. {cure}"
        )


def refuse_missing(values: Array, name: str) -> None:
    """Refuse missing cells, where only complete data makes sense."""
    refuse_where(
        np.isnan(values),
        values,
        name,
        "A family needs complete data. To sample missing cells as unknowns, pass the data as "
        "observed= to the family's distribution in a PyMC model.",
    )


def read_parameter(value: ArrayLike, name: str) -> Any:
    """Return a parameter as a float, or as a contiguous and writable float64 array."""
    if isinstance(value, float):
        return float(value)
    try:
        is_plain = type(value) is np.ndarray and value.dtype.kind in "biuf"
        numbers = value if is_plain else read_numbers(value, name, "")
        array = np.require(numbers, np.float64, ["C", "W", "E"])
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number or an array of numbers, not {type(value).__name__}."
        ) from error
    return array if array.ndim else float(array)


def read_scalar(value: ArrayLike, name: str) -> float:
    number = read_parameter(value, name)
    if not isinstance(number, float):
        raise ValueError(f"{name} must be a scalar, not an array of shape {number.shape}.")
    return number


def read_count(value: object, name: str, least: int = 1) -> int:
    """Return an option that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def read_approximate(value: object) -> Approximate:
    if isinstance(value, str) and value != "auto":
        raise TypeError(f"approximate must be 'auto' or an integer of at least 1, not {value!r}.")
    return (
        "auto"
        if isinstance(value, str)
        else None
        if value is None
        else read_count(value, "approximate")
    )


def refuse_unknown(given: Iterable[str], known: Iterable[str], owner: str) -> None:
    """Refuse a keyword argument that `owner` does not take."""
    known = list(dict.fromkeys(known))
    for name in (name for name in given if name not in known):
        close = difflib.get_close_matches(name, known, 1)
        cure = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
        raise TypeError(f"{owner} has no argument {name!r}. {cure}")
