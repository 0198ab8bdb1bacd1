"""The Ising family."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.optimize

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.graphs import Graph, GraphLike
from pymc_exchange.data.inputs import in_columns, list_values
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.families.fields.enumeration import BySumming
from pymc_exchange.families.fields.ising.samplers import Clusters, Spins
from pymc_exchange.families.fields.ising.sweeper import Sweeper
from pymc_exchange.families.fields.ising.transition import SpinSweeps
from pymc_exchange.families.fields.network import Rejection
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Params, Size

_MOST_LAYOUTS = 8


class IsingFamily(PairwiseField):
    r"""Spins of -1 and +1 on a graph, with parameters ``(J, h)``.

    .. math:: \log f(y) = \sum_{(i, j)} J_{ij} y_i y_j + \sum_i h_i y_i

    Each edge counts once. ``J`` is a scalar or has one entry for each of ``graph.edges``. ``h`` is
    a scalar or has one entry for each site, in the graph's shape or flat. Leading axes give each
    replicate its own values. Data may be bool, 0/1 or -1/+1; draws are int8 and -1/+1.

    Parameters
    ----------
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix
        The sites and edges.
    method : {"auto", "spins", "clusters", "rejection", "enumeration"}
        The exact sampler: coupling from the past on spins or on random clusters, rejection under a
        bound that looks ahead, or enumeration of components of up to 30 sites. By default the
        quickest for the parameters.
    max_sweeps : int, optional
        How far back coupling from the past may start, and the trials that rejection may take for
        each replicate. The default is a few seconds' work.

    Examples
    --------
    >>> import numpy as np, pymc_exchange as px
    >>> family = px.IsingFamily(px.lattice((10, 30)))
    >>> family.sample(np.random.default_rng(1), 0.3, 0.0, size=5).shape
    (5, 10, 30)
    """

    states, outside = np.array([-1, 1], np.int8), 0
    features, scores = (np.array([-1.0, 1.0]),), np.array([[-1.0, 1.0]])
    param_names, statistic_names = ("J", "h"), ("edge_sum", "spin_sum")
    obstacle = (
        "Strong couplings are out of reach when they are frustrated or meet fields of both signs."
    )
    agreement, hidden_sweeps, markov_transition = 2.0, 32, SpinSweeps
    place_of_field = 1
    methods: ClassVar = {
        "spins": Spins,
        "clusters": Clusters,
        "rejection": Rejection,
        "enumeration": BySumming,
    }

    def __init__(
        self, graph: GraphLike, *, method: str = "auto", max_sweeps: int | None = None
    ) -> None:
        super().__init__(graph, max_sweeps, method)
        self.check_method()

    def pseudo_likelihood_estimate(self, x: Data) -> tuple[float, float]:
        """Return the scalar ``(J, h)`` that maximise Besag's pseudo-likelihood of x.

        Where the maximum is at infinity, as for a constant field, the search stops at 5 in size.
        """
        data = self.checked_data(x)
        best = scipy.optimize.minimize(
            lambda theta: -self.log_pseudo_likelihood(data, tuple(theta)) / data.size,
            np.zeros(2),
            jac="3-point",
            bounds=[(-5, 5)] * 2,
            tol=1e-14,
        )
        return float(best.x[0]), float(best.x[1])

    def check_values(self, values: Array, name: str, data: ArrayLike) -> None:
        is_present = ~np.isnan(values)
        bad = is_present & ~np.isin(values, (-1, 0, 1))
        if not bad.any():  # Of two codings in one data set, the rarer is the slip.
            bad = min(values == -1, values == 0, key=np.count_nonzero)
        if bad.any():
            where = in_columns(data, bad)
            found = values[:, bad.any(axis=0)] if where and values.ndim == 2 else values
            if np.isin(values[bad], (-1, 0)).all():
                found, where = values, where and f", with {values[bad][0]:g}{where}"
            listed = list_values(found[~np.isnan(found)])
            raise ValueError(f"{name} holds {listed}{where}. {self.cure(data)}")

    def cure(self, data: ArrayLike) -> str:
        rule = "Binary data must be bool, 0/1 or -1/+1, with NaN for a missing cell."
        return f"{rule} {self.recoding(data)}"

    def decode(self, values: Array) -> Array:
        return 2 * np.ascontiguousarray(values > 0).view(np.int8) - 1

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        if len(params) == 2 and isinstance(params[0], float) and isinstance(params[1], float):
            return (float(params[0]), float(params[1])), size or ()
        return super().read_params(params, size)

    def on_sites(self, graph: Graph, sites: Array) -> "IsingFamily":
        return IsingFamily(graph, max_sweeps=self.max_sweeps)

    def from_table(self, table: Array) -> Array:
        return (table[..., 1] - table[..., 0]) / 2

    def resample(
        self,
        rng: Generator,
        x: Array,
        params: Params,
        log_likelihood: Array,
        unknown: Array | slice = np.s_[:],
    ) -> Array:
        spins, extra = self.graph.gather(x).copy(), np.where(x.ravel() > 0, np.inf, -np.inf)
        extra[unknown] = log_likelihood[1] - log_likelihood[0]
        J, h = params[0], params[1] + 0.5 * self.graph.gather(extra)
        self.sweeper(len(spins)).gibbs(spins, J, h, self.hidden_sweeps, new_seed(rng))
        return self.as_field(spins, self.size_of(x))

    def sweeper(self, replicates: int) -> Sweeper:
        """Return the layouts for so many replicates, which all chains and threads share."""
        if (sweeper := self._sweepers.get(replicates)) is None:
            if len(self._sweepers) >= _MOST_LAYOUTS:
                self._sweepers.clear()
            sweeper = self._sweepers[replicates] = Sweeper(self.inside, replicates)
        return sweeper

    @cached_property
    def _sweepers(self) -> dict[int, Sweeper]:
        return {}
