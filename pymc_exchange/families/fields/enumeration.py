"""Summing over every state of a field whose components are small."""

import numpy as np

from pymc_exchange.data.graphs import Graph
from pymc_exchange.families.fields import three_way_split

#: Nominal nanoseconds: for each state, for each entry of a matrix, and for each component.
_STATE_COST, _ENTRY_COST, _COMPONENT_COST = 0.1, 4.0, 3000.0
#: Any other exact method gets this share of the cost of listing to show that it is the quicker.
PILOT_SHARE = 1 / 4


class Listing:
    """Couplings are (rows, edges) and fields (rows, sites, labels), as `pairwise` defines them."""

    def __init__(self, graph: Graph, q: int) -> None:
        self.graph, self.q = graph, q
        sizes = np.diff(graph.components.start).astype(float)
        self.largest = int(sizes.max())
        self.most_sites = int(np.log(three_way_split.MAX_STATES + 0.5) / np.log(q))
        #: Nominal nanoseconds for each distinct row of parameters.
        self.row_cost = np.inf
        if self.largest <= self.most_sites:
            entries = 3 * q ** np.ceil(2 * sizes / 3)
            costs = _STATE_COST * q**sizes + _ENTRY_COST * entries + _COMPONENT_COST
            self.row_cost = float(costs.sum())

    def limit_problem(self) -> str | None:
        if self.row_cost < np.inf:
            return None
        return (
            f"needs components of at most {self.most_sites} sites (2^30 states), but one has "
            f"{self.largest}"
        )

    def cost(self, coupling: np.ndarray, field: np.ndarray) -> float:
        return self.row_cost * len(np.unique(three_way_split.first_alike(coupling, field)))

    def log_normalisers(
        self, coupling: np.ndarray, field: np.ndarray, with_gradient: bool = True
    ) -> tuple[np.ndarray, ...]:
        """Return log Z for each row; and, only if they are asked for, its two derivatives."""
        graph = self.graph.neighbours, self.graph.components
        results = three_way_split.log_normalisers(*graph, coupling, field, with_gradient)
        return results if with_gradient else results[:1]

    def draw(
        self, coupling: np.ndarray, field: np.ndarray, replicates: int, seed: int
    ) -> np.ndarray:
        """Return (replicates, sites) labels, given one row of parameters or one for each."""
        graph, rng = (self.graph.neighbours, self.graph.components), np.random.default_rng(seed)
        labels = np.empty((replicates, self.graph.n), np.int8)
        first = np.broadcast_to(three_way_split.first_alike(coupling, field), replicates)
        for row in np.unique(first):
            part = labels[first == row]
            three_way_split.draw_labels(
                *graph, coupling[row], field[row], part, int(rng.integers(2**53))
            )
            labels[first == row] = part
        return labels
