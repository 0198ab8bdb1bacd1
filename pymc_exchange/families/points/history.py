"""The past of the Poisson process that dominates a repulsive one, and the bounds that it carries.

The dominating process has births at intensity beta, and each point dies at rate 1. Its points are
known by integer labels, from which their places, types and coins can be computed again. Its history
is an array of events, latest first: ``label`` for a birth and ``~label`` for a death.
"""

import numpy as np

from pymc_exchange.compiled.jit import helper, kernel
from pymc_exchange.compiled.random import bits, new_seed, uniform
from pymc_exchange.data.windows import Box
from pymc_exchange.families.points.births import Births, Source, place
from pymc_exchange.families.points.neighbours import (
    Grid,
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
from pymc_exchange.types import Array, Generator

# Comparing blockers with each other takes quadratic time, and seldom helps when they are many.
_MOST_COMPARED = 32


class History:
    """The past of the dominating process, which only ever grows further back.

    It is kept in pieces of at most `piece` events, each the work of one call of a kernel.
    """

    def __init__(self, rng: Generator, n: int, births: Births, piece: int) -> None:
        self._event_seed, self._point_seed = new_seed(rng), new_seed(rng)
        self._first_label, self._births, self._piece = n, births, piece
        self._alive = np.arange(n, dtype=np.int32)
        self._peak = n
        self._pieces: list[Array] = []
        self.length = 0

    def extend(self, length: int) -> None:
        while self.length < length:
            count = min(self._piece, length - self.length)
            events, self._alive, peak = _extend(
                self._event_seed,
                self._alive,
                self._first_label + self.length,
                count,
                self._births.rate,
            )
            self._pieces.append(events)
            self._peak = max(self._peak, peak)
            self.length += count

    def coalesce(self, table: Array, box: Box, columns: int) -> Array | None:
        """Return the pattern at time 0, if it is the same from every start."""
        grid, heads = make_grid(box, table, self._births.grid_points)
        links = np.arange(1, self._peak + 1, dtype=np.int32)
        points, sure = np.empty((self._peak, columns)), np.zeros(self._peak, bool)
        labels = np.full(self._peak, -1, np.int32)
        state = (table, self._births.source, box, grid, heads, links, points, labels, sure)
        free = _replay(self._point_seed, self._alive, True, *state, 0)
        for events in reversed(self._pieces):
            free = _replay(self._point_seed, events, False, *state, free)
        rows = np.flatnonzero(labels >= 0)
        # The order of the rows depends on the starting time, but that of the labels does not.
        return points[rows[labels[rows].argsort()]] if sure[rows].all() else None


@kernel
def _extend(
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


@helper
def _clash(key: int, other_key: int, factor: float) -> bool:
    """Say whether two points block each other, as they do with probability 1 less their factor."""
    return uniform(key ^ other_key, 0) > factor


@helper
def _blocks_all(
    seed: int, row: int, rows: Array, count: int, points: Array, labels: Array, table: Array
) -> bool:
    """Say whether the point in `row` blocks every other point in ``rows[:count]``."""
    for i in range(count):
        other = rows[i]
        if other == row:
            continue
        gap = gap_to(points, other, points[row, 0], points[row, 1])
        factor = pair_factor(table, type_of(points, row), type_of(points, other), gap)
        if not _clash(bits(seed, labels[row]), bits(seed, labels[other]), factor):
            return False
    return True


@kernel
def _replay(
    seed: int,
    events: Array,
    first: bool,
    table: Array,
    source: Source | None,
    box: Box,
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
    reach = reach_of(table)
    blockers, leavers = np.empty(len(points) + 1, np.int32), np.empty(_MOST_COMPARED, np.int32)
    for i in range(events.size - 1, -1, -1):
        label = max(events[i], ~events[i])
        key = bits(seed, label)
        x, y, kind = place(key, source, box)
        centre = cell_of(grid, x, y)
        enters, blocking, leaving = events[i] >= 0, 0, 0

        if not enters:
            row = heads[centre]
            while row >= 0 and labels[row] != label:
                row = links[row]
            leavers[0], leaving = row, int(row >= 0)
        elif not first:
            surely_blocking = 0
            for j in range(find_near(grid, heads, links, points, x, y, reach, blockers)):
                row = blockers[j]
                factor = pair_factor(table, kind, type_of(points, row), gap_to(points, row, x, y))
                blocks = _clash(key, bits(seed, labels[row]), factor)
                blockers[blocking] = row
                blocking += blocks
                surely_blocking += blocks & sure[row]
            enters = surely_blocking <= 1
            if enters:
                for j in range(blocking):
                    row = blockers[j]
                    sure[row] = False  # It may be the lone blocker, and be swapped out.
                    if blocking <= _MOST_COMPARED and _blocks_all(
                        seed, row, blockers, blocking, points, labels, table
                    ):
                        # If it was present then it was the lone blocker. Either way it is gone.
                        leavers[leaving] = row
                        leaving += 1

        for j in range(leaving):
            row = leavers[j]
            unlink(heads, links, cell_of(grid, points[row, 0], points[row, 1]), row)
            labels[row], links[row], free = -1, free, row
        if enters:
            row, free = free, links[free]
            put(points, row, x, y, kind)
            labels[row], sure[row] = label, leaving == blocking and not first
            link(heads, links, centre, row)
    return free
