"""The Potts family."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.inputs import as_masked, read_count, read_parameter, refuse_where
from pymc_exchange.data.labels import Axis, Labelled, Role, as_index
from pymc_exchange.data.recoding import recoding
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Effort, Params, Size
from pymc_exchange.families.fields import cluster_search, site_by_site
from pymc_exchange.families.fields.base import FieldFamily
from pymc_exchange.families.fields.enumeration import PILOT_SHARE
from pymc_exchange.families.fields.from_the_past import ClusterChains, Coupler, Run

_MAX_LABELS = 127
#: A hidden field's likelihood, and the steps for its parameters, cost about this many sweeps.
_FIELD_SWEEPS = 24


class PottsFamily(FieldFamily):
    r"""Labels 0 to q - 1 on a graph, with parameters ``(beta,)`` or ``(beta, h)``.

    .. math:: \log f(y) = \beta \sum_{(i, j)} [y_i = y_j] + \sum_i h_{y_i}

    Each edge counts once. ``beta`` is a scalar and ``h`` has one entry for each label. Draws come
    from the random-cluster sampler for ``beta >= 0``, whatever ``h`` is, and from a bounding chain
    on the labels for ``beta < 0``, or by summing over components of up to 2^30 states.

    Parameters
    ----------
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix
        The sites and edges.
    q : int
        The number of labels, from 2 to 127.
    max_sweeps : int, optional
        How far back coupling from the past may start. The default is a few seconds' work.
    """

    param_names, outside = ("beta", "h"), -1

    def __init__(self, graph: Any, q: int, *, max_sweeps: int | None = None) -> None:
        super().__init__(graph, max_sweeps)
        self.q = read_count(q, "q", least=2)
        if self.q > _MAX_LABELS:
            raise ValueError(f"q must be at most {_MAX_LABELS}, not {q}. Merge some labels.")
        self.states = np.arange(self.q, dtype=np.int8)

    @property
    def statistic_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return "equal_edges", *(f"count_{k}" for k in range(self.q))

    def cure(self, data: Any) -> str:
        cure = f"Labels must be whole numbers from 0 to {self.q - 1}, with NaN for a missing cell. "
        if {0, self.q} <= set(as_masked(data, "y").compressed().tolist()):
            cure += f"If {self.q} is a label too, raise q. "
        return cure + recoding(data, self.q, self.counted(np.shape(data), None))

    def check_values(self, values: np.ndarray, name: str, data: Any) -> None:
        if (is_bad := ~np.isin(values, self.states) & ~np.isnan(values)).any():
            refuse_where(is_bad, values, name, self.cure(data), data)

    def decode(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, dtype=np.int8)

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        if len(params) not in (1, 2):
            raise TypeError(
                f"The Potts family takes beta and optionally h, not {len(params)} values."
            )
        beta = read_parameter(params[0], "beta")
        if np.size(beta) != 1:
            raise ValueError(f"beta has shape {beta.shape}. Give a scalar.")
        has_field = len(params) == 2 and params[1] is not None
        h = read_parameter(params[1], "h") if has_field else np.zeros(self.q)
        if np.shape(h) != (self.q,):
            raise ValueError(
                f"h has shape {np.shape(h)}. Give one value for each label, in shape ({self.q},). "
                "There is no exact method here for a field that differs between sites."
            )
        return (beta if isinstance(beta, float) else beta.item(), h), size or ()

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        if k is None:
            return super().roles(shape, k)
        return [("label", 0) if k else None] * len(shape)

    def own_labels(self, given: Labelled) -> list[Labelled]:
        labels = Axis(None, as_index(range(self.q)), f"range({self.q})")
        return [*super().own_labels(given), Labelled("the field", {("label", 0): labels})]

    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> np.ndarray:
        beta, h = params
        labels = np.empty((math.prod(size), self.inside.n), np.int8)
        coupler, run = self._chains(beta, h, latest := np.empty(self.inside.n, np.int8))
        if beta < 0 and self._is_listing_quicker(coupler, run, len(labels)):
            effort.add(labels.size, self.listing.row_cost)
            labels = self.listing.draw(*self.as_potts(params), len(labels), new_seed(rng))
            return self.as_field(labels, size)
        for replicate in labels:
            if not coupler.draw(run, int(8 * beta), new_seed(rng), effort):
                reason = (
                    "Strong repulsion, with or without a field per label, is beyond every exact "
                    "method here."
                    if beta < 0
                    else "Large graphs with many labels are slow near their transition, which a "
                    "field per label moves but does not remove."
                )
                raise ExactSamplingError(
                    f"No exact Potts draw within {coupler.budget:,} sweeps "
                    f"at beta = {beta:.3g} and h = {h.round(3)}. {reason} Raise max_sweeps, narrow "
                    "the prior, or ask for an approximation: give approximate=50 to the "
                    "distribution."
                )
            replicate[:] = latest
        return self.as_field(labels, size)

    def move(self, rng: Generator, x: np.ndarray, params: Params, effort: Effort) -> np.ndarray:
        sites = x.size // self.graph.n * self.inside.n
        effort.add(sites, (10.0 + 1.5 * self.q) * sites)
        return self._sweep(rng, x, params[0], params[1][None], 1)

    def resample(
        self, rng: Generator, x: np.ndarray, params: Params, log_likelihood: np.ndarray
    ) -> np.ndarray:
        table = self.graph.gather(log_likelihood).reshape(self.q, -1)
        return self._sweep(rng, x, params[0], np.add(table.T, params[1], order="C"), _FIELD_SWEEPS)

    def as_potts(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        field = np.tile(params[1], (1, self.inside.n, 1))
        return np.full((1, len(self.inside.edges)), params[0]), field

    def log_normaliser(
        self, params: Params, size: Size, with_gradient: bool
    ) -> tuple[float, Params | None]:
        log_z, *means = self.listing.log_normalisers(*self.as_potts(params), with_gradient)
        count = math.prod(size)
        gradient = (count * means[0].sum(), count * means[1][0].sum(axis=0)) if means else None
        return count * log_z.item(), gradient

    def summarise(self, x: np.ndarray, params: Params) -> Params:
        totals = np.zeros(self.q + 1)
        site_by_site.add_statistics(self.inside.edges, self.graph.gather(x), totals)
        return totals[-1], totals[:-1]

    def log_pseudo_likelihood(self, x: np.ndarray, params: Params) -> float:
        labels = self.graph.gather(x)
        return site_by_site.log_pseudo_likelihood(self.inside.neighbours, *params, labels)

    def _sweep(
        self, rng: Generator, x: np.ndarray, beta: float, field: np.ndarray, sweeps: int
    ) -> np.ndarray:
        labels = self.graph.gather(x).copy()
        site_by_site.sweep_labels(
            self.inside.neighbours, beta, field, labels, new_seed(rng), sweeps
        )
        return self.as_field(labels, self.size_of(x))

    def _is_listing_quicker(self, coupler: Coupler, run: Run, replicates: int) -> bool:
        """Try the bounding chain with a fixed seed, so that the choice never sees the draw."""
        if self.listing.limit_problem():
            return False
        most = PILOT_SHARE * self.listing.row_cost / replicates
        return not coupler.cost_to_meet(run, 0, most) <= most

    @cached_property
    def _clusters(self) -> ClusterChains:
        return ClusterChains(self.inside.neighbours, self.max_sweeps)

    def _chains(self, beta: float, h: np.ndarray, labels: np.ndarray) -> tuple[Coupler, Run]:
        graph, n = self.inside.neighbours, self.inside.n
        if beta >= 0 and (h == h[0]).all():
            run = self._clusters.at(np.array([beta]), np.zeros(1), self.q, labels)
            return self._clusters.coupler, run
        if beta >= 0:
            arguments = cluster_search.workspace(graph), math.expm1(min(beta, 700.0)), h - h.max()
            run = partial(cluster_search.run_bounding_chains, graph, *arguments, labels)
            return Coupler(14.0, 100.0 * len(self.inside.edges), 1024, self.max_sweeps), run
        possible, unit_cost = np.empty((n, self.q), np.uint8), self.q * (20.0 + len(graph.site) / n)
        run = partial(site_by_site.run_bounding_chains, graph, beta, h, possible, labels)
        return Coupler(unit_cost, unit_cost * n, 256, self.max_sweeps), run
