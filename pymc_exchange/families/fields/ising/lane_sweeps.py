"""Vectorised sweeps along a line of Ising parameters of any shape.

A spin whose own value has the conditional probability p flips with (1 - p) / max(p, 1 - p, c). With
c = 1 that is the heat bath, and with c = 1/2 Metropolis, which forgets its past sooner.

Each spin's probability is found in single precision, and compared with 16 random bits. Where the
two are within the rounding error of each other, both are made again in full, so the update is exact
to double precision. The statistics are whole numbers, and are summed exactly.
"""

import math
from typing import Any

import numpy as np

from pymc_exchange.compiled.elementary import ROUNDER, times_power_of_two
from pymc_exchange.compiled.jit import helper, inline, kernel
from pymc_exchange.compiled.random import Word, bits, uniform
from pymc_exchange.compiled.vectors import (
    LANES,
    any_set,
    as_floats,
    as_ints,
    load,
    new_streams,
    next_shorts,
    store,
    to_floats,
    where,
    zeros,
)
from pymc_exchange.families.fields.ising.lanes import Lanes
from pymc_exchange.types import Array

#: Single precision holds whole numbers up to this, which bounds a call's sweeps times its loads.
MOST_SUMMED = 2**24
#: c. At 1/2 a weakly coupled field would only turn over and back.
_LAZINESS = 0.65
#: Half a step of 16 bits, plus a bound on the error of `_logistic` and of the comparison.
_MARGIN = 2.0**-17 + 6e-6


@inline
def _logistic(field: Word) -> Word:
    """Return 1 / (1 + exp(-2 field)), to within 1e-6."""
    t, zero = field * (-2 / math.log(2)), as_floats(as_ints(field) & 0)
    t = where(t > 40.0, zero + 40.0, where(t > -40.0, t, zero - 40.0))
    rounded = t + ROUNDER
    x = (t - (rounded - ROUNDER)) * math.log(2)
    square = x * x
    series = ((x * (1 / 120) + 1 / 24) * square + (x * (1 / 6) + 0.5)) * square + (x + 1.0)
    return (zero + 1.0) / (times_power_of_two(series, rounded) + 1.0)


@helper
def _settle(
    lanes: Lanes,
    block: int,
    line: tuple[Array, ...],
    along: float,
    state: Array,
    scratch: Array,
    key: Word,
) -> None:
    """Redo at full precision each lane whose spin in `scratch` is 0. Its random bits follow."""
    J, dJ, h, dh = line
    for lane in range(LANES):
        at = (block + 1) * LANES + lane
        if scratch[lane] != 0 or lanes.site[at] < 0:
            continue
        field = h[lanes.site[at]] + along * dh[lanes.site[at]]
        for entry in range(lanes.load_start[block], lanes.load_start[block + 1]):
            e = lanes.source[np.int64(lanes.loads[entry, 1]) + lane]
            if e >= 0:
                field += (J[e] + along * dJ[e]) * state[np.int64(lanes.loads[entry, 0]) + lane]
        u = (scratch[LANES + lane] + 32768.0 + uniform(key, LANES + at)) / 65536.0
        p = 1.0 / (1.0 + math.exp(-2.0 * field))
        scale = max(p, 1.0 - p, _LAZINESS)
        up = 1.0 - (1.0 - p) / scale if state[at] > 0 else p / scale
        scratch[lane] = 1.0 if u < up else -1.0


