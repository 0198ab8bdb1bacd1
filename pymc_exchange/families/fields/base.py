"""The one base under Ising, Potts and any other pairwise field."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.graphs import Graph, GraphLike, as_graph
from pymc_exchange.data.inputs import read_count
from pymc_exchange.families.exponential import ExponentialFamily
from pymc_exchange.families.fields import site_by_site
from pymc_exchange.families.fields.bounding_chains import SetsOfLabels
from pymc_exchange.families.fields.enumeration import BySumming, Enumeration, why_too_large
from pymc_exchange.families.fields.reader import FieldReader
from pymc_exchange.families.fields.sampler import FieldSampler
from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.families.fields.sweeps import Sweeps
from pymc_exchange.families.reader import like
from pymc_exchange.families.transition import Transition
from pymc_exchange.types import Array, Generator, Params, Size


class PairwiseField(FieldReader, ExponentialFamily):
    r"""Labels on a graph, with a table for each site and a coupling for each edge.

    .. math:: \log f(x) = \sum_i t_i(x_i) + \sum_{(i, j)} J_{ij} \, m(x_i, x_j) s_i(x_i) s_j(x_j)

    A subclass gives `states`, `features`, and `match` or `scores`. The table t is the sum of each
    parameter times its features. All else follows, and a subclass overrides only for speed.
    """

    #: The samplers, by the names that users give as `method`. The first is the last resort.
    methods: ClassVar[dict[str, type[FieldSampler]]] = {
        "labels": SetsOfLabels,
        "enumeration": BySumming,
    }
    markov_transition: type[Transition] = Sweeps
    #: Why a draw may be out of reach.
    obstacle = "Strong couplings are beyond every exact method here."
    #: A hidden field's likelihood, and the steps for its parameters, cost about this many sweeps.
    hidden_sweeps = 24
    method = "auto"  # which early pickles lack
    #: Where like labels gain this many times the coupling over any unlike ones, clusters can move.
    agreement = 0.0
    #: The place of a last parameter that multiplies the scores, if there can be one.
    place_of_field: int | None = None

    def __init__(
        self, graph: GraphLike, max_sweeps: int | None = None, method: str = "auto"
    ) -> None:
        self.graph = as_graph(graph)
        self.max_sweeps = None if max_sweeps is None else read_count(max_sweeps, "max_sweeps")
        if method not in (names := ("auto", *self.methods)):
            raise ValueError(f"method must be one of {names}, not {method!r}.")
        self.method = method

    def check_method(self) -> None:
        """Refuse a sampler that was asked for by name, and cannot serve this graph."""
        if self.method != "auto" and (problem := self.methods[self.method].why_impossible(self)):
            raise ValueError(f"method={self.method!r} {problem}. Use method='auto'.")

    @cached_property
    def match(self) -> Array:
        """m, a symmetric matrix over the states."""
        return np.ones((self.scores.shape[1],) * 2)

    @cached_property
    def scores(self) -> Array:
        """s, as one row over the states or one for each site inside."""
        return np.ones((1, len(self.states)))

    @cached_property
    def counts(self) -> Array:
        """The number of labels, for all sites or for each one inside."""
        return np.array([len(self.match)])

    @cached_property
    def _pair_terms(self) -> tuple[Array, Array, bool]:
        return self.match, self.scores, bool((self.match == 1).all())

    @cached_property
    def computed_z(self) -> Enumeration | None:  # type: ignore[override]
        return None if why_too_large(self) else Enumeration(self)

    @property
    def samplers(self) -> list[type[FieldSampler]]:  # type: ignore[override]
        """The sampler that `method` names, or else all that suit the graph."""
        if self.method != "auto":
            return [self.methods[self.method]]
        return [kind for kind in self.methods.values() if kind.suits(self)]

    def tabulate(self, params: Params) -> Pairwise:
        """Return the model as the kernels take it."""
        table = np.zeros((1, 1, len(self.match)))
        for k, (value, features) in enumerate(zip(params[1:], self.features, strict=False), 1):
            has_several = self.feature_axes(k)
            table = table + (
                value @ features if has_several else np.expand_dims(value, -1) * features
            )
        return Pairwise(np.array(params[0], ndmin=2, copy=None), table, *self._pair_terms)

    def on_sites(self, graph: Graph, sites: Array) -> "PairwiseField":
        """Return a field with these pair terms on a graph of some sites, which takes any table."""
        return _Tabulated(graph, self, sites)

    def from_table(self, table: Array) -> Array:
        """Turn a table into the second parameter of a field that `on_sites` gave."""
        return table

    def by_parameter(self, pairs: Array, counts: Array, params: Params) -> Params:
        """Turn the coefficients of the couplings and of the table into those of the parameters."""
        totals = (
            counts @ features.T if self.feature_axes(k) else (counts * features).sum(axis=-1)
            for k, features in enumerate(self.features[: len(params) - 1], 1)
        )
        return like((pairs, *totals), params)

    def places(self, x: Array) -> Array:
        """Return each value's place in `states`."""
        return self._ranks.take(x)

    def labels_of(self, x: Array) -> Array:
        """Return (replicates, sites inside) labels, counted from 0."""
        return self.places(self.graph.gather(x))

    def values_of(self, labels: Array) -> Array:
        """Return the states that such labels stand for."""
        return self.states.take(labels)

    def any_field(self, rng: Generator, size: Size) -> Array:
        """Give each site one of its states, all equally likely."""
        labels = rng.integers(self.counts, size=(math.prod(size), self.inside.n))
        return self.as_field(self.values_of(labels), size)

    def as_field(self, values: Array, size: Size) -> Array:
        """Lay out states of the sites inside in the graph's shape."""
        return self.graph.scatter(values, self.outside).reshape(size + self.graph.shape)

    @cached_property
    def _ranks(self) -> Array:
        ranks = np.zeros(256, np.int8 if len(self.states) < 128 else np.int16)
        ranks[self.states] = np.arange(len(self.states))
        return ranks

    def plain_params(self) -> Params:
        return 0.0, *(np.zeros(features.shape[:-1])[()] for features in self.features)

    def summarise(self, x: Array, params: Params) -> Params:
        axes = [np.shape(value)[:2] if np.ndim(value) > 1 else (1, 1) for value in params]
        pairs = np.zeros(axes[0])
        least = 1, len(self.scores)  # A field on the scores needs them site by site.
        counts = np.zeros((*map(max, zip(*axes[1:], least, strict=True)), len(self.match)))
        totals = Pairwise(pairs, counts, *self._pair_terms)
        site_by_site.add_statistics(self.inside.edges, self.labels_of(x), totals)
        return self.by_parameter(pairs, counts, params)

    def label_scores(self, x: Array, params: Params) -> Array:
        """Return log p(state given the neighbours), as (states, entries of x)."""
        labels = self.labels_of(x)
        scores = np.empty((len(self.match), labels.size))
        site_by_site.log_conditionals(self.inside.neighbours, self.tabulate(params), labels, scores)
        return self.graph.scatter(scores, 0.0).reshape(len(scores), -1)

    def log_conditionals(self, x: Array, params: Params) -> Array:
        return self.label_scores(x, params)[self.places(x.ravel()), np.arange(x.size)]

    def log_pseudo_likelihood(self, x: Array, params: Params) -> float:
        arguments = self.tabulate(params), self.labels_of(x), np.empty((0, 0))
        return site_by_site.log_conditionals(self.inside.neighbours, *arguments)

    def resample(
        self,
        rng: Generator,
        x: Array,
        params: Params,
        log_likelihood: Array,
        unknown: Array | slice = np.s_[:],
    ) -> Array:
        """Return x after Gibbs sweeps of its `unknown` flat entries, for f times a likelihood.

        `log_likelihood` has a row for each of `states`, and a column for each of those entries.
        """
        model, q = self.tabulate(params), len(self.match)
        extra, is_free = np.zeros((q, x.size)), np.zeros(x.size, bool)
        extra[:, unknown], is_free[unknown] = log_likelihood, True
        by_site = self.graph.gather(extra).reshape(q, -1, self.inside.n).transpose(1, 2, 0)
        model = model._replace(table=np.add(by_site, model.table, order="C"))
        return self.sweep(rng, x, model, self.graph.gather(is_free), self.hidden_sweeps)

    def sweep(
        self, rng: Generator, x: Array, model: Pairwise, is_free: Array, sweeps: int
    ) -> Array:
        """Return x after reversible Gibbs sweeps of its free sites."""
        labels = self.labels_of(x)
        site_by_site.sweep(self.inside.neighbours, model, labels, is_free, new_seed(rng), sweeps)
        return self.as_field(self.values_of(labels), self.size_of(x))

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        each = float(logsumexp(self.tabulate(params).table, axis=-1).mean())
        return (0.0 * params[0], *params[1:]), math.prod(size) * self.inside.n * each

    def out_of_reach(self, sweeps: int, params: Params) -> str:
        """Return the message for a draw that has used up its budget."""
        ranges = (
            f"{name} = {low:.3g}" if low == high else f"{name} from {low:.3g} to {high:.3g}"
            for name, low, high in zip(
                self.param_names, map(np.min, params), map(np.max, params), strict=False
            )
        )
        return (
            f"No exact {type(self).__name__.removesuffix('Family')} draw within {sweeps:,} "
            f"sweeps at {' and '.join(ranges)}. {self.obstacle} Raise max_sweeps, use a prior that "
            f"keeps {self.param_names[0]} weaker, or ask for an approximation: give "
            "approximate='auto' to the distribution or to an ExchangeStep."
        )


class _Tabulated(PairwiseField):
    """Another field's pair terms, with the table itself for its second parameter."""

    param_names = ("J", "table")

    def __init__(self, graph: Graph, whole: PairwiseField, sites: Array) -> None:
        super().__init__(graph, whole.max_sweeps)
        self.states, self.features = whole.states, (np.eye(len(whole.match)),)
        self._whole, self._sites = whole, sites

    @cached_property
    def match(self) -> Array:
        return self._whole.match

    @cached_property
    def scores(self) -> Array:
        return at_sites(self._whole.scores, self._sites)


def at_sites(rows: Array, sites: Array) -> Array:
    """Pick some sites' rows, unless all share one."""
    return rows[sites] if len(rows) > 1 else rows
