"""Reading a table of people into nodes, covariates and groups."""

import difflib
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data.categories import Categories, CategoriesLike
from pymc_exchange.data.graphs import Graph, complete
from pymc_exchange.data.inputs import as_masked, read_numbers, refuse_where
from pymc_exchange.data.spelling import is_blank, meaning, plain, unsplit, why_text
from pymc_exchange.errors import warn
from pymc_exchange.types import Array

#: A column with more distinct values than this is not presumed to be a scale, or a set of groups.
_MANY = 20
#: A count's tail is long if this many of its values lie past the scale, or past 99% of the people.
_TAIL = 3
#: The longest of the usual scales; and the skewness past which a count is far from Normal.
_LONGEST_SCALE, _SKEWED = 7, 3.0


@dataclass(frozen=True)
class Table:
    graph: Graph  #: on all the nodes
    is_continuous: Array
    answers: pd.DataFrame  #: the ordinal nodes, as they were given
    categories: Categories | None  #: of those, if there are any
    #: (rows, nodes): answers counted from 0, and continuous values standardised. Gaps are NaN.
    scores: Array
    covariates: pd.DataFrame  #: standardised
    groups: list[Any]  #: empty without any
    membership: Array  #: each row's place among those, or 0


def read_table(
    data: pd.DataFrame,
    categories: "CategoriesLike | None",
    continuous: Iterable[Hashable],
    covariates: Iterable[Hashable],
    group: Hashable | None,
) -> Table:
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"data must be a DataFrame with a row for each person, not {type(data).__name__}. "
            "Make one by pd.DataFrame(data, columns=names)."
        )
    if not data.columns.is_unique:
        repeated = data.columns[data.columns.duplicated()].tolist()
        raise ValueError(f"data repeats the columns {repeated}. Give each its own name.")
    if isinstance(group, list | set):
        raise TypeError(f"group must be the name of one column, not {group!r}.")
    continuous = _columns(data, continuous, "continuous")
    covariates = _columns(data, covariates, "covariates")
    others = covariates + _columns(data, [] if group is None else [group], "group")
    if twice := [name for name, count in Counter(continuous + others).items() if count > 1]:
        raise ValueError(
            f"The column {twice[0]!r} is named twice among continuous, covariates and group. "
            "Name it once: a node is explained by the network, and the others are taken as given."
        )
    nodes = data[[name for name in data.columns if name not in others]]
    if min(nodes.shape) < 2:
        raise ValueError(
            f"A network needs at least two nodes and two rows, and data has {len(nodes)} rows of "
            f"{nodes.columns.tolist()!r:.200}. {unsplit(nodes.columns.tolist())}".strip()
        )
    for name in data.columns:
        _refuse_constant(data[name])

    is_continuous = np.array([name in continuous for name in nodes.columns])
    answers, scores = nodes.loc[:, ~is_continuous], np.empty(nodes.shape)
    found = None
    if not is_continuous.all():
        found, scores[:, ~is_continuous] = _read_answers(answers, categories)
    for k in np.flatnonzero(is_continuous):
        scores[:, k] = _read_continuous(nodes.iloc[:, k])
    groups: list[Any] = []
    membership = np.zeros(len(data), int)
    if group is not None:
        _refuse_gaps(data[group], "group")
        groups, membership = _levels(data[group], "group")
    columns = [pair for name in covariates for pair in _read_covariate(data[name])]
    design = pd.DataFrame(dict(columns), range(len(data)))
    if design.shape[1] < len(columns):
        raise ValueError(f"The covariates' names {[n for n, _ in columns]} repeat. Rename one.")
    graph = complete(nodes.columns)
    return Table(graph, is_continuous, answers, found, scores, design, groups, membership)


def _columns(data: pd.DataFrame, names: Any, argument: str) -> list[Hashable]:
    if isinstance(names, set | frozenset):
        names = sorted(names, key=str)
    names = list(names) if pd.api.types.is_list_like(names) else [] if names is None else [names]
    for name in names:
        if name not in data.columns.tolist():
            close = difflib.get_close_matches(str(name), list(map(str, data.columns)), 1)
            cure = f"Did you mean {close[0]!r}?" if close else "Choose from its columns"
            raise ValueError(
                f"{argument} names {name!r}, and data has no such column. {cure}"
                + ("" if close else f", {data.columns.tolist()!r:.300}.")
            )
    return names


