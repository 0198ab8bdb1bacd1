"""Gibbs sweeps of an Ising model with parameters of any shape, and the statistics on the way."""

from functools import cached_property, partial
from typing import TypeGuard

import numpy as np

from pymc_exchange.compiled.vectors import LANES
from pymc_exchange.data.graphs import Graph, repeat
from pymc_exchange.families.fields.from_the_past import Run
from pymc_exchange.families.fields.ising import (
    block_sweeps,
    blocks,
    lane_bounds,
    lane_sweeps,
    lanes,
)
from pymc_exchange.families.reader import like
from pymc_exchange.types import Array, Parameter, Params

#: Nominal nanoseconds: for a block, for one of its loads, and to set up a call or a spin.
_BLOCK_COST, _LOAD_COST, _CALL_COST, _SPIN_COST = 20.0, 2.5, 30_000.0, 12.0
#: The longest stay in compiled code, after which Python can answer Ctrl-C.
_SLICE = 2e7


class Sweeper:
    """Layouts of a number of replicates on one graph. Spins are int8, (replicates, sites).

    `J` is a float or (replicates, edges), and `h` a float or (replicates, sites); any axis may have
    length 1. A moderate scalar J runs on `blocks`, and any other on the slower lanes.
    """

    def __init__(self, graph: Graph, replicates: int) -> None:
        self.graph, self.replicates = graph, replicates
        self.degree = int(np.diff(graph.neighbours.start).max())
        self.sites, self.largest_on_blocks = (
            replicates * graph.n,
            block_sweeps.max_coupling(self.degree),
        )
        self._lanes: dict[tuple[int, ...], lanes.Lanes] = {}

    @cached_property
    def union(self) -> Graph:
        return repeat(self.graph, self.replicates)

    @cached_property
    def blocks(self) -> blocks.Blocks:
        colours = np.tile(self.graph.colours, self.replicates)
        return blocks.lay_out(self.union.neighbours, colours, self.union.components.order)

    @cached_property
    def block_cost(self) -> float:
        """Nominal nanoseconds for one sweep of the blocks."""
        layout = self.blocks
        return 60.0 + len(layout.pattern) * (4.0 + layout.levels) + 1.0 * len(layout.loads)

    def runs_on_blocks(self, J: Parameter) -> TypeGuard[float]:
        return isinstance(J, float) and abs(J) <= self.largest_on_blocks

    def spread(self, values: Parameter, length: int) -> Array:
        """Return one value, or one for each site or edge of `union`."""
        if isinstance(values, float):
            return np.array([values])
        if values.size == self.replicates * length:
            return values.ravel()
        return np.broadcast_to(values, (self.replicates, length)).flatten()

    def block_workspace(self, J: float, h: Parameter) -> tuple[Array, Array, Array]:
        """Return the flat field, room for the state, and the thresholds, for the block kernels."""
        field = self.spread(h, self.graph.n)
        state, thresholds = block_sweeps.workspace(self.blocks, len(field))
        if len(field) > 1:
            block_sweeps.fill_by_site(self.blocks, J, field, thresholds)
        return field, state, thresholds

    def gibbs(self, spins: Array, J: Parameter, h: Parameter, sweeps: int, seed: int) -> float:
        """Make reversible Gibbs sweeps in place, and return their cost."""
        # Thresholds for each site cost more than one sweep in single precision does.
        if not (self.runs_on_blocks(J) and (isinstance(h, float) or sweeps > 1)):
            return self.sweep(spins, (J, h), None, sweeps, sweeps, seed)[1]
        field, state, thresholds = self.block_workspace(J, h)
        block_sweeps.pack(self.blocks, spins.ravel(), state)
        block_sweeps.sweep(self.blocks, J, field, state, thresholds, seed, sweeps)
        block_sweeps.unpack(self.blocks, state, spins.ravel())
        return 1.5 * self.sites + 10.0 * field.size + sweeps * self.block_cost

    def sweep(
        self, spins: Array, start: Params, end: Params | None, sweeps: int, skipped: int, seed: int
    ) -> tuple[Params, float]:
        """Sweep in place, and return the total statistics of all but the first few, and the cost.

        With an `end`, the sweeps are evenly spaced on the way there, and the statistics are those
        of the states. Without, they are an estimate of the same with less noise.
        """
        J_shape = np.shape(start[0]) or (1, 1)
        layout, (J, h) = self._layout(J_shape), self._flat(start)
        dJ, dh = np.zeros(len(J)), np.zeros(len(h))
        if end is not None:
            dJ, dh = (b - a for a, b in zip((J, h), self._flat(end), strict=True))
        # An infinite field clamps its spin, and rounds no further.
        largest = self.degree * _reach(J, dJ) + _reach(np.where(np.isinf(h), 0.0, h), dh)
        piece = max(
            int(min(_SLICE / self.lane_cost, lane_sweeps.MOST_SUMMED / (len(layout.loads) + 1))), 1
        )
        products, sums = np.zeros(len(J)), np.zeros(len(h))
        step = 0.0 if end is None else 1 / (sweeps + 1)
        is_smooth = end is None and skipped < sweeps
        for first in range(1, sweeps + 1, piece):
            turns = first, skipped + 1, min(first + piece, sweeps + 1)
            arguments = spins.ravel(), products, sums, seed, turns, step, is_smooth
            lane_sweeps.walk(layout, (J, dJ, h, dh), largest, *arguments)
        parts = products.reshape(J_shape), sums.reshape(spins.shape)
        return like(parts, start), _CALL_COST + _SPIN_COST * spins.size + sweeps * self.lane_cost

    def bounding_chains(self, params: Params, spins: Array) -> Run:
        """Return chains that write their draw to the flat `spins`."""
        layout, (J, h) = self._layout(np.shape(params[0]) or (1, 1)), self._flat(params)
        chains = lane_bounds.prepare(layout, J, h, self.degree)
        return partial(lane_bounds.run_bounding_chains, layout, chains, spins)

    @cached_property
    def lane_cost(self) -> float:
        """Nominal nanoseconds for one sweep of the lanes."""
        layout = self._layout((1, 1))
        return _BLOCK_COST * (len(layout.load_start) - 1) + _LOAD_COST * len(layout.loads)

    def _flat(self, params: Params) -> tuple[Array, Array]:
        h = np.empty((self.replicates, self.graph.n))
        h[...] = params[1]
        return np.array(params[0], ndmin=1).ravel(), h.ravel()

    def _layout(self, J_shape: tuple[int, ...]) -> lanes.Lanes:
        if J_shape not in self._lanes:
            if 2 * self.replicates > LANES or self.degree > blocks.MAX_DEGREE:
                layout = lanes.across_replicates(self.graph.neighbours, self.replicates, J_shape)
            else:
                m = len(self.graph.edges)
                layout = lanes.across_sites(self.blocks, self.union.edges, m, J_shape)
            self._lanes[J_shape] = layout
        return self._lanes[J_shape]


def _reach(values: Array, changes: Array) -> float:
    return float(np.abs(values).max(initial=0.0) + np.abs(changes).max(initial=0.0))
