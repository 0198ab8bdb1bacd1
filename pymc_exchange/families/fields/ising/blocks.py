"""A layout of any sparse graph on which whole blocks of sites update as one vector.

Sites are stored colour by colour, a byte each, and cut into blocks of `LANES`. No two sites of a
block are neighbours. A block's neighbour counts are a sum of *terms*, each one an unaligned load
of the state under a mask of lanes. A lattice or a map needs few terms a block, because
consecutive sites have consecutive neighbours. At worst, a term serves a single edge.
"""

from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.jit import lean_kernel
from pymc_exchange.compiled.vectors import LANES
from pymc_exchange.data.topology import Neighbours

#: Enough for a cube's 26 neighbours. The colours in use have to fit 31 bits.
MAX_DEGREE = 30
#: Each block's terms are padded with empty masks to a multiple of this, so that loops unroll.
TERM_GROUP = 4


class Blocks(NamedTuple):
    """Block b holds the positions from ``(b + 1) * LANES``; a block of padding lies at each end."""

    position: np.ndarray  #: where each site is stored
    site: np.ndarray  #: the site at each position, or -1
    occupied: np.ndarray  #: 1 at each position that holds a site
    term_start: np.ndarray  #: block b's terms start at term_start[b]
    terms: np.ndarray  #: a row for each term: its offsets into the state and into `masks`
    masks: np.ndarray
    pattern: np.ndarray  #: the row of `degrees` that gives each block's degrees
    degrees: np.ndarray  #: flattened rows of LANES
    levels: int  #: the largest degree, plus 1


def lay_out(graph: Neighbours, colour: np.ndarray, breadth_first: np.ndarray) -> Blocks:
    """Lay out the sites in their own order, or breadth first if that needs far fewer terms."""
    blocks = _lay_out_in_order(graph, colour, np.arange(len(colour), dtype=np.uint32))
    if len(blocks.terms) > 4 * blocks.levels * len(blocks.pattern):
        other = _lay_out_in_order(graph, colour, breadth_first)
        return min(blocks, other, key=lambda layout: len(layout.terms))
    return blocks


def _lay_out_in_order(graph: Neighbours, colour: np.ndarray, order: np.ndarray) -> Blocks:
    lengths = -(-np.bincount(colour) // LANES) * LANES
    position = np.empty(len(order), np.uint32)
    site = np.full(lengths.sum() + 2 * LANES, -1, np.int32)
    degree = np.zeros(len(site), np.uint8)
    _place(graph, colour, order, LANES + np.cumsum(lengths) - lengths, position, site, degree)

    term_start = np.zeros(len(site) // LANES - 1, np.uint32)
    scratch = np.empty((2, LANES * MAX_DEGREE), np.uint32)
    _list_terms(graph, position, site, term_start, np.empty((0, 2), np.uint32), scratch)
    terms = np.zeros((term_start[-1], 2), np.uint32)
    _list_terms(graph, position, site, term_start, terms, scratch)
    lanes, row = np.unique(terms[:, 1], return_inverse=True)
    terms[:, 1] = row * LANES
    masks = (((lanes[:, None] >> np.arange(LANES, dtype=np.uint32)) & 1) * 255).astype(np.uint8)

    rows, pattern = np.unique(degree[LANES:-LANES].view(f"V{LANES}"), return_inverse=True)
    return Blocks(
        position,
        site,
        (site >= 0).view(np.uint8),
        term_start,
        terms,
        masks.ravel(),
        pattern.astype(np.uint32),
        rows.view(np.uint8),
        int(degree.max()) + 1,
    )


@lean_kernel
def _place(
    graph: Neighbours,
    colour: np.ndarray,
    order: np.ndarray,
    next_free: np.ndarray,
    position: np.ndarray,
    site: np.ndarray,
    degree: np.ndarray,
) -> None:
    for i in order:
        at = next_free[colour[i]]
        next_free[colour[i]] += 1
        position[i] = at
        site[at] = i
        degree[at] = graph.start[i + 1] - graph.start[i]


@lean_kernel
def _list_terms(
    graph: Neighbours,
    position: np.ndarray,
    site: np.ndarray,
    term_start: np.ndarray,
    terms: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Count each block's terms, and if `terms` has room, write their offsets and lane bits."""
    offsets, lanes = scratch[0], scratch[1]
    for block in range(len(term_start) - 1):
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
        term_start[block + 1] = term_start[block] + count + -count % TERM_GROUP
        if len(terms):
            for k in range(count):
                terms[term_start[block] + k, 0] = offsets[k]
                terms[term_start[block] + k, 1] = lanes[k]
