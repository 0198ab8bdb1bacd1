"""The Ising family."""

import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.optimize

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.graphs import GraphLike
from pymc_exchange.data.inputs import in_columns, list_values
from pymc_exchange.families.base import BURN_IN, Effort
from pymc_exchange.families.fields.ising.methods import IsingMethods
from pymc_exchange.families.fields.network import NetworkField
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Params, Size


class IsingFamily(NetworkField):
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
    agreement = 2.0
    hidden_sweeps, methods = 32, ("auto", "spins", "clusters", "rejection", "enumeration")

    def __init__(
        self, graph: GraphLike, *, method: str = "auto", max_sweeps: int | None = None
    ) -> None:
        super().__init__(graph, method, max_sweeps)
        self._cache: dict[tuple[int, int], IsingMethods] = {}
        self.check_method()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}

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

    def rival_costs(self, params: Params, replicates: int) -> Iterator[float]:
        return self._methods(replicates).costs(*params)

    def draw_otherwise(self, rng: Generator, params: Params, size: Size, effort: Effort) -> Array:
        spins = self._methods(math.prod(size)).draw(params[0], params[1], new_seed(rng), effort)
        return self.as_field(spins, size)

    def sweeps(self, rng: Generator, x: Array, params: Params, count: int, effort: Effort) -> Array:
        spins = self.graph.gather(x).copy()
        cost = self._methods(len(spins)).sweep(params[0], params[1], spins, new_seed(rng), count)
        effort.add(count * spins.size, cost)
        return self.as_field(spins, self.size_of(x))

    def resample(
        self,
        rng: Generator,
        x: Array,
        params: Params,
        log_likelihood: Array,
        unknown: Array | slice = np.s_[:],
    ) -> Array:
        spins, extra = self.graph.gather(x).copy(), np.where(x.ravel() > 0, np.inf, -np.inf)
        methods, extra[unknown] = self._methods(len(spins)), log_likelihood[1] - log_likelihood[0]
        J, h = params
        h = h + 0.5 * self.graph.gather(extra)
        methods.sweep(J, h, spins, new_seed(rng), self.hidden_sweeps)
        return self.as_field(spins, self.size_of(x))

    def log_weight(
        self,
        rng: Generator,
        start: Params,
        end: Params,
        moves: int,
        size: Size,
        effort: Effort,
        stand_in: Array | None = None,
    ) -> float:
        """On a bridge log f is linear, so every level takes the same step in the parameters."""
        arguments = rng, start, end, moves, size, effort, stand_in
        if (log_w := super().log_weight(*arguments)) is not None:
            return log_w
        effort.draws += stand_in is None
        return self.score(self.mean_along(*arguments), (end[0] - start[0], end[1] - start[1]))

    def mean_along(
        self,
        rng: Generator,
        start: Params,
        end: Params,
        moves: int,
        size: Size,
        effort: Effort,
        stand_in: Array | None = None,
    ) -> Params:
        """Return the mean statistics of an exact draw, and of the states on a bridge from it."""
        methods = self._methods(math.prod(size))
        if (
            stand_in is None
            and isinstance(start[1], float)
            and methods.is_vectorised(start[0])
            and methods.is_vectorised(end[0])
        ):
            return methods.draw_and_walk(start, end, moves, rng, effort)
        x = self.draw(rng, start, size, effort) if stand_in is None else stand_in
        first = self.summarise(x, start)
        if not moves:
            return first
        spins = self.graph.gather(x)
        rest, cost = methods.sweeper.sweep(spins, start, end, moves, 0, new_seed(rng))
        effort.add(moves * spins.size, cost)
        effort.bridge_cost += cost
        return tuple((a + b) / (moves + 1) for a, b in zip(first, rest, strict=True))

    def mean_gradient(
        self, rng: Generator, x: Array, params: Params, moves: int, effort: Effort
    ) -> Params:
        spins, skipped = self.graph.gather(x).copy(), moves // BURN_IN
        sweeper = self._methods(len(spins)).sweeper
        totals, cost = sweeper.sweep(spins, params, None, moves, skipped, new_seed(rng))
        effort.add(moves * spins.size, cost)
        return tuple(total / (moves - skipped) for total in totals)

    def _methods(self, replicates: int) -> IsingMethods:
        key = replicates, threading.get_ident()
        if (methods := self._cache.get(key)) is None:
            if len(self._cache) >= 8:
                self._cache.clear()
            methods = IsingMethods(self, replicates, self.method)
            self._cache[key] = methods
        return methods
