"""Vectorised bounding chains for an Ising model with any couplings, degrees and replicates.

These are summary states (Childs, Patterson and MacKay 2001): a spin of 0 stands for "either". Where
a change of signs makes the model attractive, they are exactly the monotone chains.

A spin becomes +1 if its local field is above logit(u) / 2. Fields are rounded to 16 bits, and a
table gives an interval for that noise from the first bits of u, widened by the rounding error. The
few updates that it leaves in doubt are made again in double precision.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pymc_exchange.compiled.jit import helper, kernel
from pymc_exchange.compiled.random import Word, bits, uniform
from pymc_exchange.compiled.vectors import (
    LANES,
    any_set,
    load,
    narrow,
    new_streams,
    next_shorts,
    store,
    where,
    zeros,
)
from pymc_exchange.families.fields.ising.lanes import Lanes
from pymc_exchange.types import Array

#: The table has a row for each value of this many bits.
_BITS = 11
_NOISE_EDGES = logit(np.arange(2**_BITS + 1) / 2**_BITS) / 2
#: The largest field is rounded to this. Rounding can at most double it, which still fits 16 bits.
_FULL_SCALE, _INFINITY = 16_000, 2**15 - 1


class Chains(NamedTuple):
    J: Array  #: flat, as `Lanes.source` indexes it
    h: Array  #: one for each spin
    couplings: Array  #: the same two, rounded and laid out in lanes
    fields: Array
    table: Array  #: each interval's upper end in the high 16 bits, and its lower in the low
    state: Array
    occupied: Array  #: -1 where there is a spin, and 0 elsewhere
    random: Array  #: the first 16 bits of each spin's u
    noise: Array  #: each spin's row of the table


@kernel
def _rounded(values: Array, index: Array, scale: float, most: float) -> Array:
    """Return the values at these places, rounded for the 16-bit kernel.

    An index of -1 gives 0.
    """
    whole = np.zeros(len(values) + 1, np.int16)
    for i in range(len(values)):
        whole[i + 1] = np.int32(np.rint(scale * min(max(values[i], -most), most)))
    result = np.empty(len(index), np.int16)
    for at in range(len(index)):
        result[at] = whole[np.uint32(index[at] + 1)]
    return result


def prepare(lanes: Lanes, J: Array, h: Array, degree: int) -> Chains:
    reach = degree * float(np.abs(J).max(initial=0.0))
    # A field beyond this decides all that the table can, so it is cut off there.
    most = reach + _NOISE_EDGES[-2] + 1
    scale, error = _FULL_SCALE / (reach + most), degree / 2 + 2
    lower, upper = (
        np.clip(ends, -_INFINITY, _INFINITY).astype(np.int32)
        for ends in (scale * _NOISE_EDGES[:-1] - error, scale * _NOISE_EDGES[1:] + error)
    )
    rounded = _rounded(J, lanes.source, scale, most), _rounded(h, lanes.site, scale, most)
    state, random = np.empty((2, len(lanes.site)), np.int16)
    occupied, noise = -(lanes.site >= 0).astype(np.int16), np.empty(len(state), np.int32)
    return Chains(J, h, *rounded, upper << 16 | lower & 0xFFFF, state, occupied, random, noise)


@helper
def _settle(lanes: Lanes, chains: Chains, block: int, doubts: Array, key: Word) -> None:
    for lane in range(LANES):
        if not doubts[lane]:
            continue
        at = (block + 1) * LANES + lane
        field, slack = chains.h[lanes.site[at]], 0.0
        for entry in range(lanes.load_start[block], lanes.load_start[block + 1]):
            e = lanes.source[np.int64(lanes.loads[entry, 1]) + lane]
            if e >= 0:
                spin = chains.state[np.int64(lanes.loads[entry, 0]) + lane]
                field += chains.J[e] * spin
                slack += abs(chains.J[e]) if spin == 0 else 0.0
        u = ((chains.random[at] & 0xFFFF) + uniform(key, LANES + at)) / 65536.0
        noise = 0.5 * math.log(u / (1.0 - u))
        chains.state[at] = (field - slack > noise) + (field + slack > noise) - 1


@helper
def _draw_noise(chains: Chains, key: Word) -> None:
    streams = new_streams(key)
    random, noise, table = chains.random, chains.noise, chains.table
    for at in range(0, len(random), LANES):
        shorts, streams = next_shorts(streams)
        store(random, at, shorts)
    for at in range(len(random)):
        noise[at] = table[np.uint64(np.uint16(random[at]) >> (16 - _BITS))]


@helper
def _sweep(lanes: Lanes, chains: Chains, doubts: Array, key: Word) -> bool:
    """Update every spin once, and return whether any is unknown."""
    state, starts = chains.state, lanes.load_start
    zero = unknown = zeros(state)
    for block in range(len(starts) - 1):
        at = (block + 1) * LANES
        field, slack = load(chains.fields, at), zero
        for entry in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            spin = load(state, lanes.loads[entry, 0])
            coupling = load(chains.couplings, lanes.loads[entry, 1])
            field = field + spin * coupling
            slack = slack + ((spin == 0) & where(zero > coupling, zero - coupling, coupling))
        noise, occupied = load(chains.noise, at), load(chains.occupied, at)
        low, high, least, most = narrow(noise), narrow(noise >> 16), field - slack, field + slack
        is_up, is_down = least > high, low > most
        store(state, at, is_down - is_up)
        is_doubtful = ((is_up | is_down | ((low > least) & (most > high))) ^ -1) & occupied
        if any_set(is_doubtful):
            store(doubts, 0, is_doubtful)
            _settle(lanes, chains, block, doubts, key)
        unknown = unknown | ((load(state, at) == 0) & occupied)
    return any_set(unknown)


@kernel
def run_bounding_chains(
    lanes: Lanes, chains: Chains, spins: Array, seed: int, start: int, stop: int, fresh: bool
) -> tuple[int, int]:
    """Run from time -start to -stop, knowing nothing if `fresh`, into flat `spins` at time 0.

    Returns how long before time 0 every spin was first seen to be known, or -1, and the updates.
    """
    if fresh:
        chains.state[:] = 0
    doubts = np.empty(LANES, np.int16)
    met = -1
    for time in range(start, stop, -1):
        _draw_noise(chains, bits(seed, time))
        if not _sweep(lanes, chains, doubts, bits(seed, time)):
            met = max(met, time - 1)
    if stop == 0:
        for at, i in enumerate(lanes.site):
            if i >= 0:
                spins[i] = chains.state[at]
    return met, (start - stop) * len(spins)
