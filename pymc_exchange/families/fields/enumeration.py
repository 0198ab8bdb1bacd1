"""Summing over every state of a field whose components are small."""

import numpy as np

from pymc_exchange.data.graphs import Graph
from pymc_exchange.families.base import Effort
from pymc_exchange.families.fields import three_way_split
from pymc_exchange.families.fields.from_the_past import FromThePast, Run
from pymc_exchange.families.fields.site_by_site import Pairwise, alike_rows
from pymc_exchange.types import Array

#: Nominal nanoseconds: for each state, for each entry of a matrix, and for each component.
_STATE_COST, _ENTRY_COST, _COMPONENT_COST = 0.1, 4.0, 3000.0


class Enumeration:
    """Z and exact draws on one graph, for any couplings and tables."""

    def __init__(self, graph: Graph, match: Array, scores: Array, counts: Array) -> None:
        self.graph, self.q = graph, len(match)
        self._shared = graph.neighbours, graph.components, (match, scores, counts)
        order, start = graph.components.order, graph.components.start
        sizes = np.diff(start)
        bits = sizes * np.log2(counts[0])
        if len(counts) > 1:
            bits = np.add.reduceat(np.log2(counts)[order], start[:-1])
        self._largest = int(sizes[bits.argmax()]), float(bits.max())
        #: Nominal nanoseconds: for each distinct row of parameters, and for each replicate drawn.
        self.row_cost = self.replicate_cost = np.inf
        if bits.max() < three_way_split.MOST_BITS + 1e-9:
            entries = 3 * 2 ** (np.ceil(2 * sizes / 3) * bits / sizes)
            costs = _STATE_COST * 2**bits + _ENTRY_COST * entries + _COMPONENT_COST
            self.row_cost = float(costs.sum())
            self.replicate_cost = float(_ENTRY_COST * (sizes + 2 * 2 ** (bits / 3)).sum())

    def limit_problem(self) -> str | None:
        if self.row_cost < np.inf:
            return None
        sites, bits = self._largest
        most = int(three_way_split.MOST_BITS * sites / bits + 1e-9)
        return f"needs components of at most {most} sites (2^30 states), but one has {sites}"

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
        rows = 1 if model.rows == 1 else len(set(alike_rows(*model[:2])))
        return rows * self.row_cost + replicates * self.replicate_cost

    def is_quicker(self, model: Pairwise, runs: int, past: FromThePast, run: Run) -> bool:
        """Return whether the sum beats so many runs of these bounding chains."""
        return self.row_cost < np.inf and not past.meets_soon(run, self.cost(model, runs) / runs)

    def log_normalisers(
        self, coupling: Array, table: Array, with_gradient: bool = True
    ) -> tuple[Array, ...]:
        """Return log Z for each full row; and, only if they are asked for, its two derivatives."""
        rows = coupling, table, alike_rows(coupling, table)
        results = three_way_split.log_normalisers(*self._shared, *rows, with_gradient)
        return results if with_gradient else results[:1]

    def draw(self, model: Pairwise, labels: Array, seed: int, effort: Effort) -> None:
        """Fill (replicates, sites) labels, given one row of parameters or one for each."""
        effort.add(labels.size, self.cost(model, len(labels)))
        rows = self.in_full(model)
        first = np.resize(alike_rows(*rows), len(labels))
        three_way_split.draw_labels(
            *self._shared, *rows, first, first.argsort(kind="stable"), labels, seed
        )
