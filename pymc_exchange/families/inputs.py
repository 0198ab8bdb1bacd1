"""Turning what users bring into checked arrays."""

from typing import Any

import numpy as np
import pandas as pd


def read_numbers(data: Any, name: str, cure: str) -> np.ndarray:
    """Return any array-like as a new float64 array, with NaN in each missing cell.

    NaN, None, ``pd.NA`` and masked cells all count as missing. Anything else that is no real
    number is refused with `cure`.
    """
    missing: Any
    if np.ma.isMaskedArray(data):
        values, missing = np.asarray(data.data), np.ma.getmaskarray(data)
    else:
        try:
            values, missing = np.asarray(data), np.False_
        except ValueError as error:
            raise ValueError(f"{name} is ragged. Give rows of equal length.") from error
    if values.dtype.kind not in "biuf":
        values = values.astype(object)
        missing = missing | pd.isna(values)
        present = values[~missing]
        if not all(
            isinstance(v, int | float | np.integer | np.floating | np.bool_) for v in present
        ):
            raise ValueError(f"{name} holds {list_values(present)}, not numbers. {cure}")
        values = np.where(missing, np.nan, values)
    numbers = np.array(values, dtype=np.float64, order="C")
    numbers[np.broadcast_to(missing, numbers.shape)] = np.nan
    return numbers


def list_values(values: np.ndarray, most: int = 8) -> str:
    """Name the distinct values, for an error message."""
    if values.dtype.kind == "f":
        names = [f"{value:g}" for value in np.unique(values)[: most + 1]]
    else:
        names = sorted({repr(value) for value in values.ravel().tolist()})
    return "the values " + ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def refuse_where(bad: np.ndarray, values: np.ndarray, name: str, cure: str) -> None:
    """Raise an error that gives the first index at which `bad` is true, if there is one."""
    if bad.any():
        index = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        where = index[0] if len(index) == 1 else index
        raise ValueError(f"{name} has the value {values[index]:g} at index {where}. {cure}")


def refuse_missing(values: np.ndarray, name: str) -> None:
    """Refuse missing cells, where only complete data makes sense."""
    refuse_where(
        np.isnan(values),
        values,
        name,
        "A family needs complete data. To sample missing cells as unknowns, pass the data as "
        "observed= to the family's distribution in a PyMC model.",
    )


def read_parameter(value: Any, name: str) -> Any:
    """Return a parameter as a float, or as a contiguous and writable float64 array."""
    if isinstance(value, float):
        return float(value)
    try:
        array = np.require(value, np.float64, ["C", "W", "E"])
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number or an array of numbers, not {type(value).__name__}."
        ) from error
    return array if array.ndim else float(array)


def read_count(value: Any, name: str, least: int = 1) -> int:
    """Return an option that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)
