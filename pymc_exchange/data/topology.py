"""Neighbour lists, components and colourings of a graph."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from pymc_exchange.compiled.jit import lean_kernel
from pymc_exchange.types import Array


class Neighbours(NamedTuple):
    """Site i's neighbours are ``site[start[i]:start[i + 1]]``, joined by the edges in `edge`.

    The indices are unsigned, which spares numba its test for negative ones.
    """

    start: Array
    site: Array
    edge: Array


class Components(NamedTuple):
    """Component c is ``order[start[c]:start[c + 1]]``, in breadth-first order."""

    start: Array
    order: Array


def list_neighbours(edges: Array, n: int) -> Neighbours:
    """Build the lists. They are sorted, so that no draw depends on the order of the edges."""
    order = np.argsort(edges[:, 0].astype(np.int64) * n + edges[:, 1], kind="stable")
    start, (site, edge) = np.zeros(n + 2, np.uint32), np.empty((2, 2 * len(edges)), np.uint32)
    _fill_lists(edges, order, start, site, edge)
    return Neighbours(start[: n + 1], site, edge)


@lean_kernel
def _fill_lists(edges: Array, order: Array, start: Array, site: Array, edge: Array) -> None:
    for e in range(len(edges)):
        start[edges[e, 0] + 2] += 1
        start[edges[e, 1] + 2] += 1
    for i in range(2, len(start)):
        start[i] += start[i - 1]
    for e in order:
        for end in range(2):
            i = edges[e, end]
            site[start[i + 1]] = edges[e, 1 - end]
            edge[start[i + 1]] = e
            start[i + 1] += 1


def find_components(graph: Neighbours) -> Components:
    n, links = len(graph.start) - 1, np.broadcast_to(1.0, len(graph.site))
    matrix = csr_array((links, graph.site.view(np.int32), graph.start.view(np.int32)), (n, n))
    # This is a breadth-first search of one component after another, reversed.
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)[::-1].astype(np.uint32)
    owner = connected_components(matrix, connection="strong")[1][order]
    return Components(
        np.flatnonzero(np.diff(owner, prepend=-1, append=-1)).astype(np.uint32), order
    )


def colour_sites(graph: Neighbours, order: Array) -> Array:
    """Colour greedily, for degrees below 31. Breadth-first order two-colours a bipartite graph."""
    colour = np.full(len(order), 31, np.uint8)
    _colour(graph, order, colour)
    return colour


@lean_kernel
def _colour(graph: Neighbours, order: Array, colour: Array) -> None:
    for i in order:
        taken = 0
        for slot in range(graph.start[i], graph.start[i + 1]):
            taken |= 1 << colour[graph.site[slot]]
        free = 0
        while (taken >> free) & 1:
            free += 1
        colour[i] = free


@lean_kernel
def find_gauge(graph: Neighbours, J: Array, h: Array, sign: Array, queue: Array) -> bool:
    """Fill the zeroed `sign` so that every sign_i sign_j J_ij and sign_i h_i is at least 0.

    Returns False if the model is frustrated, so that no such signs exist.
    """
    for root in range(len(sign)):
        if sign[root]:
            continue
        sign[root] = 1
        queue[0] = root
        head, tail = 0, 1
        tilted_up = tilted_down = False
        while head < tail:
            i = queue[head]
            head += 1
            field = sign[i] * h[i if len(h) > 1 else 0]
            tilted_up |= field > 0
            tilted_down |= field < 0
            if tilted_up and tilted_down:
                return False
            for slot in range(graph.start[i], graph.start[i + 1]):
                coupling = J[graph.edge[slot] if len(J) > 1 else 0]
                if coupling == 0:
                    continue
                j = graph.site[slot]
                wanted = sign[i] if coupling > 0 else -sign[i]
                if sign[j] == 0:
                    sign[j] = wanted
                    queue[tail] = j
                    tail += 1
                elif sign[j] != wanted:
                    return False
        if tilted_down:
            for k in range(tail):
                sign[queue[k]] = -sign[queue[k]]
    return True
