"""Vectorised sweeps of an Ising field, with its bridges and gradients in compiled code."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.families.fields.ising import block_sweeps
from pymc_exchange.families.fields.ising.samplers import Spins
from pymc_exchange.families.fields.ising.sweeper import Sweeper
from pymc_exchange.families.fields.sweeps import Sweeps
from pymc_exchange.types import Array, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.fields.ising.family import IsingFamily  # noqa: F401


class SpinSweeps(Sweeps["IsingFamily"]):
    @cached_property
    def sweeper(self) -> Sweeper:
        return self.family.sweeper(math.prod(self.size))

    def sweeps(self, rng: Generator, x: Array, params: Params, count: int) -> Array:
        spins = self.family.graph.gather(x).copy()
        cost = self.sweeper.gibbs(spins, params[0], params[1], count, new_seed(rng))
        self.effort.add(count * spins.size, cost)
        return self.family.as_field(spins, self.size)

    def mean_gradient(self, rng: Generator, x: Array, params: Params, moves: int) -> Params:
        spins, skipped = self.family.graph.gather(x).copy(), self.burn_in(moves)
        totals, cost = self.sweeper.sweep(spins, params, None, moves, skipped, new_seed(rng))
        self.effort.add(moves * spins.size, cost)
        return tuple(total / (moves - skipped) for total in totals)

    def compiled_log_weight(
        self, rng: Generator, y: Array, start: Params, end: Params, levels: int
    ) -> float:
        """Score the mean statistics along the bridge, since log f is linear in the parameters."""
        is_scalar = isinstance(start[1], float) and self.sweeper.runs_on_blocks(start[0])
        if is_scalar and self.sweeper.runs_on_blocks(end[0]):
            mean = self._mean_on_blocks(rng, y, start, end, levels)
        else:
            mean = self._mean_on_lanes(rng, y, start, end, levels)
        return self.family.score(mean, (end[0] - start[0], end[1] - start[1]))

    def _mean_on_blocks(
        self, rng: Generator, y: Array, start: Params, end: Params, levels: int
    ) -> Params:
        simulator, sweeper = self.simulator, self.sweeper
        sampler = None if simulator.approximate else simulator.sampler_at(start)
        if isinstance(sampler, Spins):  # Its draw is already laid out for the bridge.
            self.effort.draws += 1
            workspace = sampler.draw_on_blocks(rng, start, simulator.budget_share)
        else:
            spins = self.family.graph.gather(simulator.draw(rng, start, y))
            workspace = sweeper.block_workspace(*start)
            block_sweeps.pack(sweeper.blocks, spins.ravel(), workspace[1])
        self._count_bridge(levels, 1.15 * levels * sweeper.block_cost)
        return block_sweeps.walk(sweeper.blocks, *workspace, *start, *end, levels, new_seed(rng))

    def _mean_on_lanes(
        self, rng: Generator, y: Array, start: Params, end: Params, levels: int
    ) -> Params:
        x = self.simulator.draw(rng, start, y)
        first = self.family.summarise(x, start)
        if not levels:
            return first
        spins = self.family.graph.gather(x)
        rest, cost = self.sweeper.sweep(spins, start, end, levels, 0, new_seed(rng))
        self._count_bridge(levels, cost)
        return tuple((a + b) / (levels + 1) for a, b in zip(first, rest, strict=True))

    def _count_bridge(self, levels: int, cost: float) -> None:
        self.effort.add(levels * self.sweeper.sites, cost)
        self.effort.bridge_cost += cost