def _refuse_constant(column: pd.Series) -> None:
    if len(values := column.dropna().unique()) < 2:
        found = f"is constant, at {plain(values[0])!r}" if len(values) else "is empty"
        raise ValueError(
            f"The column {column.name!r} {found}, so it says nothing of the network. Check how it "
            f"was read and recoded, or drop it: data = data.drop(columns=[{column.name!r}])"
        )


def _refuse_gaps(column: pd.Series, role: str) -> None:
    if column.isna().any():
        cure = "Make it a node, whose gaps are sampled, or fill" if role == "covariate" else "Fill"
        raise ValueError(
            f"The {role} {column.name!r} is missing in {column.isna().sum()} of {len(column)} "
            f"rows, and nothing is dropped for you. {cure} them in, or drop those rows: "
            f"data = data.dropna(subset=[{column.name!r}])"
        )


def _numbers(column: pd.Series) -> Array | None:
    """Return the values that a numeric column holds, or None for any other."""
    is_numeric = pd.api.types.is_numeric_dtype(column)
    return column.dropna().to_numpy(float) if is_numeric else None


def _refuse_id(column: pd.Series) -> None:
    """Refuse text that differs in every row, and whole numbers that count the rows."""
    if column.count() <= _LONGEST_SCALE or not column.dropna().is_unique:
        return
    if (values := _numbers(column)) is not None:
        is_counting = (np.diff(values) > 0).all() or np.ptp(values) == len(values) - 1
        if (values % 1).any() or not is_counting:
            return
    raise ValueError(
        f"The column {column.name!r} has another value in every row, as an id has. Drop it, or "
        f"make it the index: data = data.set_index({column.name!r})"
    )


def _standardised(column: pd.Series, role: str) -> Array:
    name = f"The {role} {column.name!r}"
    values = read_numbers(column.to_numpy(object), name, "Convert it to numbers.")
    refuse_where(np.isinf(values), values, name, "Give finite numbers.")
    return (values - np.nanmean(values)) / np.nanstd(values, ddof=1)


def _read_continuous(column: pd.Series) -> Array:
    values, name = _standardised(column, "continuous column"), column.name
    _refuse_id(column)
    seen = column.dropna().to_numpy(float)
    if len(set(seen)) == 2 < len(seen):
        raise ValueError(
            f"The continuous column {name!r} has only two values. Make it a binary node: leave it "
            "out of continuous, and give its values in categories."
        )
    if seen.min() >= 0 and np.nanmean(values**3) > _SKEWED:
        warn(
            f"The continuous column {name!r} has a long tail, up to {seen.max():g}, and such a "
            f"node is Normal given the others. Take its log: data[{name!r}] = "
            f"np.log1p(data[{name!r}]). Or cut it into a few ordered categories."
        )
    return values


def _read_answers(answers: pd.DataFrame, categories: Any) -> tuple[Categories, Array]:
    """Return the ordinal nodes' categories, and each answer's place among them."""
    graph = complete(answers.columns)
    for name in answers.columns:
        is_left_out = isinstance(categories, Mapping) and name not in categories
        is_ordered = getattr(answers[name].dtype, "ordered", False)
        if is_left_out or (categories is None and not is_ordered):
            _refuse_other_kind(answers[name], ())
    found = Categories.beside(categories, graph, answers)
    for k, name in enumerate(answers.columns):
        _refuse_other_kind(answers[name], found.answers[k % len(found.answers)])
    numbers = found.numbers_of(as_masked(answers, "data"), graph, "data", answers)
    scores = np.where(np.isnan(numbers), np.nan, (numbers[..., None] > found.numbers).sum(axis=-1))
    for name, own in zip(answers.columns, scores.T, strict=True):
        _warn_of_long_tail(answers[name], own[~np.isnan(own)])
    return found, scores


