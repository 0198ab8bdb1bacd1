"""The ordinal family."""

import math
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from pymc_exchange.data.categories import Categories, CategoriesLike
from pymc_exchange.data.graphs import Graph, GraphLike
from pymc_exchange.data.labels import Axis, Labelled, as_index, compare
from pymc_exchange.families.fields.base import PairwiseField, at_sites
from pymc_exchange.families.fields.bounding_chains import BoundingChains
from pymc_exchange.families.fields.enumeration import BySumming
from pymc_exchange.families.fields.from_the_past import FromThePast, Run
from pymc_exchange.families.fields.network import Rejection
from pymc_exchange.families.fields.ordinal import intervals
from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Params, Size


class Intervals(BoundingChains):
    """Coupling from the past on an interval of categories for each site."""

    def chains(self, model: Pairwise, labels: Array) -> tuple[FromThePast, Run]:
        room = labels, np.empty_like(labels), np.empty(self.family.scores.shape[1])
        graph = self.family.inside.neighbours
        return self.past, partial(intervals.run_bounding_chains, graph, model, room)

    @cached_property
    def past(self) -> FromThePast:
        graph = self.family.inside
        cost = 16.0 * self.family.scores.shape[1] + 4.0 * len(graph.edges) / graph.n
        return FromThePast(self, cost, cost * graph.n, 256)


