"""The family of an exponential random graph model, and its transition."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import shortest_path

from pymc_exchange.data.inputs import read_parameter
from pymc_exchange.data.labels import Axis, Labelled, Role, as_index, compare
from pymc_exchange.data.ties import ENDS, Nodes
from pymc_exchange.families.exponential import ExponentialFamily
from pymc_exchange.families.random_graphs.formula import Formula
from pymc_exchange.families.transition import Transition
from pymc_exchange.types import Array, ArrayLike, Data, Generator, Params, Size

#: Nominal nanoseconds for a proposal; for a call that returns statistics; and for one that returns
#: a graph, whose statistics then take another.
_PROPOSAL, _FOR_STATISTICS, _FOR_GRAPH = 600.0, 4e5, 1.4e6


class _Toggles(Transition["ERGMFamily"]):
    """Metropolis-Hastings proposals to add or remove one tie, in one call of ergmx for each run.

    Each proposal is of a kind chosen at random, so any number of them is reversible.
    """

    def move(self, rng: Generator, x: Array, params: Params) -> Array:
        return self.run(rng, x, params, 1)

    def run(self, rng: Generator, x: Array, params: Params, moves: int) -> Array:
        self._count(moves, _FOR_GRAPH)
        return self.family.formula.run(rng, x, params[0], moves)

    def mean_gradient(self, rng: Generator, x: Array, params: Params, moves: int) -> Params:
        skipped = self.burn_in(moves)
        return (self._record(rng, x, params, skipped + 1, moves - skipped).mean(axis=0),)

    def compiled_log_weight(
        self, rng: Generator, y: Array, start: Params, end: Params, levels: int
    ) -> float | None:
        """Without a bridge only the draw's statistics are needed, and not its graph."""
        if levels:
            return None
        [statistics] = self._record(rng, y, start, self.simulator.approximate, 1)
        return float((end[0] - start[0]) @ statistics)

    def far_starts(self, rng: Generator, x: Array, params: Params) -> list[Array]:
        """Return the empty and the complete graph, to either of which a model may collapse."""
        return [np.zeros_like(x), 1 - np.eye(len(x), dtype=x.dtype)]

    def _record(self, rng: Generator, x: Array, params: Params, first: int, count: int) -> Array:
        self._count(first + count - 1, _FOR_STATISTICS)
        return self.family.formula.record(rng, x, params[0], first, count)

    def _count(self, moves: int, call_cost: float) -> None:
        proposals = moves * self.family.formula.proposals
        self.effort.add(proposals, call_cost + _PROPOSAL * proposals)


class ERGMFamily(ExponentialFamily):
    r"""Random graphs on a network's nodes, with the terms of the package ergmx.

    .. math:: \log f(x) = \theta \cdot s(x)

    The one parameter, ``theta``, has an entry for each statistic in s. Data is a NetworkX graph or
    an adjacency matrix, in the order of the graph's nodes, and ``transition`` returns a matrix. It
    makes as many proposals as there are pairs of nodes. There is no exact sampler, so ``sample`` is
    refused. Given this family, `plot_statistics` draws degrees, shared partners and distances.

    Parameters
    ----------
    graph : networkx.Graph or networkx.DiGraph
        The nodes, and the attributes that the terms use.
    formula : str or ergmx's terms
        As for `ERGM`.

    Attributes
    ----------
    statistic_names : tuple of str
        The name of each entry of ``theta``.

    Examples
    --------
    >>> import networkx as nx, pymc_exchange as px
    >>> club = nx.karate_club_graph()
    >>> px.ERGMFamily(club, "edges + nodematch('club')").statistics(club)
    {'edges': 78.0, 'nodematch.club': 67.0}
    """

    param_names = ("theta",)
    markov_transition = _Toggles

    def __init__(self, graph: Any, formula: Any) -> None:
        self.nodes = Nodes(graph)
        self.formula = Formula(formula, self.nodes, self.nodes.read(graph, "The graph"))
        self.statistic_names = self.formula.names

    def sample(self, rng: Generator, *params: ArrayLike, size: int | Size | None = None) -> Array:
        """Refuse to make an exact draw."""
        raise TypeError(
            "A random graph has no exact sampler. For an approximate draw, use "
            "pm.draw(px.ERGM.dist(..., approximate='auto')), or repeat this family's transition."
        )

    def summarise(self, x: Array, params: Params) -> Params:
        return (self.formula.statistics(x),)

    def goodness_of_fit(self, x: Data) -> dict[str, Any]:
        """Count nodes by degree, ties by shared partners, and pairs by distance.

        In a directed graph, a partner of the tie from i to j lies on a path i, k, j.
        """
        x, pairs = self.checked_data(x), self.nodes.pairs
        distances = shortest_path(x, unweighted=True)[pairs]
        is_joined, ties = np.isfinite(distances), x.astype(float)

        def count(values: Array) -> pd.Series:
            return pd.Series(np.bincount(values.astype(int), minlength=len(x)))

        degrees = {"in-degree": 0, "out-degree": 1} if self.nodes.is_directed else {"degree": 0}
        return {f"nodes by {name}": count(x.sum(axis)) for name, axis in degrees.items()} | {
            "ties by shared partners": count((ties @ ties)[pairs & (x > 0)]),
            "pairs by distance": count(distances[is_joined])[1:],
            "pairs with no path": np.sum(~is_joined),
        }

    def log_conditionals(self, x: Array, params: Params) -> Array:
        log_odds = self.formula.log_odds(x, params[0])
        return -np.logaddexp(0.0, (1 - 2 * x) * log_odds).ravel()

    def log_pseudo_likelihood(self, x: Array, params: Params) -> float:
        return float(self.log_conditionals(x, params)[self.nodes.pairs.ravel()].sum())

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        return self.plain_params(), self.nodes.pairs.sum() * math.log(2)

    def plain_params(self) -> Params:
        return (np.zeros(len(self.statistic_names)),)

    def read_data(self, x: ArrayLike, name: str = "x") -> Array:
        return self.nodes.read(x, name)

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        self.count_params(params)
        theta, names = read_parameter(params[0], "theta"), self.statistic_names
        if np.shape(theta) != (len(names),) and (np.ndim(theta) or len(names) > 1):
            raise ValueError(
                f"theta has shape {np.shape(theta)}, but the formula needs a vector of length "
                f"{len(names)}, with an entry for each of {list(names)}."
            )
        return (np.atleast_1d(theta),), ()

    def counted(self, shape: Size, k: int | None) -> Array | None:
        return self.nodes.pairs if k is None else None

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        roles: list[Role | None] = ENDS if k is None else [("statistic", 0)]
        return roles if len(shape) == len(roles) else [None] * len(shape)

    def check_labels(self, given: Labelled) -> None:
        """Compare labels with the nodes and the statistics. The latter may have other names."""
        compare(given, self.nodes.labels())
        names = Axis(None, as_index(self.statistic_names), repr(list(self.statistic_names)))
        compare(given, Labelled("the formula", {("statistic", 0): names}), needs_same_names=False)
