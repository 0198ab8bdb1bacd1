"""Finding a point's neighbours, and the factor that each costs.

A pattern has a row of x and y for each point, and a third column if its points have types.

A `table` says how pairs interact. For the types a and b, ``table[a, b]`` has a row for each band of
distance: the square of its outer radius, and its factor. A pair belongs to the first band that it
is closer than, and has the factor 1 if there is none. Band 0 is the hard core, whose factor is 0.

Points are found through a grid of cells at least as wide as any radius, so that all of a point's
neighbours lie in the nine cells around it. Each cell is a linked list: ``heads[cell]`` is its first
point, ``links[point]`` the next, and -1 the end. A border of empty cells spares tests for an edge.
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, kernel
from pymc_exchange.data.windows import Box
from pymc_exchange.types import Array

#: The window's lower corner, cells per unit of x and of y, and the numbers of columns and rows.
Grid = tuple[float, float, float, float, int, int]


@helper
def reach_of(table: Array) -> float:
    """Return the squared distance from which no pair interacts."""
    reach = 0.0
    for a in range(table.shape[0]):
        for b in range(table.shape[1]):
            for band in range(table.shape[2]):
                reach = max(reach, table[a, b, band, 0])
    return reach


@helper
def _band(table: Array, a: int, b: int, gap: float) -> int:
    """Return the band of a pair of the types a and b at the squared distance `gap`, or -1."""
    for band in range(table.shape[2]):
        if gap < table[a, b, band, 0]:
            return band
    return -1


@helper
def pair_factor(table: Array, a: int, b: int, gap: float) -> float:
    """Return the factor of that band, or 1. Going inwards through all bands needs no branch."""
    bands, factor = table[np.uint64(a), np.uint64(b)], 1.0
    for k in range(len(bands)):
        band = np.uint64(len(bands) - 1 - k)
        limit, own = bands[band, 0], bands[band, 1]
        factor = own if gap < limit else factor
    return factor


@helper
def type_of(points: Array, row: int) -> int:
    return int(points[row, 2]) if points.shape[1] > 2 else 0


@helper
def put(points: Array, row: int, x: float, y: float, kind: int) -> None:
    points[row, 0], points[row, 1] = x, y
    if points.shape[1] > 2:
        points[row, 2] = kind


@helper
def gap_to(points: Array, row: int, x: float, y: float) -> float:
    """Return the squared distance from a point to (x, y)."""
    return (points[row, 0] - x) ** 2 + (points[row, 1] - y) ** 2


@kernel
def make_grid(box: Box, table: Array, points: float) -> tuple[Grid, Array]:
    """Return a grid that suits about this many points, and its empty `heads`."""
    x0, x1, y0, y1 = box
    width, height, most = x1 - x0, y1 - y0, 4.0 * points + 1.0
    # The margin keeps rounding from putting two neighbours two cells apart.
    side = max(math.sqrt(reach_of(table)) * (1.0 + 1e-6), math.sqrt(width * height / most))
    columns = int(max(1.0, min(width / side, most)))
    rows = int(max(1.0, min(height / side, most)))
    heads = np.empty((columns + 2) * (rows + 2), np.int32)
    heads[:] = -1
    return (x0, y0, columns / width, rows / height, columns, rows), heads


@helper
def cell_of(grid: Grid, x: float, y: float) -> int:
    x0, y0, x_scale, y_scale, columns, rows = grid
    column = min(int((x - x0) * x_scale), columns - 1)
    row = min(int((y - y0) * y_scale), rows - 1)
    return (row + 1) * (columns + 2) + column + 1


@helper
def link(heads: Array, links: Array, cell: int, point: int) -> None:
    links[point] = heads[cell]
    heads[cell] = point


@helper
def unlink(heads: Array, links: Array, cell: int, point: int) -> None:
    before = heads[cell]
    if before == point:
        heads[cell] = links[point]
    else:
        while links[before] != point:
            before = links[before]
        links[before] = links[point]


@helper
def find_near(
    grid: Grid,
    heads: Array,
    links: Array,
    points: Array,
    x: float,
    y: float,
    reach: float,
    found: Array,
) -> int:
    """List in `found` the points within reach of (x, y), any there included. Return how many.

    Branches that cannot be foreseen would take most of the time. So the nine lists are walked as
    one queue, in `found`, and an entry is always written, but stays only if it is counted. That
    needs room for one more than all the points.
    """
    centre, stride, queued = cell_of(grid, x, y), grid[4] + 2, 0
    for row in range(-1, 2):
        for column in range(-1, 2):
            first = heads[np.uint64(centre + row * stride + column)]
            found[np.uint64(queued)] = first
            queued += first >= 0
    seen = count = 0
    while seen < queued:
        other = np.uint32(found[np.uint64(seen)])
        following = links[other]
        found[np.uint64(queued)] = following
        found[np.uint64(count)] = other
        queued += following >= 0
        count += gap_to(points, other, x, y) < reach
        seen += 1
    return count


@kernel
def sum_neighbours(points: Array, weights: Array, sites: Array, table: Array, box: Box) -> Array:
    """Sum the weights of each site's neighbours, by their type and band. Sites have types too."""
    (grid, heads), reach = make_grid(box, table, float(len(points))), reach_of(table)
    links, found = np.empty(len(points), np.int32), np.empty(len(points) + 1, np.int32)
    for i in range(len(points)):
        link(heads, links, cell_of(grid, points[i, 0], points[i, 1]), i)
    sums = np.zeros((len(sites), table.shape[1], table.shape[2]))
    for i in range(len(sites)):
        allow_interrupt(i, 64 + len(points) // 16)
        x, y, a = sites[i, 0], sites[i, 1], type_of(sites, i)
        for j in range(find_near(grid, heads, links, points, x, y, reach, found)):
            b = type_of(points, found[j])
            band = _band(table, a, b, gap_to(points, found[j], x, y))
            if band >= 0:
                sums[i, b, band] += weights[found[j]]
    return sums


@kernel
def count_pairs(points: Array, table: Array, box: Box) -> Array:
    """Count the pairs by their types and band. Each adds a half under both orders of its types."""
    (grid, heads), reach = make_grid(box, table, float(len(points))), reach_of(table)
    links, found = np.empty(len(points), np.int32), np.empty(len(points) + 1, np.int32)
    pairs = np.zeros((table.shape[0], table.shape[1], table.shape[2]))
    for i in range(len(points)):
        allow_interrupt(i, 64 + len(points) // 16)
        x, y, a = points[i, 0], points[i, 1], type_of(points, i)
        for j in range(find_near(grid, heads, links, points, x, y, reach, found)):
            b = type_of(points, found[j])
            band = _band(table, a, b, gap_to(points, found[j], x, y))
            if band >= 0:
                pairs[a, b, band] += 0.5
                pairs[b, a, band] += 0.5
        link(heads, links, cell_of(grid, x, y), i)
    return pairs
