"""Comparing the labels on the terms of a model that share a parameter."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from pymc import Model
from pytensor.graph import Variable, ancestors
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_exchange.data.labels import Labelled, Role, as_index, is_numbering
from pymc_exchange.distributions.ops import shape_of
from pymc_exchange.families.base import Family
from pymc_exchange.guards.routes import as_tensor


class _Term(NamedTuple):
    name: str
    labels: dict[Role, pd.Index]
    params: list[Variable]


_TERMS: WeakKeyDictionary[Model, list[_Term]] = WeakKeyDictionary()


def compare_with_other_terms(
    model: Model, family: Family, name: str, labelled: list[Labelled], params: list[Variable]
) -> None:
    """Refuse a term that has a label in another place than an earlier one with its parameters.

    An entry of a shared parameter would then mean one item in one term, and another in the other.
    """
    graph = getattr(family, "graph", None)
    labels = {
        role: as_index(axis.labels)
        for source in ([graph.site_labels()] if graph else []) + labelled
        for role, axis in source.axes.items()
        if axis.labels is not None and not is_numbering(axis.labels) and axis.labels.is_unique
    }
    term = _Term(model.name_for(name), labels, params)
    earlier = [other for other in _TERMS.get(model.root, []) if other.name in model.named_vars]
    for other in earlier:
        for role, label in _displaced(term, other):
            lengths = {len(labels[role])}
            if graph and role[0] == "site":
                lengths |= {graph.n, len(graph.edges)}
            if shared := _spread_over(model, term, lengths) & _spread_over(model, other, lengths):
                here, there = (t.labels[role].get_loc(label) for t in (term, other))
                raise ValueError(
                    f"{name!r} has the label {label!r} at position {here}, and {other.name!r} has "
                    f"it at {there}, though they share {sorted(shared)}. They are in different "
                    "orders, and nothing is reordered for you. Give both the same order, as "
                    "second = second[first.columns] does for tables."
                )
    _TERMS[model.root] = [*earlier, term]


def _displaced(term: _Term, other: _Term) -> Iterator[tuple[Role, object]]:
    """Yield the first label of each axis that the two terms have in different places."""
    for role, labels in term.labels.items():
        theirs = other.labels.get(role, ())
        if len(theirs) == len(labels):
            places = as_index(theirs).get_indexer(labels)
            is_displaced = (places >= 0) & (places != np.arange(len(labels)))
            if is_displaced.any():
                yield role, labels[is_displaced].tolist()[0]


def _spread_over(model: Model, term: _Term, lengths: set[int]) -> set[str]:
    """Name the free variables with an axis of such a length, which a term takes in order."""
    lengths = lengths - {1}

    def is_long(variable: Variable) -> bool:
        return not lengths.isdisjoint(shape_of(as_tensor(variable)))

    def is_reordered(variable: Variable) -> bool:
        node = variable.owner
        # PyTensor 2 has an Op of its own for a single array of indices.
        is_picked = node and type(node.op).__name__.startswith(AdvancedSubtensor.__name__)
        indices = node.inputs[1:] if is_picked else []
        return any(getattr(index, "ndim", 0) and is_long(index) for index in indices)

    reordered = list(filter(is_reordered, ancestors(term.params)))
    reached = set(ancestors(term.params, blockers=reordered + model.basic_RVs))
    return {rv.name for rv in model.free_RVs if rv in reached and is_long(rv)}
