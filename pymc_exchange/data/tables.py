"""Signs that a table of people by items lost something on its way from a file."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import in_columns
from pymc_exchange.data.spelling import READ_AS_MISSING, meaning, unsplit
from pymc_exchange.errors import warn
from pymc_exchange.types import Array, ArrayLike

#: In fewer rows than this, an item may well be empty on purpose, so as to be predicted.
_FEW_ROWS = 10
#: Gaps are many from this count and this share of the cells.
_MANY_GAPS, _SHARE_OF_GAPS = 10, 0.05


def refuse_misshapen(data: ArrayLike, graph: Graph, name: str) -> None:
    """Refuse a DataFrame with no rows, or with more or fewer columns than the graph has sites."""
    if not isinstance(data, pd.DataFrame) or len(graph.shape) > 1:
        return
    if not len(data):
        raise ValueError(f"The {name} has shape {data.shape}: a header, and no rows under it.")
    if data.shape[1] == graph.n:
        return
    columns, sites = data.columns.tolist(), graph.sites
    if graph.names is None or set(columns).isdisjoint(sites):
        found = f"Its columns are {columns!r:.200}. "
    else:
        spare, absent = (
            [c for c in columns if c not in sites],
            [s for s in sites if s not in columns],
        )
        found = f"Its columns {spare[:8]} are no sites. " if spare else ""
        found += f"It has no columns for {absent[:8]}. " if absent else ""
    if len(data) == graph.n:
        found += "It may need to be transposed. "
    raise ValueError(
        f"The {name} has shape {data.shape}, but the graph has shape {graph.shape}. {found}"
        f"{unsplit(columns)}Give one column for each site, and none for an id or the like."
    )


def warn_of_empty_items(values: Array, data: ArrayLike, name: str) -> None:
    """Warn of columns of a (rows, items) table that are missing throughout."""
    is_empty = np.isnan(values).all(axis=0)
    if len(values) >= _FEW_ROWS and is_empty.any() and not is_empty.all():
        where = in_columns(data, is_empty[None])
        warn(
            f"The {name} has no answers"
            f"{where or f' in the columns {np.flatnonzero(is_empty).tolist()}'}: every cell is "
            "missing, so the data says nothing of such an item. Unless it is there to be "
            "predicted, check how the table was read and recoded, or drop the column."
        )


def warn_of_lost_answers(values: Array, answers: list[dict[Any, int]], name: str) -> None:
    """Warn of an answer that no cell holds, if the gaps may be where it was.

    `answers` has the number that stands for each answer in `values`, for all items or for each.
    """
    is_gap = np.isnan(values) & ~np.isnan(values).all(axis=0)
    for answer in dict.fromkeys(a for own in answers for a in own) if is_gap.any() else ():
        numbers = np.resize([own.get(answer, np.nan) for own in answers], values.shape[1])
        if (values == numbers).any():
            continue
        gaps = is_gap[:, ~np.isnan(numbers)]
        problem = (
            f"No cell of the {name} holds the answer {answer!r}, and {gaps.sum()} of {gaps.size} "
            "are missing, which would be imputed as other answers."
        )
        if meaning(answer) in READ_AS_MISSING and gaps.any():
            warn(
                f"{problem} pandas reads such a word as a missing cell. To keep it: "
                "pd.read_csv(path, keep_default_na=False, na_values=[''])"
            )
        elif gaps.sum() >= max(_MANY_GAPS, _SHARE_OF_GAPS * gaps.size):
            warn(
                f"{problem} If that answer was left blank, or lost in reading or recoding the "
                "table, put it back."
            )
