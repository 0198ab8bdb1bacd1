"""The message for cells outside a questionnaire's answers, with a line that loses no answer."""

import difflib
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import first_index
from pymc_exchange.data.labels import has_labels
from pymc_exchange.data.spelling import COMMON, causes, commas, is_blank, meaning, plain, unsplit
from pymc_exchange.types import Array, Data

#: More distinct values than this are not listed, and are no codes for a missing answer.
_MOST = 8
_INFINITE = -np.inf, np.inf


class _Item(NamedTuple):
    """The cells of one item that are outside its answers."""

    name: Any
    answers: tuple[Any, ...]
    respelt: dict[Any, Any]  #: those that spell an answer, with that answer
    unknown: list[Any]  #: the others
    has_answers: bool  #: whether any cell is left without those


def refusal(
    cells: np.ma.MaskedArray,
    is_bad: Array,
    answers: list[tuple[Any, ...]],
    graph: Graph,
    name: str,
    data: Data,
) -> str:
    """Say where the first bad cell of a (rows, sites) table is, why, and how to mend them all."""
    row, site = first_index(is_bad)
    is_table = isinstance(data, pd.DataFrame) and data.shape == cells.shape
    names = data.columns.tolist() if is_table else graph.sites
    where = f"row {plain(data.index[row]) if is_table else row!r}, item {names[site]!r}"
    if not is_table and len(graph.shape) > 1 and np.shape(data)[-len(graph.shape) :] == graph.shape:
        where = f"index {first_index(is_bad.reshape(np.shape(data)))}"
    problem = (
        f"{name} has the value {plain(cells.data[row, site])!r} in {where}, whose categories are "
        f"{list(answers[site % len(answers)])}. In all, {is_bad.sum()} cells are outside their "
        "categories. "
    )
    if len(graph.shape) > 1 and len(answers) == 1:  # A raster's cells are all one item.
        items = [_read_item(name, answers[0], cells.ravel(), is_bad.ravel())]
    else:
        items = [
            _read_item(names[k], answers[k % len(answers)], cells[:, k], is_bad[:, k])
            for k in np.flatnonzero(is_bad.any(axis=0))
        ]
    if is_table and (header := _header_among(cells, _unknown(items))):
        return (
            f"{problem}The row {header!r:.120} looks like a header. Drop it if it is repeated. If "
            "the file has lines above its header, give read_csv skiprows=."
        )
    respelt = {cell: answer for item in items for cell, answer in item.respelt.items()}
    problem += causes(respelt.items())
    if doubt := _doubt(items, cells, len(answers) == 1):
        return problem + doubt
    if (line := _line(items, answers, is_table, data)) is None:
        return problem + "Correct those cells, and put NaN in any that mean no answer."
    if not (unknown := _unknown(items)):
        return f"{problem}To spell them as the categories do: y = {line}"
    if not respelt:
        problem += "If the data spell the answers in another way, give that as categories=. "
    return f"{problem}If {unknown} means no answer, keep it missing: y = {line}"


def _read_item(name: Any, answers: tuple[Any, ...], cells: Any, is_bad: Array) -> _Item:
    meanings = [meaning(answer) for answer in answers]
    respelt, unknown = {}, []
    for cell in map(plain, pd.unique(cells.data[is_bad])):
        if meanings.count(meaning(cell)) == 1:
            respelt[cell] = answers[meanings.index(meaning(cell))]
        else:
            unknown.append(cell)
    return _Item(name, answers, respelt, unknown, bool(respelt) or cells.count() > is_bad.sum())


def _unknown(items: list[_Item]) -> list[Any]:
    return list(dict.fromkeys(cell for item in items for cell in item.unknown))


def _header_among(cells: np.ma.MaskedArray, unknown: list[Any]) -> list[Any]:
    """Return the first row that holds only unknown words, each once, if such rows are rare."""
    words = {c for c in unknown if isinstance(meaning(c), str) and not is_blank(c)}
    rows = [row for row in cells.data.tolist() if len(words.intersection(row)) == len(row)]
    return rows[0] if 0 < len(rows) < COMMON * len(cells) else []


