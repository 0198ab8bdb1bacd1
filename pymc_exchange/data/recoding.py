"""The line of code that mends labels in another coding, and keeps each missing cell missing."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data.inputs import as_masked
from pymc_exchange.data.spelling import COMMON, causes, is_blank, meaning, plain, why_text
from pymc_exchange.types import Array, ArrayLike


def recoding(data: ArrayLike, q: int, counted: Array | None) -> str:
    """Say how to turn the cells that count into the labels 0 to q - 1."""
    cells, target = as_masked(data, "y"), "y"
    is_seen = ~cells.mask & (True if counted is None else counted)
    values = cells.data[is_seen]
    if isinstance(data, pd.DataFrame) and len(set(_meanings(values))) > q:
        # Where only some items are in another coding, the rest must be left alone.
        is_odd = np.array([not set(item.dropna()) <= set(range(q)) for _, item in data.items()])
        odd = cells.data[is_seen & is_odd]
        found = set(_meanings(odd))
        if not set(_meanings(values)) <= found and len(found) == q:
            values, target = odd, f"y[{data.columns[is_odd].tolist()}]"
    counts = pd.Series(_meanings(values), dtype=object).value_counts()
    spellings = list(map(plain, pd.unique(values)))
    advice = why_text(spellings) + _cases(spellings) + _scale(counts.index.tolist())
    if (labels := _codes(counts, q)) is None:
        return f"{advice}Recode it, and keep each missing cell as NaN."
    codes = {value: label for value, label in labels.items() if not isinstance(value, str)}
    codes |= {cell: labels[meaning(cell)] for cell in spellings if meaning(cell) in labels}
    if isinstance(data, pd.Series | pd.DataFrame):
        line = f"{target}.astype(object).map({codes}.get).astype(float)"
    else:
        line = f"np.vectorize({codes}.get, otypes=[float])(y)"
        line = f"y.copy(data={line})" if hasattr(data, "coords") else line
    return (
        f"{advice}Recode it, if this is what its values mean and any other "
        f"is missing: {target} = {line}"
    )


def _meanings(values: Array) -> list[Any]:
    """Return what each cell that is not blank means, however it was typed."""
    meanings = {cell: meaning(cell) for cell in set(values.tolist()) if not is_blank(cell)}
    return [meanings[cell] for cell in values.tolist() if cell in meanings]


def _cases(spellings: list[Any]) -> str:
    words = [cell for cell in spellings if isinstance(meaning(cell), str) and not is_blank(cell)]
    first = {meaning(word): word for word in words[::-1]}
    return causes((word, first[meaning(word)]) for word in words if word != first[meaning(word)])


def _scale(found: list[Any]) -> str:
    """Point to the ordinal family, if there are three words or three whole numbers in a row."""
    words = sum(isinstance(value, str) for value in found)
    numbers = {value for value in found if isinstance(value, int | float)}
    if words < 3 and not any({value + 1, value + 2} <= numbers for value in numbers):
        return ""
    return "If these are answers on an ordered scale, px.OrdinalMRF takes them as they are. "


def _codes(counts: pd.Series, q: int) -> dict[Any, int] | None:
    """Guess each value's label, allowing for one value more that stands for "missing".

    There is no guess if that value could well be an answer.
    """
    found = counts.index.tolist()
    if all(isinstance(value, str) for value in found):
        return _unless_answer(sorted(found[:q]), counts) if q <= len(found) <= q + 1 else None
    if not all(isinstance(value, int) for value in found):
        return None
    usual = [range(q), range(1, q + 1)]
    if q == 2:
        usual.append(range(-1, 2, 2))
    best = max(usual, key=lambda codes: counts[np.isin(found, codes)].sum())
    strays = len(set(found) - set(best))
    if not strays or (strays == 1 and len(found) > 2):
        return _unless_answer(list(best), counts)
    return _unless_answer(sorted(found[:q]), counts) if q <= len(found) <= q + 1 else None


def _unless_answer(kept: list[Any], counts: pd.Series) -> dict[Any, int] | None:
    """Number the values that are kept, unless one that is left out looks like an answer too."""
    for value, count in counts.items():
        if value in kept:
            continue
        if isinstance(value, str):
            if difflib.get_close_matches(value, kept, 1, 0.75) or value in [k[0] for k in kept]:
                return None
        elif not min(kept) - 1 <= value <= max(kept) + 1 or value < 0:
            continue
        if count > max(COMMON * counts.sum(), 1):
            return None
    return {value: label for label, value in enumerate(kept)}
