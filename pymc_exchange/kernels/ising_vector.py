"""Vectorised heat-bath sweeps of an Ising model with one coupling and any fields.

A state byte holds both bounding chains: 0x10 if the upper one is +1, and 0x01 if the lower one
is. Adding the neighbours' bytes therefore counts for both at once.

A site with c favourable neighbours becomes +1 if u < p_c. The first 16 bits of u are compared
with those of each p_c. Only on a tie are further bits drawn, so the update is exact to double
precision. Each sweep's bits come from eight xoshiro256++ streams (Blackman and Vigna 2021),
seeded by the sweep's time.

`h` has one entry, or one for each site. `J` must be at most `MAX_COUPLING` in size.
"""

import math
from typing import Any

import numpy as np

from pymc_exchange.kernels.blocks import Blocks
from pymc_exchange.kernels.jit import inline, kernel, lean_kernel
from pymc_exchange.kernels.random import bits, uniform
from pymc_exchange.kernels.vectors import (
    LANES,
    any_set,
    as_shorts,
    load,
    narrow,
    store,
    total,
    zeros,
)

#: Keeps exp(2 J m) finite and above zero for every count m.
MAX_COUPLING = 10.0


def workspace(blocks: Blocks, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return room for the state and for the thresholds."""
    sites = len(blocks.pattern) * LANES if len(h) > 1 else len(blocks.degrees)
    # Two more vectors at the end of the thresholds serve as scratch space for ties.
    thresholds = np.empty(sites * blocks.levels + 2 * LANES, np.int16)
    return np.zeros(len(blocks.site), np.uint8), thresholds


@inline
def _leading_bits(p: float) -> int:
    return min(int(p * 65536.0), 65535) - 32768


@kernel
def _fill_thresholds(blocks: Blocks, J: float, h: np.ndarray, thresholds: np.ndarray) -> None:
    levels = blocks.levels
    # Entry 2 c - degree + levels belongs to a site with c favourable neighbours.
    against = np.empty(3 * levels)
    against[0] = math.exp(2.0 * abs(J) * levels)
    step = math.exp(-2.0 * abs(J))
    for m in range(1, 3 * levels):
        against[m] = against[m - 1] * step
    if len(h) == 1:
        odds = math.exp(-2.0 * h[0])
        for m in range(3 * levels):
            against[m] = _leading_bits(1.0 / (1.0 + odds * against[m]))
        for row in range(len(blocks.degrees) // LANES):
            for c in range(levels):
                for lane in range(LANES):
                    m = 2 * c + levels - blocks.degrees[np.uint64(row * LANES + lane)]
                    thresholds[np.uint64((row * levels + c) * LANES + lane)] = against[np.uint64(m)]
        return
    odds_down = np.empty(LANES)
    for block in range(len(blocks.pattern)):
        for lane in range(LANES):
            i = blocks.site[(block + 1) * LANES + lane]
            degree = blocks.degrees[blocks.pattern[block] * LANES + lane]
            odds_down[lane] = math.exp(2.0 * (abs(J) * degree - h[i]))
        for c in range(levels):
            first = np.uint64((block * levels + c) * LANES)
            factor = against[2 * c + levels]
            for lane in range(LANES):
                p = 1.0 / (1.0 + odds_down[lane] * factor)
                thresholds[first + np.uint64(lane)] = np.int32(min(p * 65536.0, 65535.0)) - 32768


@lean_kernel
def _break_ties(
    blocks: Blocks, block: int, J: float, h: np.ndarray, key: Any, thresholds: np.ndarray
) -> None:
    """Redo each tied lane at full precision.

    The scratch space holds the random numbers, then the counts needed, which are -1 if tied.
    """
    scratch = len(thresholds) - 2 * LANES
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


@inline
def _count_neighbours(blocks: Blocks, block: int, state: np.ndarray) -> Any:
    counts = zeros(state)
    for term in range(blocks.term_start[np.uint64(block)], blocks.term_start[np.uint64(block + 1)]):
        sites = load(state, blocks.terms[term, 0])
        counts = counts + (sites & load(blocks.masks, blocks.terms[term, 1]))
    return counts


@lean_kernel
def _sweep(
    blocks: Blocks,
    J: float,
    h: np.ndarray,
    state: np.ndarray,
    thresholds: np.ndarray,
    words: np.ndarray,
    key: Any,
    backward: bool,
) -> bool:
    """Update every site once, and return whether the two chains still differ."""
    for k in range(LANES):
        words[k] = bits(key, k)
    s0, s1, s2, s3 = load(words, 0), load(words, 8), load(words, 16), load(words, 24)
    n_blocks, scratch = len(blocks.pattern), len(thresholds) - 2 * LANES
    differ = zeros(state)
    for turn in range(n_blocks):
        block = np.uint64(n_blocks - 1 - turn if backward else turn)
        s = s0 + s3
        random = as_shorts(((s << 23) | (s >> 41)) + s0)
        shifted = s1 << 17
        s2, s3 = s2 ^ s0, s3 ^ s1
        s1, s0 = s1 ^ s2, s0 ^ s3
        s2, s3 = s2 ^ shifted, (s3 << 45) | (s3 >> 19)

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

        counts = _count_neighbours(blocks, np.int64(block), state)
        most, least = counts >> 4, counts & 15
        if J < 0:
            degrees = load(blocks.degrees, pattern * LANES)
            most, least = degrees - least, degrees - most
        upper_down, lower_down = narrow(needed) > most, narrow(needed) > least
        differ = differ | (upper_down ^ lower_down)
        store(state, (np.int64(block) + 1) * LANES, ((upper_down & 16) | (lower_down & 1)) ^ 17)
    return any_set(differ)


@inline
def _pack(blocks: Blocks, spins: np.ndarray, state: np.ndarray) -> None:
    for i in range(len(spins)):
        state[blocks.position[i]] = 17 * (spins[i] > 0)


@inline
def _unpack(blocks: Blocks, state: np.ndarray, spins: np.ndarray) -> None:
    for i in range(len(spins)):
        spins[i] = 2 * (state[blocks.position[i]] & 1) - 1


@kernel
def run_bounding_chains(
    blocks: Blocks,
    J: float,
    h: np.ndarray,
    state: np.ndarray,
    thresholds: np.ndarray,
    spins: np.ndarray,
    seed: int,
    start: int,
    stop: int,
    fresh: bool,
) -> tuple[int, int]:
    """Run from time -start to -stop, from the extreme states if `fresh`, into `spins` at time 0.

    Returns how long before time 0 the chains were first seen equal, or -1, and the site updates.
    """
    if fresh:
        _fill_thresholds(blocks, J, h, thresholds)
        state[:] = 16
    words = np.empty(LANES, np.uint64)
    met = -1
    for time in range(start, stop, -1):
        if not _sweep(blocks, J, h, state, thresholds, words, bits(seed, time), time < 0):
            met = max(met, time - 1)
    if stop == 0 and met >= 0:
        _unpack(blocks, state, spins)
    return met, (start - stop) * len(spins) + max(start - max(met, stop), 0) * len(spins)


@inline
def _reversible_sweep(
    blocks: Blocks,
    J: float,
    h: np.ndarray,
    state: np.ndarray,
    thresholds: np.ndarray,
    words: np.ndarray,
    seed: int,
    turn: int,
) -> None:
    """Sweep in a random direction, which makes the move its own reversal."""
    backward = uniform(seed, 2 * turn) < 0.5
    _sweep(blocks, J, h, state, thresholds, words, bits(seed, 2 * turn + 1), backward)


@kernel
def sweep_spins(
    blocks: Blocks,
    J: float,
    h: np.ndarray,
    state: np.ndarray,
    thresholds: np.ndarray,
    spins: np.ndarray,
    seed: int,
    sweeps: int,
) -> None:
    """Make reversible sweeps in place. A field of plus or minus infinity clamps its site."""
    _fill_thresholds(blocks, J, h, thresholds)
    _pack(blocks, spins, state)
    words = np.empty(LANES, np.uint64)
    for turn in range(sweeps):
        _reversible_sweep(blocks, J, h, state, thresholds, words, seed, turn)
    _unpack(blocks, state, spins)


@lean_kernel
def _measure(blocks: Blocks, state: np.ndarray, occupied: np.ndarray) -> tuple[int, int]:
    """Return twice the edge sum, and the number of sites at +1."""
    twice_edge_sum = ups = 0
    for block in range(len(blocks.pattern)):
        up = load(state, (block + 1) * LANES) & load(occupied, (block + 1) * LANES)
        counts = _count_neighbours(blocks, block, state) & 15
        local = counts + counts - load(blocks.degrees, blocks.pattern[block] * LANES)
        down = up - 1
        twice_edge_sum += total((local ^ down) - down)
        ups += total(up)
    return twice_edge_sum, ups


@kernel
def walk_line(
    blocks: Blocks,
    J_start: float,
    h_start: float,
    J_end: float,
    h_end: float,
    state: np.ndarray,
    thresholds: np.ndarray,
    spins: np.ndarray,
    seed: int,
    moves: int,
) -> tuple[float, float]:
    """Sweep at `moves` points between two settings. Return the mean edge sum and spin sum."""
    _pack(blocks, spins, state)
    words = np.empty(LANES, np.uint64)
    h = np.empty(1)
    occupied = np.empty(len(state), np.uint8)
    for at in range(len(state)):
        occupied[at] = blocks.site[at] >= 0
    twice_edge_sum = ups = 0
    for k in range(moves + 1):
        if k > 0:
            along = k / (moves + 1)
            J = J_start + along * (J_end - J_start)
            h[0] = h_start + along * (h_end - h_start)
            _fill_thresholds(blocks, J, h, thresholds)
            _reversible_sweep(blocks, J, h, state, thresholds, words, seed, k)
        products, count = _measure(blocks, state, occupied)
        twice_edge_sum += products
        ups += count
    return 0.5 * twice_edge_sum / (moves + 1), 2.0 * ups / (moves + 1) - len(spins)