def _doubt(items: list[_Item], cells: np.ma.MaskedArray, is_one_scale: bool) -> str:
    """Say why the unknown cells may be answers, if they may. No line then makes them missing."""
    counts: Counter[Any] = Counter()
    for cell, count in pd.Series(cells.compressed()).value_counts().items():
        counts[meaning(cell)] += count
    cure = (
        "Correct the cells, or give the answers as the data spell them as categories=. Put NaN "
        "only in cells that mean no answer."
    )
    for item in items:
        if not (unknown := [cell for cell in item.unknown if not is_blank(cell)]):
            continue
        if cause := unsplit([item.name, *unknown]) or commas(unknown):
            return cause + cure
        if len(unknown) > _MOST or (not item.has_answers and len(cells) > 1):
            return (
                f"The item {item.name!r} holds other values, such as {unknown[:4]}. "
                f"If it is no item, but an id or the like, drop it. {cure}"
            )
        unused = [a for a in item.answers if meaning(a) not in counts] if is_one_scale else []
        for cell in unknown:
            if near := _resembled(cell, item.answers):
                return f"{cell!r} resembles the answer {near!r}. {cure}"
            if _could_extend(cell, item.answers):
                if unused:
                    return f"No cell holds {unused}, so {cell!r} may be an answer. {cure}"
                if counts[meaning(cell)] > max(COMMON * cells.count(), 1):
                    return f"{cell!r} is so common that it may be an answer. {cure}"
    return cure if len(_unknown(items)) > _MOST else ""


def _resembled(cell: Any, answers: tuple[Any, ...]) -> Any:
    """Return the text of an answer that a cell misspells or adds a note to, or else None."""
    text = meaning(cell)
    if not isinstance(text, str):
        return None
    spelt = {str(meaning(answer)): str(answer) for answer in answers}
    words = "".join(c if c.isalnum() else " " for c in text).split()
    within = [word for word in spelt if word in words or (len(word) > 3 and word in text)]
    found = difflib.get_close_matches(text, spelt, 1, 0.75) + sorted(within, key=len)[::-1]
    return spelt[found[0]] if found else None


def _could_extend(cell: Any, answers: tuple[Any, ...]) -> bool:
    """Say whether a cell is a word, or a number within one of the answers' range."""
    numbers = [number for number in map(meaning, answers) if isinstance(number, int | float)]
    value = meaning(cell)
    if not isinstance(value, int | float) or not numbers:
        return True
    return min(numbers) - 1 <= value <= max(numbers) + 1


def _line(
    items: list[_Item], answers: list[tuple[Any, ...]], is_table: bool, data: Data
) -> str | None:
    """Return code that respells what it can, and makes the unknown cells missing."""
    unknown, is_respelt = _unknown(items), any(item.respelt for item in items)
    # What means "no answer" in one item may be an answer in another.
    strays = unknown + [cell for item in items for cell in item.respelt]
    is_shared = any(stray in own for own in set(answers) for stray in strays)
    is_by_item = is_shared or (is_respelt and len(answers) > 1)
    is_literal = all(isinstance(c, str | int | float) and c not in _INFINITE for c in strays)
    if not is_literal or (is_by_item and not is_table):
        return None
    if not is_respelt:
        if is_by_item:
            return f"y.mask(y.isin({ {item.name: item.unknown for item in items} }))"
        if has_labels(data):
            return f"y.where(~y.isin({unknown}))"
        is_text = any(isinstance(cell, str) for cell in unknown)
        pattern = f"np.array({unknown}, object)" if is_text else unknown
        return f"np.ma.masked_where(np.isin(y, {pattern}), y)"
    if is_by_item:
        changes = ", ".join(f"{item.name!r}: {_changes([item])}" for item in items)
        return f"y.astype(object).replace({{{changes}}})"
    if isinstance(data, pd.Series | pd.DataFrame):
        return f"y.astype(object).replace({_changes(items)})"
    line = f"np.frompyfunc(lambda v: {_changes(items)}.get(v, v), 1, 1)"
    return f"{line}(y)" if has_labels(data) or np.ma.isMA(data) else f"{line}(np.array(y, object))"


def _changes(items: list[_Item]) -> str:
    changes = {cell: repr(answer) for item in items for cell, answer in item.respelt.items()}
    changes |= dict.fromkeys(_unknown(items), "np.nan")
    return "{" + ", ".join(f"{cell!r}: {new}" for cell, new in changes.items()) + "}"
