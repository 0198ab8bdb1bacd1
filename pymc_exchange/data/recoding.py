"""The line of code that mends labels in another coding, and keeps each missing cell missing."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data.inputs import as_masked
from pymc_exchange.types import Array, ArrayLike


def recoding(data: ArrayLike, q: int, counted: Array | None) -> str:
    """Say how to turn the cells that count into the labels 0 to q - 1."""
    cells, target = as_masked(data, "y"), "y"
    is_seen = ~cells.mask & (True if counted is None else counted)
    values = cells.data[is_seen]
    if isinstance(data, pd.DataFrame) and len(set(values.tolist())) > q:
        # Where only some items are in another coding, the rest must be left alone.
        is_odd = np.array([not set(data[name].dropna()) <= set(range(q)) for name in data])
        odd = cells.data[is_seen & is_odd]
        if not set(values.tolist()) <= set(odd.tolist()) and len(set(odd.tolist())) == q:
            values, target = odd, f"y[{data.columns[is_odd].tolist()}]"
    if (codes := _codes(pd.Series(values.tolist(), dtype=object).value_counts(), q)) is None:
        return "Recode it, and keep each missing cell as NaN."
    if isinstance(data, pd.Series | pd.DataFrame):
        line = f"{target}.astype(object).map({codes}.get).astype(float)"
    else:
        line = f"np.vectorize({codes}.get, otypes=[float])(y)"
        line = f"y.copy(data={line})" if hasattr(data, "coords") else line
    return f"Recode it, if this is what its values mean and any other is missing: {target} = {line}"


def _codes(counts: pd.Series, q: int) -> dict[Any, int] | None:
    """Guess each value's label, allowing for one value more that stands for "missing"."""
    found = counts.index.tolist()
    if not all(isinstance(value, str) for value in found):
        if not all(isinstance(value, int | float) and value % 1 == 0 for value in found):
            return None
        found = [int(value) for value in found]
        usual = [range(q), range(1, q + 1), *[(-1, 1)] * (q == 2)]
        best = max(usual, key=lambda codes: counts[np.isin(found, codes)].sum())
        strays = len(set(found) - set(best))
        if not strays or (strays == 1 and len(found) > 2):
            return {value: label for label, value in enumerate(best)}
    if not q <= len(found) <= q + 1:
        return None
    return {value: label for label, value in enumerate(sorted(found[:q]))}
