"""Building a sparse matrix whose dense form might not fit in memory."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from pymc_exchange.types import Array


def sparse_rows(rows: Iterable[Array]) -> scipy.sparse.csr_array:
    """Stack dense rows of one length, holding only one of them at a time."""
    values, columns, length = [], [], 0
    for row in rows:
        columns.append(np.flatnonzero(row))
        values.append(row[columns[-1]])
        length = len(row)
    entries = np.concatenate(values), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
    return scipy.sparse.csr_array(entries, shape=(len(columns), length))
