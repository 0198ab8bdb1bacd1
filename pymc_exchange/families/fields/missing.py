"""A field's missing cells, given the cells that were seen.

They form a field of the same kind: two missing neighbours keep their coupling, and a seen
neighbour adds to a cell's table. So the usual samplers draw them.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pymc_exchange.data.graphs import Graph
from pymc_exchange.families.fields.base import PairwiseField
from pymc_exchange.types import Array, Params

#: Patches of missing cells with up to this many states are quick to sum over, and share one block.
_FEW_STATES = 4096


class Block(NamedTuple):
    """Replicates of one field, which are independent of all other missing cells."""

    field: PairwiseField
    cells: Array  #: (replicates, sites), as places among the missing cells
    edges: Array  #: (replicates, edges), as places among the edges that join two of those
    is_small: bool


class MissingCells:
    """The blocks into which one data set's missing cells fall, and each block's parameters.

    `labels` and `is_missing` are (replicates, sites inside). A missing cell's label is ignored.
    """

    def __init__(self, family: PairwiseField, labels: Array, is_missing: Array) -> None:
        self.family, self.shape = family, is_missing.shape
        self.rows, self.sites = np.nonzero(is_missing)
        place = np.full(is_missing.shape, -1)
        place[is_missing] = np.arange(len(self.sites))
        ends = family.inside.edges
        lacks_end = is_missing[:, ends]

        self._inner = rows, edges = np.nonzero(lacks_end.all(axis=2))
        self.blocks = self._find_blocks(Graph(place[rows[:, None], ends[edges]], len(self.sites)))

        rows, edges, end = np.nonzero(lacks_end & ~lacks_end[..., ::-1])
        missing, seen = ends[edges, end], ends[edges, 1 - end]
        scores = np.broadcast_to(family.scores, (family.inside.n, len(family.match)))
        label = labels[rows, seen]
        self._border, self._border_cells = (rows, edges), place[rows, missing]
        self._border_terms = family.match[label] * scores[missing] * scores[seen, label][:, None]

    def block_params(self, params: Params) -> list[Params]:
        """Return each block's parameters, given the whole field's."""
        model, q = self.family.tabulate(params), len(self.family.match)
        coupling = np.broadcast_to(model.coupling, (self.shape[0], len(self.family.inside.edges)))
        table = np.broadcast_to(model.table, (*self.shape, q))[self.rows, self.sites]
        np.add.at(table, self._border_cells, coupling[self._border][:, None] * self._border_terms)
        inner = coupling[self._inner]
        return [_params_of(b.field, inner[b.edges], table[b.cells]) for b in self.blocks]

    def _find_blocks(self, graph: Graph) -> list[Block]:
        """Put the small patches together, and make replicates of large ones at the same sites."""
        order, start = graph.components.order, graph.components.start
        bits = np.log2(np.resize(self.family.counts, self.shape[1]))[self.sites]
        is_large = np.add.reduceat(bits[order], start[:-1]) > np.log2(_FEW_STATES)
        patch = np.empty(graph.n, int)  # Large patches count from 1, and all the small ones are 0.
        patch[order] = np.where(is_large, is_large.cumsum(), 0).repeat(np.diff(start))
        count = is_large.sum() + 1
        small, *large = zip(
            _members(patch, count), _members(patch[graph.edges[:, 0]], count), strict=True
        )
        alike = defaultdict(list)
        for cells, edges in large:
            alike[self.sites[cells].tobytes()].append((cells, edges))
        blocks = [self._block(graph, patches, is_small=False) for patches in alike.values()]
        if len(small[0]):
            blocks.append(self._block(graph, [small], is_small=True))
        return blocks

    def _block(self, graph: Graph, patches: list[tuple[Array, Array]], is_small: bool) -> Block:
        cells, edges = map(np.array, zip(*patches, strict=True))
        own = Graph(np.searchsorted(cells[0], graph.edges[edges[0]]), cells.shape[1])
        return Block(self.family.on_sites(own, self.sites[cells[0]]), cells, edges, is_small)


def _members(groups: Array, count: int) -> list[Array]:
    """Return the places at which each group's number occurs, in increasing order."""
    ends = np.bincount(groups, minlength=count).cumsum()
    return np.split(np.argsort(groups, kind="stable"), ends[:-1])


def _params_of(field: PairwiseField, coupling: Array, table: Array) -> Params:
    """Turn (replicates, edges) couplings and (replicates, sites, labels) tables into parameters."""
    distinct = np.unique(coupling)
    J = coupling if len(distinct) > 1 else float(distinct.sum())
    return field.read_params((J, field.from_table(table)), (len(table),))[0]