class OrdinalMRFFamily(PairwiseField):
    r"""Ordered categories on a graph, with parameters ``(J, thresholds)`` and optionally ``h``.

    .. math::

        \log f(y) = \sum_i (\mu_{i, y_i} + h_i s_i(y_i)) + \sum_{(i, j)} J_{ij} s_i(y_i) s_j(y_j)

    Each edge counts once. ``J`` is a scalar or has one entry for each of ``graph.edges``.
    ``thresholds`` holds the :math:`\mu` of each category but the lowest, whose own is 0. It is
    sites by q - 1, for the largest q, or one such row for all sites; entries past a site's last
    category count for nothing. ``h`` is a scalar or has one entry for each site, and may be given
    by name. Leading axes give each replicate its own values.

    Parameters
    ----------
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix
        The sites and edges.
    q : int or array_like
        The number of categories, from 2 to 127: for all sites, or for each.
    scores : array_like, optional
        One increasing number for each category, or a row of them for each site. By default 0 to
        q - 1.
    categories : sequence or mapping, optional
        In place of ``q``, as for `OrdinalMRF`. Otherwise data and draws count from 0.
    method : {"auto", "rejection", "intervals", "enumeration"}
        The exact sampler: rejection under a bound that looks ahead, coupling from the past, or
        enumeration of components of up to 2^30 states. By default the quickest for the parameters.
    max_sweeps : int, optional
        The trials that rejection may take for each replicate, and how far back coupling from the
        past may start. The default is a few seconds' work.

    Examples
    --------
    >>> import numpy as np, pymc_exchange as px
    >>> family = px.OrdinalMRFFamily(px.complete(3), 4)
    >>> family.sample(np.random.default_rng(1), 0.2, [-0.5, -1, -2], size=100).shape
    (100, 3)
    """

    methods: ClassVar = {"intervals": Intervals, "rejection": Rejection, "enumeration": BySumming}
    param_names, place_of_field = ("J", "thresholds", "h"), 2
    obstacle = "Couplings that are strong and of both signs are beyond every exact method here."

    def __init__(
        self,
        graph: GraphLike,
        q: ArrayLike | None = None,
        *,
        scores: ArrayLike | None = None,
        categories: "CategoriesLike | None" = None,
        method: str = "auto",
        max_sweeps: int | None = None,
    ) -> None:
        super().__init__(graph, max_sweeps, method)
        if (q is None) == (categories is None):
            raise TypeError("OrdinalMRFFamily takes either q or categories.")
        self.categories = (
            Categories.counting(q, self.graph)
            if categories is None
            else Categories.read(categories, self.graph)
        )
        self._scores = self.categories.read_scores(scores, self.graph)
        self.states = self.categories.states
        self.outside = min(int(self.states[0]), 0) - 1
        self.check_method()

    def sample(
        self,
        rng: Generator,
        *params: ArrayLike,
        h: ArrayLike | None = None,
        size: int | Size | None = None,
    ) -> Array:
        return super().sample(rng, *_with_field(params, h), size=size)

    def log_density(self, x: Data, *params: ArrayLike, h: ArrayLike | None = None) -> float:
        return super().log_density(x, *_with_field(params, h))

    def transition(
        self, rng: Generator, x: Data, *params: ArrayLike, h: ArrayLike | None = None
    ) -> Array:
        return super().transition(rng, x, *_with_field(params, h))

    def inside_of(self, rows: Array) -> Array:
        return rows[self.graph.cells] if len(rows) > 1 else rows

    @cached_property
    def scores(self) -> Array:
        return self.inside_of(self._scores)

    @cached_property
    def counts(self) -> Array:
        return self.inside_of(self.categories.counts)

    @cached_property
    def features(self) -> tuple[Array, ...]:  # type: ignore[override]
        return np.eye(self.scores.shape[1])[1:], self.scores

    def feature_axes(self, k: int) -> Size:
        return super().feature_axes(k) if k == 1 else ()  # The rows of scores are for the sites.

    def plain_params(self) -> Params:
        return 0.0, np.zeros(self.feature_axes(1))

    @property
    def statistic_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return "edge_sum", *(f"count_{k}" for k in range(1, self.scores.shape[1]))

    @cached_property
    def is_used(self) -> Array:
        """Which labels each site has, as one row or one for each site of the whole graph."""
        return np.arange(self.scores.shape[1]) < self.categories.counts[:, None]

    def count_params(self, params: Params) -> None:
        if len(params) not in (2, 3):
            raise TypeError(
                "OrdinalMRFFamily takes the parameters J, thresholds and optionally h, but got "
                f"{len(params)}."
            )

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        (J, thresholds, *h), size = super().read_params(params, size)
        if len(self.counts) > 1 and np.shape(thresholds)[1:2] == self.counts.shape:
            thresholds = np.where(self.inside_of(self.is_used)[:, 1:], thresholds, 0.0)
        return (J, thresholds, *h), size

    def counted(self, shape: Size, k: int | None) -> Array | None:
        counted = super().counted(shape, k)
        if k == 1 and len(self.counts) > 1 and math.prod(self.split_parameter(shape, 1)[1]) > 1:
            return np.resize(self.is_used[:, 1:], shape) & (True if counted is None else counted)
        return counted

    def check_labels(self, given: Labelled) -> None:
        super().check_labels(given)
        answers = self.categories.answers
        if len(answers) == 1:
            axis = Axis(None, as_index(answers[0][1:]), repr(list(answers[0][1:])))
            compare(given, Labelled("categories", {("label", 0): axis}), needs_same_names=False)

    def tabulate(self, params: Params) -> Pairwise:
        model = super().tabulate(params)
        if len(self.counts) == 1:
            return model
        return model._replace(table=np.where(self.inside_of(self.is_used), model.table, -np.inf))

    def on_sites(self, graph: Graph, sites: Array) -> "OrdinalMRFFamily":
        counts = at_sites(self.counts, sites).squeeze()
        scores = at_sites(self.scores, sites)[:, : counts.max()].squeeze()
        return OrdinalMRFFamily(graph, counts, scores=scores, max_sweeps=self.max_sweeps)

    def from_table(self, table: Array) -> Array:
        return table[..., 1 : len(self.match)] - table[..., :1]

    def read_cells(self, cells: np.ma.MaskedArray, name: str, data: ArrayLike) -> Array:
        return self.categories.numbers_of(cells, self.graph, name, data)

    def places(self, x: Array) -> Array:
        return super().places(x) if self.states.itemsize == 1 else np.searchsorted(self.states, x)

    @cached_property
    def _labels(self) -> Array:
        """The label of each state, as (sites inside or 1, states)."""
        places = self.places(self.inside_of(self.categories.numbers))
        labels = np.zeros((len(places), len(self.states)), np.int8)
        for label in range(places.shape[1])[::-1]:
            labels[np.arange(len(labels)), places[:, label]] = label
        return labels

    def labels_of(self, x: Array) -> Array:
        return _by_site(self._labels, self.places(self.graph.gather(x)))

    def values_of(self, labels: Array) -> Array:
        return _by_site(self.inside_of(self.categories.numbers), labels)

    def _places_at(self, entries: Array) -> Array:
        """Return each label's place at some flat entries of a field, as (labels, entries)."""
        rows = self.places(self.categories.numbers)
        return rows[entries % len(rows)].T

    def label_scores(self, x: Array, params: Params) -> Array:
        by_label, entries = super().label_scores(x, params), np.arange(x.size)
        scores, places = np.full((len(self.states), x.size), -np.inf), self._places_at(entries)
        for label in range(len(places))[::-1]:  # A site with fewer labels repeats its last place.
            scores[places[label], entries] = by_label[label]
        return scores

    def log_conditionals(self, x: Array, params: Params) -> Array:
        labels = self.graph.scatter(self.labels_of(x), 0).ravel()
        return super().label_scores(x, params)[labels, np.arange(x.size)]

    def resample(
        self,
        rng: Generator,
        x: Array,
        params: Params,
        log_likelihood: Array,
        unknown: Array | slice = np.s_[:],
    ) -> Array:
        places = self._places_at(np.arange(x.size)[unknown])
        return super().resample(
            rng, x, params, np.take_along_axis(log_likelihood, places, 0), unknown
        )


def _with_field(params: Params, h: ArrayLike | None) -> Params:
    return params if h is None else (*params, h)


def _by_site(table: Array, columns: Array) -> Array:
    """Look up (replicates, sites) columns in a table with one row, or one for each site."""
    return table.take(columns + np.arange(0, table.size, table.shape[1]))
