"""Neighbour lists, components and colourings of a graph."""

from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.jit import lean_kernel


class Neighbours(NamedTuple):
    """Site i's neighbours are ``site[start[i]:start[i + 1]]``, joined by the edges in `edge`.

    The indices are unsigned, which spares numba its test for negative ones.
    """

    start: np.ndarray
    site: np.ndarray
    edge: np.ndarray


class Components(NamedTuple):
    """Component c is ``order[start[c]:start[c + 1]]``, in breadth-first order."""

    start: np.ndarray
    order: np.ndarray


def list_neighbours(edges: np.ndarray, n: int) -> Neighbours:
    """Build the lists. They are sorted, so that no draw depends on the order of the edges."""
    order = np.argsort(edges[:, 0].astype(np.int64) * n + edges[:, 1], kind="stable")
    start, (site, edge) = np.zeros(n + 2, np.uint32), np.empty((2, 2 * len(edges)), np.uint32)
    _fill_lists(edges, order, start, site, edge)
    return Neighbours(start[: n + 1], site, edge)


@lean_kernel
def _fill_lists(
    edges: np.ndarray, order: np.ndarray, start: np.ndarray, site: np.ndarray, edge: np.ndarray
) -> None:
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
    n = len(graph.start) - 1
    start, order = np.zeros(n + 1, np.uint32), np.empty(n, np.uint32)
    count = _search(graph, start, order, np.zeros(n, np.uint8))
    return Components(start[: count + 1].copy(), order)


@lean_kernel
def _search(graph: Neighbours, start: np.ndarray, order: np.ndarray, seen: np.ndarray) -> int:
    head = tail = count = 0
    for root in range(len(order)):
        if seen[root]:
            continue
        seen[root] = 1
        order[tail] = root
        tail += 1
        while head < tail:
            i = order[head]
            head += 1
            for slot in range(graph.start[i], graph.start[i + 1]):
                j = graph.site[slot]
                if not seen[j]:
                    seen[j] = 1
                    order[tail] = j
                    tail += 1
        count += 1
        start[count] = tail
    return count


def colour_sites(graph: Neighbours, order: np.ndarray) -> np.ndarray:
    """Colour greedily, for degrees below 31. Breadth-first order two-colours a bipartite graph."""
    colour = np.full(len(order), 31, np.uint8)
    _colour(graph, order, colour)
    return colour


@lean_kernel
def _colour(graph: Neighbours, order: np.ndarray, colour: np.ndarray) -> None:
    for i in order:
        taken = 0
        for slot in range(graph.start[i], graph.start[i + 1]):
            taken |= 1 << colour[graph.site[slot]]
        free = 0
        while (taken >> free) & 1:
            free += 1
        colour[i] = free


@lean_kernel
def find_gauge(
    graph: Neighbours, J: np.ndarray, h: np.ndarray, sign: np.ndarray, queue: np.ndarray
) -> bool:
    """Fill the zeroed `sign` so that every sign_i sign_j J_ij and sign_i h_i is at least 0.

    Returns False if the model is frustrated, so that no such signs exist.
    """
    for root in range(len(sign)):
        if sign[root]:
            continue
        sign[root] = 1
        queue[0] = root
        head, tail = 0, 1
        pulled_up = pulled_down = False
        while head < tail:
            i = queue[head]
            head += 1
            pull = sign[i] * h[i if len(h) > 1 else 0]
            pulled_up |= pull > 0
            pulled_down |= pull < 0
            if pulled_up and pulled_down:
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
        if pulled_down:
            for k in range(tail):
                sign[queue[k]] = -sign[queue[k]]
    return True
