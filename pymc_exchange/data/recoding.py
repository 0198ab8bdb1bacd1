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
    counts = pd.Series(values.tolist(), dtype=object).value_counts()
    if (codes := _codes(counts, q)) is None:
        return f"{_scale(counts.index.tolist())}Recode it, and keep each missing cell as NaN."
    if isinstance(data, pd.Series | pd.DataFrame):
        line = f"{target}.astype(object).map({codes}.get).astype(float)"
    else:
        line = f"np.vectorize({codes}.get, otypes=[float])(y)"
        line = f"y.copy(data={line})" if hasattr(data, "coords") else line
    return (
        f"{_scale(counts.index.tolist())}Recode it, if this is what its values mean and any other "
        f"is missing: {target} = {line}"
    )


def _scale(found: list[Any]) -> str:
    """Point to the ordinal family, if there are three words or three whole numbers in a row."""
    words = sum(isinstance(value, str) for value in found)
    numbers = {value for value in found if isinstance(value, int | float)}
    if words < 3 and not any({value + 1, value + 2} <= numbers for value in numbers):
        return ""
    return "If these are answers on an ordered scale, px.OrdinalMRF takes them as they are. "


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
