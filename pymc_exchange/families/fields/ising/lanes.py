"""A layout of spins for vectorised sweeps with a J on each edge, any degrees and any replicates.

As in `blocks`, a block of `LANES` spins holds no two neighbours, and its local fields are a sum of
loads. Here each load of the state is multiplied by a row of couplings. With many replicates a block
is one site in `LANES` of them; otherwise it is a block of `blocks`.
"""

from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.vectors import LANES
from pymc_exchange.data.topology import Neighbours
from pymc_exchange.families.fields.ising.blocks import Blocks
from pymc_exchange.types import Array


class Lanes(NamedTuple):
    """Block b holds the positions from ``(b + 1) * LANES``."""

    site: Array  #: the spin at each position, counting through the replicates, or -1
    load_start: Array  #: block b's loads start at load_start[b]
    loads: Array  #: a row for each load: its offsets into the state and into `source`
    source: Array  #: flattened rows of LANES: each coupling's index in a flat J, or -1


def across_replicates(graph: Neighbours, replicates: int, J_shape: tuple[int, ...]) -> Lanes:
    n, groups, (rows, columns) = len(graph.start) - 1, -(-replicates // LANES), J_shape
    group = np.arange(groups)[:, None]
    replicate = (group * LANES + np.arange(LANES))[:, None]
    site = np.where(replicate < replicates, replicate * n + np.arange(n)[:, None], -1)
    row = np.where(replicate < replicates, replicate, -1) if rows > 1 else 0 * replicate[:1]
    source = np.where(row < 0, -1, row * columns + np.arange(columns)[:, None])
    offsets = (
        group * n + graph.site + 1,
        _place_in_J(group, graph.edge, J_shape),
    )
    return Lanes(
        np.pad(site.ravel(), LANES, constant_values=-1).astype(np.int32),
        np.append(group * len(graph.site) + graph.start[:-1], groups * len(graph.site)).astype(
            np.uint32
        ),
        (LANES * np.stack(offsets, axis=-1).reshape(-1, 2)).astype(np.uint32),
        source.ravel().astype(np.int32),
    )


def across_sites(blocks: Blocks, edges: Array, m: int, J_shape: tuple[int, ...]) -> Lanes:
    """Lay out lanes in which each block holds several sites.

    `blocks` and `edges` are those of all the replicates together, which have m edges each.
    """
    masks = blocks.masks.reshape(-1, LANES) > 0
    block = np.repeat(np.arange(len(blocks.pattern)), np.diff(blocks.load_start))
    is_used = masks[blocks.loads[:, 1] // LANES].any(axis=1)
    block, loads = block[is_used], blocks.loads[is_used]
    load_start = np.searchsorted(block, np.arange(len(blocks.pattern) + 1)).astype(np.uint32)
    if J_shape == (1, 1):
        return Lanes(blocks.site, load_start, loads, masks.ravel().astype(np.int32) - 1)
    entry, lane = np.nonzero(masks[loads[:, 1] // LANES])
    ends = blocks.site[[(block[entry] + 1) * LANES + lane, loads[entry, 0] + lane]].astype(np.int64)
    keys = edges.astype(np.int64) @ [len(blocks.site), 1]
    order = np.argsort(keys)
    edge = order[np.searchsorted(keys, ends.min(0) * len(blocks.site) + ends.max(0), sorter=order)]
    source = np.full((len(loads), LANES), -1, np.int32)
    replicate, edge = np.divmod(edge, m)
    source[entry, lane] = _place_in_J(replicate, edge, J_shape)
    loads[:, 1] = LANES * np.arange(len(loads))
    return Lanes(blocks.site, load_start, loads, source.ravel())


def _place_in_J(row: Array, edge: Array, J_shape: tuple[int, ...]) -> Array:
    """Return places in a flat J, either of whose axes may have length 1."""
    rows, columns = J_shape
    return np.minimum(row, rows - 1) * columns + np.minimum(edge, columns - 1)
