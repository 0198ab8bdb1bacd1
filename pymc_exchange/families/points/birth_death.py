"""The transition of every point process: Metropolis proposals, each a birth or a death."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, kernel
from pymc_exchange.compiled.random import bits, new_seed, uniform
from pymc_exchange.data.windows import Box
from pymc_exchange.families.points.births import Source, place
from pymc_exchange.families.points.neighbours import (
    cell_of,
    find_near,
    gap_to,
    link,
    make_grid,
    pair_factor,
    put,
    reach_of,
    type_of,
    unlink,
)
from pymc_exchange.families.transition import Transition
from pymc_exchange.types import Array, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.points.base import PointProcess

# Nominal nanoseconds.
_CALL_COST = 3000.0
_PROPOSAL_COST = 55.0
#: Moves are joined into one call of the kernel, which makes room for a birth at each proposal.
_MOST_JOINED = 50_000


class BirthsAndDeaths(Transition["PointProcess"]):
    family: "PointProcess"

    def move(self, rng: Generator, x: Array, params: Params) -> Array:
        return self.run(rng, x, params, 1)

    def run(self, rng: Generator, x: Array, params: Params, moves: int) -> Array:
        family = self.family
        births, table = family.births(params, self.effort), family.table(params)
        crowding = self.most_attraction(params)
        # A number of proposals that depended on the pattern would not be reversible.
        each = 10 + int(3 * crowding * births.rate)
        cost = _PROPOSAL_COST + crowding * family.search_cost(params, births)
        joined = max(1, _MOST_JOINED // each)
        for done in range(0, moves, joined):
            proposals = each * min(joined, moves - done)
            self.effort.add(proposals, _CALL_COST + proposals * cost)
            poisson = births.source, births.rate, crowding * births.grid_points, family.region.box
            x = _birth_death(new_seed(rng), x, proposals, *poisson, table, family.saturation)
        return x

    def most_attraction(self, params: Params) -> float:
        """Return how many times as many points as the Poisson process has a move should suit."""
        return 1.0

    def far_starts(self, rng: Generator, x: Array, params: Params) -> list[Array]:
        return [x[:0]]


@helper
def _pairwise_factor(
    table: Array, points: Array, near: Array, count: int, own: int, x: float, y: float, kind: int
) -> float:
    """Return the product of a point's factors with ``near[:count]``, less its `own` row."""
    factor = 1.0
    for j in range(count):
        other = np.uint32(near[j])
        pair = pair_factor(table, kind, type_of(points, other), gap_to(points, other, x, y))
        factor *= pair if near[j] != own else 1.0
    return factor


@helper
def _saturated_gain(
    saturation: float, neighbours: Array, near: Array, count: int, own: int
) -> float:
    """Return what a point adds to Geyer's statistic: its own term, and a rise in its neighbours'.

    The point is in the row `own`, or is not yet in the pattern if that is -1.
    """
    is_in = int(own >= 0)
    gain = min(saturation, count - is_in)
    for j in range(count):
        if near[j] != own:
            without = neighbours[near[j]] - is_in
            gain += min(saturation, without + 1) - min(saturation, without)
    return gain


@kernel
def _birth_death(
    seed: int,
    start: Array,
    proposals: int,
    source: Source | None,
    rate: float,
    grid_points: float,
    box: Box,
    table: Array,
    saturation: float | None,
) -> Array:
    """Return the pattern after some Metropolis proposals, each a birth or a death at even odds.

    Births are proposed in proportion to beta, whose integral is `rate`. One that multiplies f by
    beta times a factor, and brings the number of points to n, has the acceptance ratio
    ``rate * factor / n``. The death that undoes it has the reciprocal. The factor is a product over
    pairs; or, given a `saturation`, Geyer's, for which each point's neighbours are kept counted.
    """
    n, room, reach = len(start), len(start) + proposals, reach_of(table)
    grid, heads = make_grid(box, table, max(grid_points, float(n)))
    points, links = np.empty((room, start.shape[1])), np.empty(room, np.int32)
    near, neighbours = np.empty(room + 1, np.int32), np.empty(room, np.int32)
    for i in range(n):
        put(points, i, start[i, 0], start[i, 1], type_of(start, i))
        link(heads, links, cell_of(grid, start[i, 0], start[i, 1]), i)
    if saturation is not None:
        for i in range(n):
            allow_interrupt(i, 64 + n // 16)
            x, y = start[i, 0], start[i, 1]
            neighbours[i] = find_near(grid, heads, links, points, x, y, reach, near) - 1

    for step in range(proposals):
        allow_interrupt(step, 64 + n // 16)
        key = bits(seed, step)
        u, is_birth = uniform(key, 2), uniform(key, 3) < 0.5
        if is_birth:
            i, (x, y, kind) = -1, place(key, source, box)
        elif n > 0:
            i = min(int(uniform(key, 0) * n), n - 1)
            x, y, kind = points[i, 0], points[i, 1], type_of(points, i)
        else:
            continue

        count = 0
        if saturation is not None:
            count = find_near(grid, heads, links, points, x, y, reach, near)
            factor = table[0, 0, 1, 1] ** _saturated_gain(saturation, neighbours, near, count, i)
        elif is_birth or u * rate >= n:
            count = find_near(grid, heads, links, points, x, y, reach, near)
            factor = _pairwise_factor(table, points, near, count, i, x, y, kind)
        else:
            factor = 1.0  # Under repulsion this point dies whatever its neighbours.
        if not (u * (n + 1) < rate * factor if is_birth else u * rate * factor < n):
            continue

        if saturation is not None:
            for j in range(count):
                neighbours[near[j]] += 1 if is_birth else -1
        if is_birth:
            put(points, n, x, y, kind)
            link(heads, links, cell_of(grid, x, y), n)
            neighbours[n] = count
            n += 1
        else:
            unlink(heads, links, cell_of(grid, x, y), i)
            n -= 1
            if i < n:  # The last point fills the gap.
                put(points, i, points[n, 0], points[n, 1], type_of(points, n))
                cell, neighbours[i] = cell_of(grid, points[i, 0], points[i, 1]), neighbours[n]
                unlink(heads, links, cell, n)
                link(heads, links, cell, i)
    return points[:n].copy()
