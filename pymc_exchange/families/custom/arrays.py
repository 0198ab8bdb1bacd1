"""The types in which a user's functions get their arguments.

Integers are 64 bits wide and so are floats, so that no sum wraps around or is rounded. A draw
takes the data's type, so that a function treats the two alike.
"""

import contextlib
import copy

import numpy as np

from pymc_exchange.types import Data, Generator

_WIDE = {"b": np.dtype(bool), "i": np.dtype("i8"), "u": np.dtype("i8"), "f": np.dtype("f8")}


def wide_type(dtype: np.dtype, least: np.dtype | None = None) -> np.dtype:
    """Return the first of bool, int64 and float64 that is at least as general as both types."""
    wide = _WIDE.get(dtype.kind, dtype)
    return wide if least is None else np.promote_types(wide, least)


def type_of(x: Data) -> np.dtype | None:
    """Return the wide type of a number or a plain array of numbers, and None for anything else."""
    if type(x) is not np.ndarray and not np.isscalar(x):
        return None
    dtype = np.asarray(copied(x)).dtype
    return dtype if dtype in _WIDE.values() else None


def copied(value: Data) -> Data:
    """Return a copy that shares no array with the value, in the wide type if it has one."""
    if isinstance(value, float | int | Generator):
        return value
    if isinstance(value, np.ndarray | np.generic) and (kind := value.dtype.kind) != "O":
        if kind == "u" and np.any(np.greater_equal(value, 2**63)):
            return value.copy()
        return value.astype(_WIDE.get(kind, value.dtype))
    try:
        return copy.deepcopy(value)
    except (TypeError, ValueError, RecursionError, copy.Error):  # as for a handle to a C object
        return value


def promoted(x: Data, dtype: np.dtype | None) -> Data:
    """Return a draw in the data's type, unless its own is more general or it is no array."""
    if dtype is None or isinstance(x, float) or (type(x) is np.ndarray and x.dtype == dtype):
        return x
    with contextlib.suppress(TypeError, ValueError):  # as for a list of unequal rows
        array = copied(np.asarray(x))
        if array.dtype.kind in "bif":
            array = array.astype(wide_type(array.dtype, dtype))
            return array.item() if isinstance(x, int) else array[()]
    return x
