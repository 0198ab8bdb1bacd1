"""The Strauss process: dominated coupling from the past, birth-death moves, neighbour counts.

A `geometry` is the tuple (x0, x1, y0, y1, radius, hard core). Points are found through a grid of
cells at least one radius wide, so that all of a point's neighbours lie in the nine cells around it.
Each cell is a linked list: ``heads[cell]`` is its first point, ``links[point]`` the next, and -1
the end. A border of empty cells spares the tests for an edge.

The dominating process has births at intensity beta, and each point dies at rate 1. Its points are
known by integer labels, from which their places and coins can be computed again. Its history is an
array of events, latest first: ``label`` for a birth and ``~label`` for a death.
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import inline, kernel, lean_kernel
from pymc_exchange.compiled.random import bits, choose, uniform
from pymc_exchange.types import Array

Geometry = tuple[float, float, float, float, float, float]
#: A window's tiles, as `windows.Tiling` has them, and a running total of their shares of births.
#: None stands for the whole box with a constant beta, which numba then compiles on its own.
Source = tuple[np.ndarray, np.ndarray]
#: The window's lower corner, cells per unit of x and of y, and the numbers of columns and rows.
Grid = tuple[float, float, float, float, int, int]

# Comparing blockers with each other takes quadratic time, and seldom helps when they are many.
_MOST_COMPARED = 32


@kernel
def make_grid(geometry: Geometry, points: float) -> tuple[Grid, Array]:
    """Return a grid that suits about this many points, and its empty `heads`."""
    x0, x1, y0, y1, radius, _ = geometry
    width, height, most = x1 - x0, y1 - y0, 4.0 * points + 1.0
    # The margin keeps rounding from putting two neighbours two cells apart.
    side = max(radius * (1.0 + 1e-6), math.sqrt(width * height / most))
    columns = int(max(1.0, min(width / side, most)))
    rows = int(max(1.0, min(height / side, most)))
    heads = np.empty((columns + 2) * (rows + 2), np.int32)
    heads[:] = -1
    return (x0, y0, columns / width, rows / height, columns, rows), heads


@kernel
def _cell(grid: Grid, x: float, y: float) -> int:
    x0, y0, x_scale, y_scale, columns, rows = grid
    column = min(int((x - x0) * x_scale), columns - 1)
    row = min(int((y - y0) * y_scale), rows - 1)
    return (row + 1) * (columns + 2) + column + 1


@kernel
def add_up_tiles(areas: Array, pixels: Array, beta: Array) -> tuple[Array, float, float]:
    """Return the running total of area times beta, its end, and the mean of beta by that weight."""
    totals, total, squares = np.empty(len(areas)), 0.0, 0.0
    for i in range(len(areas)):
        value = beta[np.uint64(pixels[i])]
        total += areas[i] * value
        squares += areas[i] * value * value
        totals[i] = total
    return totals, total, squares / total if total else 0.0


@lean_kernel
def _in_tile(tiles: Array, tile: int, u: float, v: float, box: Geometry) -> tuple[float, float]:
    if tiles[tile, 6] * (u + v) > 1.0:  # Fold a parallelogram onto its triangle.
        u, v = 1.0 - u, 1.0 - v
    x = tiles[tile, 0] + (u * tiles[tile, 2] + v * tiles[tile, 4])
    y = tiles[tile, 1] + (u * tiles[tile, 3] + v * tiles[tile, 5])
    return min(max(x, box[0]), box[1]), min(max(y, box[2]), box[3])


@lean_kernel
def _place(key: int, source: Source | None, box: Geometry) -> tuple[float, float]:
    """Return the place that a key stands for, with a density in proportion to beta."""
    u, v, (x0, x1, y0, y1, _, _) = uniform(key, 0), uniform(key, 1), box
    if source is None:
        return min(x0 + u * (x1 - x0), x1), min(y0 + v * (y1 - y0), y1)
    return _in_tile(source[0], choose(source[1], uniform(key, 4)), u, v, box)


@kernel
def place_all(source: Source, box: Geometry, uniforms: Array) -> tuple[Array, Array]:
    """Return a place, and its tile, for each row of three uniform numbers."""
    places, chosen = np.empty((len(uniforms), 2)), np.empty(len(uniforms), np.int64)
    for i in range(len(uniforms)):
        allow_interrupt(i, 128)
        tile = chosen[i] = choose(source[1], 1.0 - uniforms[i, 2])
        places[i, 0], places[i, 1] = _in_tile(source[0], tile, uniforms[i, 0], uniforms[i, 1], box)
    return places, chosen


@inline
def _link(heads: Array, links: Array, cell: int, point: int) -> None:
    links[point] = heads[cell]
    heads[cell] = point


@inline
def _unlink(heads: Array, links: Array, cell: int, point: int) -> None:
    before = heads[cell]
    if before == point:
        heads[cell] = links[point]
    else:
        while links[before] != point:
            before = links[before]
        links[before] = links[point]


@inline
def _count_near(
    grid: Grid, heads: Array, links: Array, points: Array, x: float, y: float, radius: float
) -> int:
    """Count the points closer than `radius` to (x, y), including any that lies there."""
    centre, stride, count = _cell(grid, x, y), grid[4] + 2, 0
    for middle in (centre - stride, centre, centre + stride):
        for cell in range(middle - 1, middle + 2):
            other = heads[cell]
            while other >= 0:
                count += (points[other, 0] - x) ** 2 + (points[other, 1] - y) ** 2 < radius**2
                other = links[other]
    return count


@kernel
def count_neighbours(points: Array, sites: Array, geometry: Geometry) -> Array:
    """Count the points closer than the radius to each site."""
    grid, heads = make_grid(geometry, float(len(points)))
    links = np.empty(len(points), np.int32)
    for i in range(len(points)):
        _link(heads, links, _cell(grid, points[i, 0], points[i, 1]), i)
    counts = np.empty(len(sites), np.int64)
    for i in range(len(sites)):
        allow_interrupt(i, 64 + len(points) // 16)
        counts[i] = _count_near(grid, heads, links, points, sites[i, 0], sites[i, 1], geometry[4])
    return counts


@kernel
def birth_death(
    seed: int,
    start: Array,
    proposals: int,
    source: Source | None,
    rate: float,
    grid_points: float,
    gamma: float,
    geometry: Geometry,
) -> Array:
    """Return the pattern after some Metropolis proposals, each a birth or a death at even odds.

    Births are proposed in proportion to beta, whose integral is `rate`. One with t neighbours and
    none in the hard core, which brings the number of points to n, has the acceptance ratio
    ``rate * gamma**t / n``. The death that undoes it has the reciprocal.
    """
    n, radius, core = len(start), geometry[4], geometry[5]
    grid, heads = make_grid(geometry, max(grid_points, n))
    points, links = np.empty((n + proposals, 2)), np.empty(n + proposals, np.int32)
    for i in range(n):
        points[i, 0], points[i, 1] = start[i, 0], start[i, 1]
        _link(heads, links, _cell(grid, start[i, 0], start[i, 1]), i)

    for step in range(proposals):
        allow_interrupt(step, 64 + len(start) // 16)
        key = bits(seed, step)
        u = uniform(key, 2)
        if uniform(key, 3) < 0.5:
            x, y = _place(key, source, geometry)
            neighbours = _count_near(grid, heads, links, points, x, y, radius)
            if u * (n + 1) < rate * gamma**neighbours:
                if core and neighbours and _count_near(grid, heads, links, points, x, y, core):
                    continue
                points[n, 0], points[n, 1] = x, y
                _link(heads, links, _cell(grid, x, y), n)
                n += 1
        elif n > 0:
            i = min(int(uniform(key, 0) * n), n - 1)
            x, y = points[i, 0], points[i, 1]
            odds = u * rate
            if odds >= n:  # Otherwise the point dies whatever its neighbours.
                odds *= gamma ** (_count_near(grid, heads, links, points, x, y, radius) - 1)
            if odds < n:
                _unlink(heads, links, _cell(grid, x, y), i)
                n -= 1
                if i < n:
                    points[i, 0], points[i, 1] = points[n, 0], points[n, 1]
                    cell = _cell(grid, points[i, 0], points[i, 1])
                    _unlink(heads, links, cell, n)
                    _link(heads, links, cell, i)
    return points[:n].copy()


@kernel
def extend_history(
    seed: int, alive: Array, first_label: int, length: int, rate: float
) -> tuple[Array, Array, int]:
    """Run the dominating process further into the past from the labels `alive`.

    The process is reversible, so a birth on the way back is a death on the way forward. Each
    event uses up one label, which makes the history the same however it is cut into pieces.
    Returns the events, the labels alive before them, and the most that were alive at once.
    """
    n = peak = alive.size
    labels, events = np.empty(n + length, np.int32), np.empty(length, np.int32)
    for i in range(n):
        labels[i] = alive[i]
    for i in range(length):
        label = first_label + i
        choice = uniform(seed, label) * (n + rate)
        if choice < n:
            n -= 1
            events[i] = labels[int(choice)]
            labels[int(choice)] = labels[n]
        else:
            events[i] = ~label
            labels[n] = label
            n += 1
            peak = max(peak, n)
    return events, labels[:n].copy(), peak


@lean_kernel
def _clash(key: int, other_key: int, gap: float, geometry: Geometry, gamma: float) -> bool:
    """Say whether two points, a squared distance of `gap` apart, block each other.

    Neighbours do with probability 1 - gamma, and always inside the hard core.
    """
    radius, core = geometry[4], geometry[5]
    return gap < radius**2 and (uniform(key ^ other_key, 0) > gamma or gap < core**2)


@lean_kernel
def _blocks_all(
    seed: int,
    row: int,
    rows: Array,
    count: int,
    points: Array,
    labels: Array,
    geometry: Geometry,
    gamma: float,
) -> bool:
    """Say whether the point in `row` blocks every other point in ``rows[:count]``."""
    key = bits(seed, labels[row])
    for i in range(count):
        other = rows[i]
        if other == row:
            continue
        gap = (points[row, 0] - points[other, 0]) ** 2 + (points[row, 1] - points[other, 1]) ** 2
        if not _clash(key, bits(seed, labels[other]), gap, geometry, gamma):
            return False
    return True


@kernel
def replay(
    seed: int,
    events: Array,
    first: bool,
    gamma: float,
    source: Source | None,
    geometry: Geometry,
    grid: Grid,
    heads: Array,
    links: Array,
    points: Array,
    labels: Array,
    sure: Array,
    free: int,
) -> int:
    """Carry the bounds on Huber's (2012) birth-death-swap chain forward through `events`.

    In that chain a newborn point enters if no point blocks it, and takes the place of a lone
    blocker. Two blockers keep it out. So two points that block each other are never both present.

    The bounds hold each point that may be present, and `sure` marks those that must be. A row
    that is not in use has the label -1, and belongs to the list that starts at `free`, whose new
    start is returned. With `first`, the events are the points alive at the starting time, and
    all of them enter as unsure.
    """
    stride = grid[4] + 2
    blockers, leavers = np.empty(len(points), np.int32), np.empty(_MOST_COMPARED, np.int32)
    for i in range(events.size - 1, -1, -1):
        label = max(events[i], ~events[i])
        key = bits(seed, label)
        x, y = _place(key, source, geometry)
        centre = _cell(grid, x, y)
        enters, blocking, leaving = events[i] >= 0, 0, 0

        if not enters:
            row = heads[centre]
            while row >= 0 and labels[row] != label:
                row = links[row]
            leavers[0], leaving = row, int(row >= 0)
        elif not first:
            surely_blocking = 0
            for middle in (centre - stride, centre, centre + stride):
                for cell in range(middle - 1, middle + 2):
                    row = heads[cell]
                    while row >= 0:
                        gap = (points[row, 0] - x) ** 2 + (points[row, 1] - y) ** 2
                        if _clash(key, bits(seed, labels[row]), gap, geometry, gamma):
                            blockers[blocking] = row
                            blocking += 1
                            surely_blocking += sure[row]
                        row = links[row]
            enters = surely_blocking <= 1
            if enters:
                for j in range(blocking):
                    row = blockers[j]
                    sure[row] = False  # It may be the lone blocker, and be swapped out.
                    if blocking <= _MOST_COMPARED and _blocks_all(
                        seed, row, blockers, blocking, points, labels, geometry, gamma
                    ):
                        # If it was present then it was the lone blocker. Either way it is gone.
                        leavers[leaving] = row
                        leaving += 1

        for j in range(leaving):
            row = leavers[j]
            _unlink(heads, links, _cell(grid, points[row, 0], points[row, 1]), row)
            labels[row], links[row], free = -1, free, row
        if enters:
            row, free = free, links[free]
            points[row, 0], points[row, 1], labels[row] = x, y, label
            sure[row] = leaving == blocking and not first
            _link(heads, links, centre, row)
    return free
