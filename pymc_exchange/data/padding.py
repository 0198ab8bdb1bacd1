"""Padding with rows of NaN, by which patterns of any length fit arrays of one shape."""

import numpy as np

from pymc_exchange.types import Array, Data


def without_padding(x: Data) -> Data:
    """Drop the rows at the end of an array of floats that are all NaN. Leave all else as it is."""
    if not isinstance(x, np.ndarray) or x.dtype.kind != "f" or not x.ndim or not x.size:
        return x
    filled = np.flatnonzero(~np.isnan(x).all(axis=tuple(range(1, x.ndim))))
    return x[: filled.max(initial=-1) + 1]


def is_padded(x: Data) -> bool:
    return isinstance(x, np.ndarray) and without_padding(x).shape != x.shape


def padded(x: Array, rows: int) -> Array:
    """Return x with enough padding to have so many rows."""
    return np.concatenate([x, np.full((max(rows - len(x), 0), *x.shape[1:]), np.nan)])