@helper
def _sweep(
    lanes: Lanes,
    line: tuple[Array, ...],
    room: Any,
    scratch: Array,
    margin: float,
    seed: int,
    turns: tuple[int, int, int],
    step: float,
    is_smooth: bool,
) -> None:
    start, change, couplings, fields, field_changes, state, occupied, pair_totals, totals = room
    blocks, zero = len(lanes.load_start) - 1, zeros(state)
    for turn in range(turns[0], turns[2]):
        along, key = turn * step, bits(seed, 2 * turn + 1)
        is_backward, is_counted = not is_smooth and uniform(seed, 2 * turn) < 0.5, turn >= turns[1]
        for at in range(0, len(start) if step else 0, LANES):
            store(couplings, at, load(start, at) + load(change, at) * along)
        streams = new_streams(key)
        for count in range(blocks):
            block = blocks - 1 - count if is_backward else count
            at, first = (block + 1) * LANES, np.uint64(lanes.load_start[np.uint64(block)])
            last = np.uint64(lanes.load_start[np.uint64(block + 1)])
            field = load(fields, at) + load(field_changes, at) * along
            for entry in range(first, last):
                field = field + load(state, lanes.loads[entry, 0]) * load(
                    couplings, lanes.loads[entry, 1]
                )

            shorts, streams = next_shorts(streams)
            random, p = to_floats(shorts), _logistic(field)
            q = (zero + 1.0) - p
            scale = where(p > q, p, q)
            scale = where(scale > _LAZINESS, scale, zero + _LAZINESS)
            # This is scale times how far the chance of +1 lies above the random number.
            gap = where(load(state, at) > 0.0, scale - q, p) - scale * (
                (random + 32768.5) * 2.0**-16
            )
            spin = where(gap > margin, zero + 1.0, where(gap > -margin, zero, zero - 1.0))
            if any_set((zero + 0.5) > spin * spin):
                store(scratch, 0, spin)
                store(scratch, LANES, random)
                _settle(lanes, block, line, along, state, scratch, key)
                spin = load(scratch, 0)
            store(state, at, spin * load(occupied, at))

            if is_counted:
                value = (p * 2.0 - 1.0 if is_smooth else spin) * load(occupied, at)
                store(totals, at, load(totals, at) + value)
                for entry in range(first, last):  # An edge counts at the end that is updated last.
                    offset, row = lanes.loads[entry, 0], lanes.loads[entry, 1]
                    if (offset < at) != is_backward:
                        store(
                            pair_totals, row, load(pair_totals, row) + value * load(state, offset)
                        )


@kernel
def _spread(values: Array, index: Array) -> Array:
    spread = np.zeros(len(index), np.float32)
    for at, i in enumerate(index):
        if i >= 0:
            spread[at] = values[i]
    return spread


@kernel
def walk(
    lanes: Lanes,
    line: tuple[Array, ...],
    largest_field: float,
    spins: Array,
    products: Array,
    sums: Array,
    seed: int,
    turns: tuple[int, int, int],
    step: float,
    is_smooth: bool,
) -> None:
    """Sweep flat spins in place, each time in a random direction, which makes it reversible.

    `line` is (J, dJ, h, dh), all flat, and sweep t is at J + t step dJ and h + t step dh. `turns`
    gives the first t, the first whose statistics are added to `products` and `sums`, and the end.
    With `is_smooth` they take each spin's conditional mean in its place, and all sweeps run
    forward. Both lessen the noise of an estimate, which needs no reversibility.
    """
    J, dJ, h, dh = line
    start, change = _spread(J, lanes.source), _spread(dJ, lanes.source)
    fields, field_changes = _spread(h, lanes.site), _spread(dh, lanes.site)
    state, couplings = np.zeros(len(fields), np.float32), start.copy()
    for at, i in enumerate(lanes.site):
        state[at] = spins[i] if i >= 0 else 0
    occupied = state * state
    pair_totals, totals = np.zeros(len(start), np.float32), np.zeros(len(state), np.float32)
    scratch = np.empty(2 * LANES, np.float32)
    degree = 0
    for block in range(len(lanes.load_start) - 1):
        degree = max(degree, lanes.load_start[block + 1] - lanes.load_start[block])
    # Each sum and product rounds by 2^-24 of the largest field, and the gap's slope is at most 1.
    margin = _MARGIN + (degree + 8) * largest_field * 2.0**-23

    room = (start, change, couplings, fields, field_changes, state, occupied, pair_totals, totals)
    _sweep(lanes, line, room, scratch, margin, seed, turns, step, is_smooth)

    for at, i in enumerate(lanes.site):
        if i >= 0:
            spins[i] = 1 if state[at] > 0 else -1
            sums[i] += totals[at]
    for at, e in enumerate(lanes.source):
        if e >= 0:
            products[e] += pair_totals[at]
