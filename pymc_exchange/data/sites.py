"""Reading what a plot or a summary is given for each site: a label, a group or a position."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import read_numbers
from pymc_exchange.data.labels import (
    Axis,
    Labelled,
    as_index,
    compare,
    has_labels,
    is_numbering,
    labels_of,
)
from pymc_exchange.types import Array

_SITE = ("site", 0)
_Y_FIRST = ["y", "x"], ["lat", "lon"], ["latitude", "longitude"], ["northing", "easting"]


class Sites:
    """A graph's sites, under all the names that a call's arguments have given them so far.

    A mapping is read by those names, and any other labels are compared with them.
    """

    def __init__(self, graph: Graph, names: pd.Index | None, source: str) -> None:
        """`names` are those that `source` has for the sites, which count if the graph has none."""
        self._graph, self.n = graph, graph.n
        self._known = [_naming("the graph", graph.sites, "px.as_graph(graph).sites")]
        if graph.names is not None:
            self._known.insert(0, graph.site_labels())
        elif names is not None and not is_numbering(names):
            own = _naming(source, names, repr(names.tolist()) if len(names) < 20 else "names")
            is_renumbered = set(names) == set(graph.sites)
            self._known = [own] if is_renumbered else [own, *self._known]

    def labels(self, labels: Any) -> list[Any]:
        """Return the text to show for each site, by which later arguments may name it too."""
        if labels is None:
            return self._graph.sites
        labels, n = list(self.read(labels, "labels", "a name")), self._graph.n
        if len(labels) != n:
            raise ValueError(f"labels has shape ({len(labels)},), but the graph has {n} items.")
        if all(isinstance(label, str) for label in labels):
            self._learn(_naming("labels", labels, "list(labels)"))
        return labels

    def read(self, value: Any, name: str, each: str) -> Any:
        """Return an argument that gives `each` site something, in the graph's order."""
        if isinstance(value, set | frozenset):
            raise TypeError(f"{name} is a set, which has no order. Give a list or a dict.")
        if isinstance(value, Mapping):
            return self._look_up(value, name, each)
        if has_labels(value):
            given = labels_of(value, [_SITE, *[None] * (value.ndim - 1)], name, name)
            compare(given, self._graph.site_labels())
            self._learn(given)
        return value

    def groups(self, groups: Any) -> pd.Series:
        """Return each site's group, in the graph's order."""
        own = pd.Series(list(self.read(groups, "groups", "a group")))
        if len(own) != self._graph.n or own.isna().any():
            raise ValueError(
                f"groups must give a group for each of the items {self._graph.sites!r:.200}."
            )
        return own

    def positions(self, positions: Any) -> Array:
        """Return an x and a y for each site."""
        positions, n = self.read(positions, "positions", "an x and a y"), self._graph.n
        if hasattr(positions, "geom_type"):
            inner = positions.geometry.representative_point()
            positions = np.column_stack([inner.x, inner.y])
        xy = read_numbers(positions, "positions", "Give an x and a y for each site.")
        if xy.shape != (n, 2):
            raise ValueError(f"positions has shape {xy.shape}. Give an array of shape ({n}, 2).")
        if has_labels(positions):
            [axis] = labels_of(positions, [None, _SITE], "", "").axes.values()
            columns = [] if axis.labels is None else axis.labels.tolist()
            if [str(column).lower() for column in columns] in _Y_FIRST:
                raise ValueError(f"positions has the columns {columns}. Put {columns[1]!r} first.")
        return xy

    def _learn(self, given: Labelled) -> None:
        for known in self._known:
            compare(given, known, needs_same_names=False)
        labels = given.axes[_SITE].labels
        if labels is not None and len(labels) == self._graph.n and not is_numbering(labels):
            self._known.append(given)

    def _look_up(self, mapping: Mapping[Any, Any], name: str, each: str) -> list[Any]:
        namings = [as_index(known.axes[_SITE].labels).tolist() for known in self._known]
        names = max(namings, key=lambda names: sum(key in mapping for key in names))
        if lacking := [key for key in names if key not in mapping]:
            spare = [key for key in mapping if key not in set(names)]
            raise ValueError(
                f"{name} must give {each} for each site, but has no key for {lacking[:8]}."
                + (f" Its keys {spare[:8]} are no site's." if spare else "")
                + " Use the graph's names as keys, or give a list in the graph's order."
            )
        return [mapping[key] for key in names]


def _naming(what: str, names: Any, order: str) -> Labelled:
    axis = Axis(None, as_index(names), order, f"{what} = {{}}")
    return Labelled(what, {_SITE: axis})
