"""A layout of any sparse graph on which whole blocks of sites update as one vector.

Sites are stored colour by colour, a byte each, and cut into blocks of `LANES`. No two sites of a
block are neighbours. A block's neighbour counts are a sum of *loads*, each an unaligned read
of the state under a mask of lanes. A lattice or a map needs few loads a block, because
consecutive sites have consecutive neighbours. At worst, a load serves a single edge.
"""

from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.jit import lean_kernel
from pymc_exchange.compiled.vectors import LANES
from pymc_exchange.data.topology import Neighbours
from pymc_exchange.types import Array

#: Enough for a cube's 26 neighbours. The colours in use have to fit 31 bits.
MAX_DEGREE = 30
#: Each block's loads are padded with empty masks to a multiple of this, so that loops unroll.
LOAD_GROUP = 4


class Blocks(NamedTuple):
    """Block b holds the positions from ``(b + 1) * LANES``; a block of padding lies at each end."""

    position: Array  #: where each site is stored
    site: Array  #: the site at each position, or -1
    occupied: Array  #: 1 at each position that holds a site
    load_start: Array  #: block b's loads start at load_start[b]
    loads: Array  #: a row for each load: its offsets into the state and into `masks`
    masks: Array
    pattern: Array  #: the row of `degrees` that gives each block's degrees
    degrees: Array  #: flattened rows of LANES
    levels: int  #: the largest degree, plus 1


def lay_out(graph: Neighbours, colour: Array, breadth_first: Array) -> Blocks:
    """Lay out the sites in their own order, or breadth first if that needs far fewer loads."""
    blocks = _lay_out_in_order(graph, colour, np.arange(len(colour), dtype=np.uint32))
    if len(blocks.loads) > 4 * blocks.levels * len(blocks.pattern):
        other = _lay_out_in_order(graph, colour, breadth_first)
        return min(blocks, other, key=lambda layout: len(layout.loads))
    return blocks


def _lay_out_in_order(graph: Neighbours, colour: Array, order: Array) -> Blocks:
    lengths = -(-np.bincount(colour) // LANES) * LANES
    position = np.empty(len(order), np.uint32)
    site = np.full(lengths.sum() + 2 * LANES, -1, np.int32)
    degree = np.zeros(len(site), np.uint8)
    _place(graph, colour, order, LANES + np.cumsum(lengths) - lengths, position, site, degree)

    load_start = np.zeros(len(site) // LANES - 1, np.uint32)
    scratch = np.empty((2, LANES * MAX_DEGREE), np.uint32)
    _list_loads(graph, position, site, load_start, np.empty((0, 2), np.uint32), scratch)
    loads = np.zeros((load_start[-1], 2), np.uint32)
    _list_loads(graph, position, site, load_start, loads, scratch)
    lanes, row = np.unique(loads[:, 1], return_inverse=True)
    loads[:, 1] = row * LANES
    masks = (((lanes[:, None] >> np.arange(LANES, dtype=np.uint32)) & 1) * 255).astype(np.uint8)

    rows, pattern = np.unique(degree[LANES:-LANES].view(f"V{LANES}"), return_inverse=True)
    return Blocks(
        position,
        site,
        (site >= 0).view(np.uint8),
        load_start,
        loads,
        masks.ravel(),
        pattern.astype(np.uint32),
        rows.view(np.uint8),
        int(degree.max()) + 1,
    )


@lean_kernel
def _place(
    graph: Neighbours,
    colour: Array,
    order: Array,
    next_free: Array,
    position: Array,
    site: Array,
    degree: Array,
) -> None:
    for i in order:
        at = next_free[colour[i]]
        next_free[colour[i]] += 1
        position[i] = at
        site[at] = i
        degree[at] = graph.start[i + 1] - graph.start[i]


@lean_kernel
def _list_loads(
    graph: Neighbours, position: Array, site: Array, load_start: Array, loads: Array, scratch: Array
) -> None:
    """Count each block's loads, and if `loads` has room, write their offsets and lane bits."""
    offsets, lanes = scratch[0], scratch[1]
    for block in range(len(load_start) - 1):
        count = 0
        for lane in range(LANES):
            i = site[(block + 1) * LANES + lane]
            if i < 0:
                break
            for slot in range(graph.start[i], graph.start[i + 1]):
                offset = position[graph.site[slot]] - lane
                k = 0
                while k < count and offsets[k] != offset:
                    k += 1
                if k == count:
                    offsets[k] = offset
                    lanes[k] = 0
                    count += 1
                lanes[k] |= 1 << lane
        load_start[block + 1] = load_start[block] + count + -count % LOAD_GROUP
        if len(loads):
            for k in range(count):
                loads[load_start[block] + k, 0] = offsets[k]
                loads[load_start[block] + k, 1] = lanes[k]
