"""Vectorised heat-bath sweeps of an Ising model with one coupling and any fields.

A state byte holds both bounding chains: 0x10 if the upper one is +1, and 0x01 if the lower one
is. Adding a few neighbours' bytes therefore counts for both at once.

A site with c favourable neighbours becomes +1 if u < p_c. The first 16 bits of u are compared
with those of each p_c. Only on a tie are further bits drawn, so the update is exact to double
precision. Each sweep's random streams are seeded by its time.

`h` has one entry, or one for each site, in which case `fill_by_site` comes first.
`J` must be at most `max_coupling` in size.
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, inline, kernel, lean_kernel
from pymc_exchange.compiled.random import Word, bits, uniform
from pymc_exchange.compiled.vectors import (
    LANES,
    any_set,
    load,
    narrow,
    new_streams,
    next_shorts,
    store,
    total,
    widen,
    zeros,
)
from pymc_exchange.families.fields.ising.blocks import LOAD_GROUP, MAX_DEGREE, Blocks
from pymc_exchange.types import Array

#: The end of the thresholds serves as scratch space.
_SCRATCH = 3 * LANES


def max_coupling(degree: int) -> float:
    """Return the J up to which exp(2 J m) is finite and above zero for every count m."""
    return 160.0 / max(degree + 1, 16) if degree <= MAX_DEGREE else -1.0


def workspace(blocks: Blocks, fields: int) -> tuple[Array, Array]:
    """Return room for the state, and for the thresholds that `fields` values of h need."""
    sites = len(blocks.pattern) * LANES if fields > 1 else len(blocks.degrees)
    thresholds = np.empty(sites * blocks.levels + _SCRATCH, np.int16)
    return np.zeros(len(blocks.site), np.uint8), thresholds


def pack(blocks: Blocks, spins: Array, state: Array) -> None:
    """Write the flat spins to both chains."""
    np.multiply((spins > 0).take(blocks.site), np.uint8(17), out=state)


@lean_kernel
def unpack(blocks: Blocks, state: Array, spins: Array) -> None:
    """Write the lower chain to the flat spins."""
    for i in range(len(spins)):
        spins[i] = 2 * (state[blocks.position[i]] & 1) - 1


@inline
def _leading_bits(p: float) -> np.int32:
    return np.int32(min(p * 65536.0, 65535.0)) - 32768


@helper
def _fill_evenly(blocks: Blocks, J: float, h: float, thresholds: Array) -> None:
    """Fill the thresholds for one field, once for each pattern of degrees."""
    levels, scratch = blocks.levels, len(thresholds) - _SCRATCH
    # Entry 2 c - degree + levels belongs to a site with c favourable neighbours.
    against = math.exp(2.0 * abs(J) * levels)
    step = math.exp(-2.0 * abs(J))
    odds_down = math.exp(-2.0 * h)
    for m in range(3 * levels):
        thresholds[scratch + m] = _leading_bits(1.0 / (1.0 + odds_down * against))
        against *= step
    for row in range(len(blocks.degrees) // LANES):
        degrees = widen(load(blocks.degrees, row * LANES))
        for c in range(levels):
            threshold = zeros(thresholds)
            for degree in range(levels):
                value = thresholds[np.uint64(scratch + 2 * c - degree + levels)]
                threshold = threshold | ((degrees == degree) & value)
            store(thresholds, (row * levels + c) * LANES, threshold)


@kernel
def fill_by_site(blocks: Blocks, J: float, h: Array, thresholds: Array) -> None:
    """Fill the thresholds for a field at each site."""
    odds_down, step = np.empty(LANES), math.exp(-4.0 * abs(J))
    for block in range(len(blocks.pattern)):
        allow_interrupt(block, 512)
        for lane in range(LANES):
            i = blocks.site[(block + 1) * LANES + lane]
            degree = blocks.degrees[blocks.pattern[block] * LANES + lane]
            odds_down[lane] = math.exp(2.0 * (abs(J) * degree - h[i]))
        factor = 1.0
        for c in range(blocks.levels):
            first = np.uint64((block * blocks.levels + c) * LANES)
            for lane in range(LANES):
                p = 1.0 / (1.0 + odds_down[lane] * factor)
                thresholds[first + np.uint64(lane)] = _leading_bits(p)
            factor *= step


@helper
def _break_ties(
    blocks: Blocks, block: int, J: float, h: Array, key: Word, thresholds: Array
) -> None:
    """Redo each tied lane at full precision.

    The scratch space holds the random numbers, then the counts needed, which are -1 if tied.
    """
    scratch = len(thresholds) - _SCRATCH
    for lane in range(LANES):
        if thresholds[scratch + LANES + lane] >= 0:
            continue
        at = (block + 1) * LANES + lane
        u = (thresholds[scratch + lane] + 32768 + uniform(key, LANES + at)) / 65536.0
        degree = blocks.degrees[blocks.pattern[block] * LANES + lane]
        field = h[blocks.site[at] if len(h) > 1 else 0]
        needed = 0
        for c in range(blocks.levels):
            p = 1.0 / (1.0 + math.exp(-2.0 * (abs(J) * (2 * c - degree) + field)))
            needed += p < 1.0 and u >= p
        thresholds[scratch + LANES + lane] = needed


@helper
def _count_neighbours(blocks: Blocks, block: int, state: Array) -> tuple[Word, Word]:
    """Return how many neighbours are +1 in the upper chain, and in the lower one."""
    most, least = zeros(state), zeros(state)
    entry = np.uint64(blocks.load_start[np.uint64(block)])
    end = np.uint64(blocks.load_start[np.uint64(block + 1)])
    while entry < end:
        counts = zeros(state)
        for k in range(LOAD_GROUP):
            at = entry + np.uint64(k)
            counts = counts + (
                load(state, blocks.loads[at, 0]) & load(blocks.masks, blocks.loads[at, 1])
            )
        most, least = most + (counts >> 4), least + (counts & 15)
        entry += np.uint64(LOAD_GROUP)
    return most, least


@helper
def _sweep(
    blocks: Blocks, J: float, h: Array, state: Array, thresholds: Array, key: Word, backward: bool
) -> bool:
    """Update every site once, and return whether the two chains still differ."""
    streams = new_streams(key)
    n_blocks, scratch = len(blocks.pattern), len(thresholds) - _SCRATCH
    differ = zeros(state)
    for turn in range(n_blocks):
        block = np.uint64(n_blocks - 1 - turn if backward else turn)
        random, streams = next_shorts(streams)

        # How many favourable neighbours each site needs in order to become +1.
        pattern = np.int64(blocks.pattern[block])
        row = np.int64(block) if len(h) > 1 else pattern
        needed, enough = zeros(thresholds), zeros(thresholds)
        for c in range(blocks.levels):
            threshold = load(thresholds, (row * blocks.levels + c) * LANES)
            needed = needed - (random > threshold)
            enough = enough - (threshold > random)
        tied = ((needed + enough) == blocks.levels) ^ -1
        if any_set(tied):
            store(thresholds, scratch, random)
            store(thresholds, scratch + LANES, needed | tied)
            _break_ties(blocks, np.int64(block), J, h, key, thresholds)
            needed = load(thresholds, scratch + LANES)

        most, least = _count_neighbours(blocks, np.int64(block), state)
        if J < 0:
            degrees = load(blocks.degrees, pattern * LANES)
            most, least = degrees - least, degrees - most
        upper_down, lower_down = narrow(needed) > most, narrow(needed) > least
        differ = differ | (upper_down ^ lower_down)
        store(state, (np.int64(block) + 1) * LANES, ((upper_down & 16) | (lower_down & 1)) ^ 17)
    return any_set(differ)


@lean_kernel
def run_bounding_chains(
    blocks: Blocks,
    J: float,
    h: Array,
    state: Array,
    thresholds: Array,
    seed: int,
    start: int,
    stop: int,
    fresh: bool,
) -> tuple[int, int]:
    """Run from time -start to -stop, from the extreme states if `fresh`.

    Returns how long before time 0 the chains were first seen equal, or -1, and the site updates.
    """
    if fresh:
        if len(h) == 1:
            _fill_evenly(blocks, J, h[0], thresholds)
        for at in range(len(state)):
            state[at] = 16
    met, updates = -1, 0
    for time in range(start, stop, -1):
        updates += 2 if met < 0 else 1
        if not _sweep(blocks, J, h, state, thresholds, bits(seed, time), np.bool_(False)):
            met = max(met, time - 1)
    return met, updates * len(blocks.position)


@inline
def _reversible_sweep(
    blocks: Blocks, J: float, h: Array, state: Array, thresholds: Array, seed: int, turn: int
) -> None:
    """Sweep in a random direction, which makes the move its own reversal."""
    backward = uniform(seed, 2 * turn) < 0.5
    _sweep(blocks, J, h, state, thresholds, bits(seed, 2 * turn + 1), backward)


@lean_kernel
def sweep(
    blocks: Blocks, J: float, h: Array, state: Array, thresholds: Array, seed: int, sweeps: int
) -> None:
    """Make reversible sweeps in place. A field of plus or minus infinity clamps its site."""
    if len(h) == 1:
        _fill_evenly(blocks, J, h[0], thresholds)
    for turn in range(sweeps):
        allow_interrupt(turn, len(state))
        _reversible_sweep(blocks, J, h, state, thresholds, seed, turn)


@helper
def _measure(blocks: Blocks, state: Array) -> tuple[int, int]:
    """Return twice the edge sum, and the number of sites at +1."""
    twice_edge_sum = ups = 0
    products, raised = zeros(state), zeros(state)
    for block in range(len(blocks.pattern)):
        up = load(state, (block + 1) * LANES) & load(blocks.occupied, (block + 1) * LANES)
        counts = _count_neighbours(blocks, block, state)[1]
        local = counts + counts - load(blocks.degrees, blocks.pattern[block] * LANES)
        down = up - 1
        products, raised = products + ((local ^ down) - down), raised + up
        if block % 4 == 3:  # A lane holds the sum of four degrees.
            twice_edge_sum, ups = twice_edge_sum + total(products), ups + total(raised)
            products, raised = zeros(state), zeros(state)
    return twice_edge_sum + total(products), ups + total(raised)


@lean_kernel
def walk(
    blocks: Blocks,
    field: Array,
    state: Array,
    thresholds: Array,
    J: float,
    h: float,
    J_end: float,
    h_end: float,
    moves: int,
    seed: int,
) -> tuple[float, float]:
    """Sweep between the ends, and return the mean edge sum and spin sum. `field` is room for h.

    New thresholds and statistics cost two sweeps. So where strong couplings make successive sweeps
    alike, a long bridge stays at each point for up to three.
    With an odd number of points, their shares of the sweeps are rounded alike from both ends.
    """
    stay = min(1 + int((abs(J) + abs(J_end)) * (blocks.levels - 1)), 3)
    points = min(moves, max(moves // stay, 11) | 1)
    twice_edge_sum = ups = done = 0
    for k in range(points + 1):
        allow_interrupt(k, 3 * len(state))
        if k > 0:
            along = k / (points + 1)
            coupling, field[0] = J + along * (J_end - J), h + along * (h_end - h)
            _fill_evenly(blocks, coupling, field[0], thresholds)
            while 2 * done * points < 2 * k * moves - points:
                _reversible_sweep(blocks, coupling, field, state, thresholds, seed, done)
                done += 1
        products, count = _measure(blocks, state)
        twice_edge_sum += products
        ups += count
    return 0.5 * twice_edge_sum / (points + 1), 2.0 * ups / (points + 1) - len(blocks.position)
