"""A questionnaire's possible answers, as the data spell them."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import as_masked, read_count, read_numbers
from pymc_exchange.data.labels import compare, has_labels, labels_of
from pymc_exchange.data.spelling import plain
from pymc_exchange.data.strays import refusal
from pymc_exchange.types import Array, ArrayLike, Data

CategoriesLike: TypeAlias = "Iterable[Any] | Mapping[Any, Iterable[Any]] | Categories"
#: Labels are int8, and data pass through floats.
_MOST, _LARGEST = 127, 2**31 - 2
_EXAMPLE = "such as range(1, 6) or ['never', 'sometimes', 'often']"


class Categories:
    """The answers in order, for all sites or for each.

    Attributes
    ----------
    numbers
        (sites or 1, labels): each answer itself, or its place if it is text. A site with fewer
        answers than others repeats its last.
    states
        All those numbers, in increasing order.
    """

    def __init__(self, answers: list[tuple[Any, ...]]) -> None:
        self.answers = answers[:1] if len(set(answers)) == 1 else answers
        self.counts = np.array(list(map(len, self.answers)))
        q = self.counts.max()
        rows = {
            own: np.take(range(len(own)) if _is_text(own) else own, range(q), mode="clip")
            for own in set(self.answers)
        }
        numbers = np.array([rows[own] for own in self.answers], np.int64)
        self.numbers = numbers.astype(np.int8) if abs(numbers).max() < _MOST else numbers
        self.states = np.unique(self.numbers)

    @classmethod
    def counting(cls, q: Data, graph: Graph) -> Self:
        """Count from 0, to one q or to each site's own."""
        if np.ndim(q) and np.shape(q) not in (graph.shape, (graph.n,)):
            raise ValueError(
                f"q has shape {np.shape(q)}. Give one number, or one for each of {graph.n} sites."
            )
        _check_order(q, graph, "q")
        counts = [read_count(count, "q", least=2) for count in np.ravel(q).tolist()]
        answers = {count: _read_answers(range(count), "q") for count in set(counts)}
        return cls([answers[count] for count in counts])

    @classmethod
    def read(cls, categories: CategoriesLike, graph: Graph) -> "Categories":
        if isinstance(categories, Categories):
            return categories
        if not isinstance(categories, Mapping):
            return cls([_read_answers(categories, "categories")])
        return cls.of_items(categories, graph.sites)

    @classmethod
    def of_items(cls, categories: Mapping[Any, Iterable[Any]], items: list[Any]) -> Self:
        lacking, strangers = [i for i in items if i not in categories], set(categories) - set(items)
        if lacking:
            raise ValueError(
                f"categories has no answers for the items {lacking[:8]}"
                + (f", and has some for {sorted(strangers, key=str)[:8]}" if strangers else "")
                + ". Give a list for each item, under its name in the graph or the data. "
                "px.complete(names) makes a graph with names."
            )
        return cls([_read_answers(categories[item], f"categories[{item!r}]") for item in items])

    @classmethod
    def beside(cls, categories: "CategoriesLike | None", graph: Graph, data: Data) -> "Categories":
        """Read a distribution's argument, for which its data may name the items, or stand in."""
        found = cls._beside(categories, graph, data)
        words = next(filter(_is_text, found.answers), None)
        # A file's own codes may start anywhere, so they are not taken for the words.
        if words and not hasattr(data, "owner") and as_masked(data, "y").dtype.kind in "biuf":
            raise ValueError(
                f"The observed data holds numbers, but categories has the words {list(words)}. "
                f"Give the answers as the data spell them, such as range({len(words)}) for draws."
            )
        return found

    @classmethod
    def _beside(cls, categories: "CategoriesLike | None", graph: Graph, data: Data) -> "Categories":
        is_table = isinstance(data, pd.DataFrame) and data.shape[1] == graph.n
        if categories is None:
            kinds: list[Any] = data.dtypes.tolist() if is_table else [getattr(data, "dtype", None)]
            if not all(getattr(kind, "ordered", False) for kind in kinds):
                raise ValueError(
                    f"Give categories: the possible answers in order, {_EXAMPLE}, or a mapping "
                    "from each item to such a list. They are never guessed, since an answer may "
                    "be unused, or stand for none. Only ordered categorical columns need none."
                )
            return cls([_read_answers(kind.categories, "A column's dtype") for kind in kinds])
        if isinstance(categories, Mapping) and graph.names is None and has_labels(data):
            items = data.axes[-1] if hasattr(data, "axes") else data.indexes.get(data.dims[-1], [])
            if len(items) == graph.n and not set(items).isdisjoint(categories):
                return cls.of_items(categories, list(items))
        return cls.read(categories, graph)

    def read_scores(self, scores: ArrayLike | None, graph: Graph) -> Array:
        """Return (sites or 1, labels) scores. Past a site's last category, its last is repeated."""
        q = int(self.counts.max())
        if isinstance(scores, list | tuple) and all(np.ndim(row) == 1 for row in scores):
            scores = [[*row, *[np.nan] * (q - len(row))] for row in scores]
        cure = f"Give {q} increasing numbers, or a row of them for each of {graph.n} sites."
        values = read_numbers(range(q) if scores is None else scores, "scores", cure)
        if values.shape not in ((q,), (graph.n, q), (*graph.shape, q)):
            raise ValueError(f"scores has shape {values.shape}. {cure}")
        if values.ndim > 1:
            _check_order(scores, graph, "scores")
        places = np.minimum(np.arange(q), self.counts[:, None] - 1)
        values = np.take_along_axis(values.reshape(-1, q), places, axis=1)
        is_good = np.isfinite(values[:, :1] + values[:, 1:])
        is_good &= (np.diff(values) > 0) | (np.diff(places) == 0)
        if not is_good.all():
            raise ValueError(
                f"scores holds {values[is_good.all(axis=1).argmin()].tolist()}. {cure}"
            )
        return np.ascontiguousarray(values)

    def numbers_of(self, cells: np.ma.MaskedArray, graph: Graph, name: str, data: Data) -> Array:
        """Check cells that were read from `data`, and return their `numbers`, or NaN if masked.

        Where the answers are text, an array of numbers is taken to count them from 0, as draws do.
        """
        table, is_seen = cells.data.reshape(-1, graph.n), ~cells.mask.reshape(-1, graph.n)
        if table.dtype.kind in "biuf":
            values = table.astype(float)
            is_known = np.zeros(table.shape, bool)
            for number in self.numbers.T:
                is_known |= values == number
        else:
            values, by_answer = np.empty(table.shape), self.by_answer()
            for site, column in enumerate(table.T):
                codes = by_answer[site % len(by_answer)]
                values[:, site] = [codes.get(cell, np.nan) for cell in column.tolist()]
            is_known = ~np.isnan(values)
        is_bad = is_seen & ~is_known
        if is_bad.any():
            raise ValueError(
                refusal(cells.reshape(table.shape), is_bad, self.answers, graph, name, data)
            )
        return np.where(is_seen, values, np.nan).reshape(cells.shape)

    def by_answer(self) -> list[dict[Any, int]]:
        """Return the number that stands for each answer, for all sites or for each."""
        pairs = zip(self.answers, self.numbers.tolist(), strict=True)
        return [dict(zip(own, numbers, strict=False)) for own, numbers in pairs]


