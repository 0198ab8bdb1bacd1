"""The one base under Ising, Potts and any other pairwise field."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.graphs import GraphLike, as_graph
from pymc_exchange.data.inputs import read_count
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Effort
from pymc_exchange.families.exponential import ExponentialFamily
from pymc_exchange.families.fields import site_by_site, swendsen_wang
from pymc_exchange.families.fields.enumeration import Enumeration
from pymc_exchange.families.fields.from_the_past import FromThePast, Run
from pymc_exchange.families.fields.reader import FieldReader
from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.families.reader import like
from pymc_exchange.types import Array, Generator, Params, Size


class PairwiseField(FieldReader, ExponentialFamily):
    r"""Labels on a graph, with a table for each site and a coupling for each edge.

    .. math:: \log f(x) = \sum_i t_i(x_i) + \sum_{(i, j)} J_{ij} \, m(x_i, x_j) s_i(x_i) s_j(x_j)

    A subclass gives `states`, `features`, and `match` or `scores`. The table t is the sum of each
    parameter times its features. All else follows, and a subclass overrides only for speed.
    """

    has_transition = True
    #: Why a draw may be out of reach.
    obstacle = "Strong couplings are beyond every exact method here."
    #: A hidden field's likelihood, and the steps for its parameters, cost about this many sweeps.
    hidden_sweeps = 24
    method = "auto"
    #: Where like labels gain this many times the coupling over any unlike ones, clusters can move.
    agreement = 0.0

    def __init__(self, graph: GraphLike, max_sweeps: int | None = None) -> None:
        super().__init__()
        self.graph = as_graph(graph)
        self.max_sweeps = None if max_sweeps is None else read_count(max_sweeps, "max_sweeps")

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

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
    def enumeration(self) -> Enumeration:
        return Enumeration(self.inside, self.match, self.scores, self.counts)

    def tabulate(self, params: Params) -> Pairwise:
        """Return the model as the kernels take it."""
        table = np.zeros((1, 1, len(self.match)))
        for value, features in zip(params[1:], self.features, strict=True):
            table = table + (
                value @ features if features.ndim > 1 else np.multiply.outer(value, features)
            )
        return Pairwise(np.array(params[0], ndmin=2, copy=None), table, *self._pair_terms)

    def by_parameter(self, pairs: Array, counts: Array, params: Params) -> Params:
        """Turn the coefficients of the couplings and of the table into those of the parameters."""
        return like((pairs, *(counts @ features.T for features in self.features)), params)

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
        counts = np.zeros((*map(max, zip(*axes[1:], (1, 1), strict=True)), len(self.match)))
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

    def move(self, rng: Generator, x: Array, params: Params, effort: Effort) -> Array:
        return self.sweeps(rng, x, params, 1, effort)

    def sweeps(self, rng: Generator, x: Array, params: Params, count: int, effort: Effort) -> Array:
        sites = count * x.size // self.graph.n * self.inside.n
        effort.add(sites, sites * site_by_site.update_cost(self.inside, len(self.match)))
        return self._sweep(rng, x, self.tabulate(params), np.ones((1, 1), bool), count)

    def run(self, rng: Generator, x: Array, params: Params, moves: int, effort: Effort) -> Array:
        """In a cold field make cluster moves. With a table, which holds those back, sweep too."""
        model, size = self.tabulate(params), self.size_of(x)
        beta = self.agreement * model.coupling
        clusters = int(moves * swendsen_wang.share_of_moves(self.inside, beta) + rng.random())
        count = moves if model.table.any() else moves - clusters

        def by_clusters(x: Array) -> Array:
            labels = self.labels_of(x)
            swendsen_wang.run(self.inside.edges, beta, model.table, labels, new_seed(rng), clusters)
            work = clusters * len(labels) * (self.inside.n + len(self.inside.edges))
            effort.add(work, work * swendsen_wang.COST)
            return self.as_field(self.values_of(labels), size)

        stages = [by_clusters] * bool(clusters)
        stages += [lambda x: self.sweeps(rng, x, params, count, effort)] * bool(count)
        # Only in a random order are the two together reversible, as a bridge's move must be.
        for stage in stages[:: -1 if len(stages) > 1 and rng.random() < 0.5 else 1]:
            x = stage(x)
        return x

    def far_starts(self, rng: Generator, x: Array, params: Params) -> list[Array]:
        size, lowest = self.size_of(x), np.zeros_like(self.labels_of(x))
        even = (self.as_field(self.values_of(lowest + k), size) for k in (0, self.counts - 1))
        return [self.any_field(rng, size), *even]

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
        return self._sweep(rng, x, model, self.graph.gather(is_free), self.hidden_sweeps)

    def _sweep(
        self, rng: Generator, x: Array, model: Pairwise, is_free: Array, sweeps: int
    ) -> Array:
        labels = self.labels_of(x)
        site_by_site.sweep(self.inside.neighbours, model, labels, is_free, new_seed(rng), sweeps)
        return self.as_field(self.values_of(labels), self.size_of(x))

    def limit_problem(self) -> str | None:
        return self.enumeration.limit_problem()

    def normaliser_cost(self, params: Params, size: Size) -> float:
        return self.enumeration.cost(self.tabulate(params))

    def log_normaliser(
        self, params: Params, size: Size, with_gradient: bool
    ) -> tuple[float, Params | None]:
        rows = self.enumeration.in_full(self.tabulate(params))
        log_z, *means = self.enumeration.log_normalisers(*rows, with_gradient)
        count = math.prod(size) / len(log_z)
        gradient = self.by_parameter(count * means[0], count * means[1], params) if means else None
        return count * float(log_z.sum()), gradient

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        each = float(logsumexp(self.tabulate(params).table, axis=-1).mean())
        return (0.0 * params[0], *params[1:]), math.prod(size) * self.inside.n * each

    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> Array:
        """Couple from the past, or sum over the states if a trial with a fixed seed is slower."""
        model, latest = self.tabulate(params), np.empty(self.inside.n, np.int8)
        labels = np.empty((math.prod(size), self.inside.n), np.int8)
        past, run = self.bounding_chains(model.row(0), latest)
        if self.method == "enumeration" or (
            self.method == "auto" and self.enumeration.is_quicker(model, len(labels), past, run)
        ):
            self.enumeration.draw(model, labels, new_seed(rng), effort)
            return self.as_field(self.values_of(labels), size)
        for r, replicate in enumerate(labels):
            if r and model.rows > 1:
                past, run = self.bounding_chains(model.row(r), latest)
            if not past.draw(run, int(8 * model.coupling.max(initial=0)), new_seed(rng), effort):
                raise self.out_of_reach(past.budget, params)
            replicate[:] = latest
        return self.as_field(self.values_of(labels), size)

    def bounding_chains(self, model: Pairwise, labels: Array) -> tuple[FromThePast, Run]:
        """Return chains for one row of parameters, which write their draw to `labels`."""
        graph, n, q = self.inside.neighbours, self.inside.n, len(self.states)
        possible, unit_cost = np.empty((n, q), np.uint8), q * (20.0 + q * len(graph.site) / n)
        run = partial(site_by_site.run_bounding_chains, graph, model, possible, labels)
        return FromThePast(unit_cost, unit_cost * n, 256, self.max_sweeps), run

    def out_of_reach(self, sweeps: int, params: Params) -> ExactSamplingError:
        ranges = (
            f"{name} = {low:.3g}" if low == high else f"{name} from {low:.3g} to {high:.3g}"
            for name, low, high in zip(
                self.param_names, map(np.min, params), map(np.max, params), strict=True
            )
        )
        return ExactSamplingError(
            f"No exact {type(self).__name__.removesuffix('Family')} draw within {sweeps:,} "
            f"sweeps at {' and '.join(ranges)}. {self.obstacle} Raise max_sweeps, use a prior that "
            f"keeps {self.param_names[0]} weaker, or ask for an approximation: give "
            "approximate='auto' to the distribution."
        )