def _refuse_other_kind(column: pd.Series, answers: tuple[Any, ...]) -> None:
    """Refuse an id, a measurement or a count among the ordinal nodes, by what it looks like."""
    if column.dropna().isin(answers).all():
        return
    _refuse_id(column)
    if (values := _numbers(column)) is None or any(isinstance(a, str) for a in answers):
        return
    name, distinct = column.name, np.unique(values[np.isfinite(values)])
    beyond = distinct[distinct > max(answers)] if answers else distinct[_MANY:]
    # A count thins out gradually, where codes such as 97, 98 and 99 stand apart.
    is_long = len(beyond) >= _TAIL and (not answers or beyond[0] <= max(answers) + _TAIL)
    is_whole = not (distinct % 1).any()
    if is_long and is_whole and distinct[0] >= 0 and np.mean((values - values.mean()) ** 3) > 0:
        top = max(answers) if answers else plain(np.quantile(values, 0.95, method="lower"))
        raise ValueError(
            f"The column {name!r} runs up to {distinct[-1]:g}, like a count with a long tail. "
            f"{_cures_for_count(name, top)} If it is an item with another scale, give categories "
            "as a mapping from each item to its answers. If it is no node, name it in covariates, "
            "or drop it."
        )
    if len(distinct) > (_MANY if is_whole else _LONGEST_SCALE):
        raise ValueError(
            f"The column {name!r} has {len(distinct)} values, from {distinct[0]:g} to "
            f"{distinct[-1]:g}, so it is no ordinal item. Name it in continuous or in covariates. "
            f"If it is an id, drop it: data = data.drop(columns=[{name!r}])"
        )


def _cures_for_count(name: Hashable, top: Any) -> str:
    return (
        f"Pool its highest values, as data[{name!r}] = data[{name!r}].clip(upper={top!r}) does, "
        "or take np.log1p of it and name it in continuous."
    )


def _warn_of_long_tail(column: pd.Series, scores: Array) -> None:
    usual, values = np.quantile(scores, 0.99, method="higher"), _numbers(column)
    is_long = scores.max() >= _LONGEST_SCALE and scores.max() - usual >= _TAIL
    if values is not None and (is_long or len(set(scores)) > _MANY):
        top = plain(np.quantile(values, 0.99 if usual < _MANY else 0.9, method="higher"))
        warn(
            f"The column {column.name!r} has a long tail, up to {values.max():g}. Each value costs "
            "a threshold, and the few people at the top weigh most in its edges. "
            + _cures_for_count(column.name, top)
        )


def _levels(column: pd.Series, role: str) -> tuple[list[Any], Array]:
    """Return a column's distinct values, sorted or in its own order, and each row's place."""
    places, found = pd.factorize(column, sort=True)
    levels, name = [plain(level) for level in found], f"The {role} {column.name!r}"
    if len(levels) > min(_MANY, len(column) / 2):
        raise ValueError(
            f"{name} has {len(levels)} values in {len(column)} rows, such as {levels[:4]}, which "
            f"are too many for categories. {why_text(levels)}Drop an id, pool rare categories, "
            "and give a measurement as a covariate that holds numbers."
        )
    if blank := [level for level in levels if is_blank(level)]:
        raise ValueError(
            f"{name} holds {blank[0]!r}, which looks like a missing cell. {why_text(levels)}Fill "
            "those rows in or drop them. If it is a category, rename it."
        )
    for word, count in Counter(map(meaning, levels)).items():
        if count > 1:
            alike = [level for level in levels if meaning(level) == word]
            raise ValueError(f"{name} holds {alike}, which differ only in spelling. Use one.")
    # A trace is saved with labels that are all numbers, or all text.
    is_plain = all(isinstance(level, int | float) for level in levels)
    return levels if is_plain else list(map(str, levels)), places


def _read_covariate(column: pd.Series) -> list[tuple[str, Array]]:
    """Return a number, or else an indicator for each category but the first."""
    _refuse_gaps(column, "covariate")
    column = column.infer_objects()
    if pd.api.types.is_numeric_dtype(column):
        return [(str(column.name), _standardised(column, "covariate"))]
    levels, places = _levels(column, "covariate")
    is_spelt = not isinstance(column.dtype, pd.CategoricalDtype) and len(levels) > 2
    if is_spelt and not any(isinstance(meaning(level), str) for level in levels):
        raise ValueError(
            f"The covariate {column.name!r} holds numbers as text, such as {levels[:4]}. Convert "
            "it by pd.to_numeric, or by .astype('category') if they stand for categories."
        )
    return [
        (f"{column.name}[{level}]", _standardised(pd.Series(places == k), "covariate"))
        for k, level in list(enumerate(levels))[1:]
    ]
