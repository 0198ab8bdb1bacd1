"""The Potts family."""

import math
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from pymc_exchange.data.graphs import Graph, GraphLike
from pymc_exchange.data.inputs import as_masked, read_count
from pymc_exchange.data.labels import Axis, Labelled, as_index
from pymc_exchange.families.fields import cluster_search
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.families.fields.bounding_chains import BoundingChains, SetsOfLabels
from pymc_exchange.families.fields.enumeration import BySumming
from pymc_exchange.families.fields.from_the_past import ClusterChains, FromThePast, Run
from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.types import Array, ArrayLike, Params, Size

_MAX_LABELS = 127  # Labels are int8.


class RandomClusters(BoundingChains):
    """Coupling from the past on the random clusters, for attraction and the same h at each site."""

    def applies(self, model: Pairwise) -> bool:
        return _has_clusters(model)

    def chains(self, model: Pairwise, labels: Array) -> tuple[FromThePast, Run]:
        graph, h = self.family.inside.neighbours, model.table[0, 0]
        beta = model.coupling.max(initial=0.0)
        if (h == h[0]).all():
            return self._forest.past, self._forest.at(np.array([beta]), np.zeros(1), len(h), labels)
        # A field for each label cannot be an edge to a ghost site, so clusters must be searched.
        arguments = cluster_search.workspace(graph), math.expm1(min(beta, 700.0)), h - h.max()
        return self.past, partial(cluster_search.run_bounding_chains, graph, *arguments, labels)

    @cached_property
    def past(self) -> FromThePast:
        return FromThePast(self, 14.0, 100.0 * len(self.family.inside.edges), 1024)

    @cached_property
    def _forest(self) -> ClusterChains:
        return ClusterChains(self, self.family.inside.neighbours)


class LabelsWithoutClusters(SetsOfLabels):
    """Sets of labels, which need a weak coupling, and so serve only where clusters cannot."""

    def applies(self, model: Pairwise) -> bool:
        return not _has_clusters(model)


def _has_clusters(model: Pairwise) -> bool:
    return bool((model.coupling >= 0).all() and (model.table == model.table[:, :1]).all())


class PottsFamily(PairwiseField):
    r"""Labels 0 to q - 1 on a graph, with parameters ``(beta,)`` or ``(beta, h)``.

    .. math:: \log f(y) = \beta \sum_{(i, j)} [y_i = y_j] + \sum_i h_{i, y_i}

    Each edge counts once. ``beta`` is a scalar. ``h`` has one entry for each label, or a row of
    them for each site. Draws come from the random-cluster sampler for ``beta >= 0`` and one row,
    and otherwise from bounding chains on the labels, which need a weaker coupling; or by summing
    over components of up to 2^30 states.

    Parameters
    ----------
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix
        The sites and edges.
    q : int
        The number of labels, from 2 to 127.
    max_sweeps : int, optional
        How far back coupling from the past may start. The default is a few seconds' work.

    Examples
    --------
    >>> import pymc_exchange as px
    >>> px.PottsFamily(px.lattice(4), q=2).statistics([0, 0, 0, 1])
    {'equal_edges': 2.0, 'count_0': 3.0, 'count_1': 1.0}
    """

    methods: ClassVar = {
        "labels": LabelsWithoutClusters,
        "clusters": RandomClusters,
        "enumeration": BySumming,
    }
    param_names, outside, agreement = ("beta", "h"), -1, 1.0
    obstacle = (
        "Strong repulsion is beyond every exact method here, as is strong attraction with a field "
        "that varies by site, and large graphs with many labels are slow near their transition."
    )

    def __init__(self, graph: GraphLike, q: int, *, max_sweeps: int | None = None) -> None:
        super().__init__(graph, max_sweeps)
        self.q = read_count(q, "q", least=2)
        if self.q > _MAX_LABELS:
            raise ValueError(f"q must be at most {_MAX_LABELS}, not {q}. Merge some labels.")
        self.states = np.arange(self.q, dtype=np.int8)

    @cached_property
    def match(self) -> Array:
        return np.eye(self.q)

    @cached_property
    def features(self) -> tuple[Array, ...]:  # type: ignore[override]
        return (np.eye(self.q),)

    @property
    def statistic_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return "equal_edges", *(f"count_{k}" for k in range(self.q))

    def on_sites(self, graph: Graph, sites: Array) -> "PottsFamily":
        return PottsFamily(graph, self.q, max_sweeps=self.max_sweeps)

    def cure(self, data: ArrayLike) -> str:
        cure = f"Labels must be whole numbers from 0 to {self.q - 1}, with NaN for a missing cell. "
        if {0, self.q} <= set(as_masked(data, "y").compressed().tolist()):
            cure += f"If {self.q} is a label too, raise q. "
        return cure + self.recoding(data)

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        if len(params) == 1 or (len(params) == 2 and params[1] is None):
            params = params[0], np.zeros(self.q)
        return super().read_params(params, size)

    def check_layout(self, params: Params, size: Size | None) -> None:
        if np.size(params[0]) != 1:
            raise ValueError(f"beta has shape {np.shape(params[0])}. Give a scalar.")
        super().check_layout(tuple(value for value in params if value is not None), size)

    def own_labels(self, given: Labelled) -> list[Labelled]:
        labels = Axis(None, as_index(range(self.q)), f"range({self.q})")
        return [*super().own_labels(given), Labelled("the field", {("label", 0): labels})]
