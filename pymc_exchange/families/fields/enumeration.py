"""Summing over every state of a field whose components are small."""

import numpy as np

from pymc_exchange.data.graphs import Graph
from pymc_exchange.families.base import Effort
from pymc_exchange.families.fields import three_way_split
from pymc_exchange.families.fields.from_the_past import FromThePast, Run
from pymc_exchange.families.fields.site_by_site import Pairwise
from pymc_exchange.types import Array

#: Nominal nanoseconds: for each state, for each entry of a matrix, and for each component.
_STATE_COST, _ENTRY_COST, _COMPONENT_COST = 0.1, 4.0, 3000.0
#: Bounding chains get this share of the cost of the sum to show that they are the quicker.
_TRIAL_SHARE = 1 / 4


class Enumeration:
    """Z and exact draws on one graph, for any couplings and tables."""

    def __init__(self, graph: Graph, match: Array, scores: Array) -> None:
        self.graph, self.q = graph, len(match)
        self._shared = graph.neighbours, graph.components, match, scores
        sizes = np.diff(graph.components.start).astype(float)
        self.largest = int(sizes.max())
        self.most_sites = int(np.log(three_way_split.MAX_STATES + 0.5) / np.log(self.q))
        #: Nominal nanoseconds: for each distinct row of parameters, and for each replicate drawn.
        self.row_cost = self.replicate_cost = np.inf
        if self.largest <= self.most_sites:
            entries = 3 * self.q ** np.ceil(2 * sizes / 3)
            costs = _STATE_COST * self.q**sizes + _ENTRY_COST * entries + _COMPONENT_COST
            self.row_cost = float(costs.sum())
            self.replicate_cost = float(_ENTRY_COST * (sizes + 2 * self.q ** (sizes / 3)).sum())

    def limit_problem(self) -> str | None:
        if self.row_cost < np.inf:
            return None
        return (
            f"needs components of at most {self.most_sites} sites (2^30 states), but one has "
            f"{self.largest}"
        )

    def in_full(self, model: Pairwise) -> tuple[Array, Array]:
        """Return the couplings as (rows, edges), and the tables as (rows, sites, labels)."""
        coupling = np.empty((model.rows, len(self.graph.edges)))
        table = np.empty((model.rows, self.graph.n, self.q))
        coupling[...], table[...] = model[:2]
        return coupling, table

    def cost(self, model: Pairwise, replicates: int = 0) -> float:
        """Return nominal nanoseconds for Z, and for this many draws."""
        if self.row_cost == np.inf:
            return np.inf
        rows = 1 if model.rows == 1 else len(set(three_way_split.first_alike(*self.in_full(model))))
        return rows * self.row_cost + replicates * self.replicate_cost

    def is_quicker(self, model: Pairwise, runs: int, past: FromThePast, run: Run) -> bool:
        """Try one of so many runs with a fixed seed, so that the choice never sees the draw."""
        most = _TRIAL_SHARE * self.cost(model, runs) / runs
        # A trial that comes near the budget would leave some draws to fail.
        most = min(most, past.budget * past.sweep_cost / 256) if most < np.inf else most
        return most < np.inf and not past.cost_to_meet(run, 0, most) <= most

    def log_normalisers(
        self, coupling: Array, table: Array, with_gradient: bool = True
    ) -> tuple[Array, ...]:
        """Return log Z for each full row; and, only if they are asked for, its two derivatives."""
        results = three_way_split.log_normalisers(*self._shared, coupling, table, with_gradient)
        return results if with_gradient else results[:1]

    def draw(self, model: Pairwise, labels: Array, seed: int, effort: Effort) -> None:
        """Fill (replicates, sites) labels, given one row of parameters or one for each."""
        effort.add(labels.size, self.cost(model, len(labels)))
        rows = self.in_full(model)
        first = np.resize(three_way_split.first_alike(*rows), len(labels))
        three_way_split.draw_labels(
            *self._shared, *rows, first, first.argsort(kind="stable"), labels, seed
        )