def _is_text(answers: tuple[Any, ...]) -> bool:
    return not all(isinstance(answer, int | float) for answer in answers)


def _read_answers(answers: Iterable[Any], name: str) -> tuple[Any, ...]:
    is_list = isinstance(answers, Iterable) and not isinstance(answers, str | set | frozenset)
    own = tuple(map(plain, itertools.islice(answers, _MOST + 1))) if is_list else ()
    if not is_list or any(pd.api.types.is_list_like(answer) for answer in own):
        raise TypeError(
            f"{name} must be the answers in order, {_EXAMPLE}, not {answers!r:.80}. Items with "
            "different answers need a mapping from each item to its own."
        )
    if len(own) > _MOST:
        raise ValueError(
            f"{name} gives more than {_MOST} answers, {list(own[:3])}..., and an item needs from 2 "
            f"to {_MOST}. If they were taken from a table, leave out any id or other such column."
        )
    if not 2 <= len(set(own)) == len(own) or any(map(pd.isna, own)):
        raise ValueError(
            f"{name} gives the answers {list(own)!r:.120}. An item needs from 2 to {_MOST}, each "
            "given once and none missing."
        )
    if not _is_text(own) and not all(isinstance(a, int) and abs(a) < _LARGEST for a in own):
        raise ValueError(
            f"{name} gives the answers {list(own)!r:.120}, but draws are whole numbers of up to "
            "nine digits. Scale the data and the categories, and keep these numbers as scores=."
        )
    return own


def _check_order(values: Data, graph: Graph, name: str) -> None:
    if has_labels(values) and len(graph.shape) == 1:
        roles = [("site", 0), None][: values.ndim]
        compare(labels_of(values, roles, name, name), graph.site_labels())
