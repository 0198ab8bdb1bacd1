"""Every graph on a few nodes, with statistics that owe nothing to ergmx."""

import networkx as nx
import numpy as np

from tests import oracles

UNDIRECTED = "edges + gwesp(0.5, fixed=TRUE) + nodematch('side')"
DIRECTED = "edges + mutual + ttriple"


def sided(x, directed=False):
    graph = nx.from_numpy_array(np.asarray(x), create_using=nx.DiGraph if directed else nx.Graph)
    nx.set_node_attributes(graph, {node: node % 2 for node in graph}, "side")
    return graph


def pairs(n, directed=False):
    return ~(np.eye if directed else np.tri)(n, dtype=bool)


def every_graph(n, directed=False):
    cells = pairs(n, directed)
    x = np.zeros((2 ** cells.sum(), n, n), int)
    x[:, cells] = oracles.all_states(cells.sum(), (0, 1))
    return x if directed else x + x.transpose(0, 2, 1)


def statistics(x, directed=False):
    """Return those of `UNDIRECTED` or of `DIRECTED`, on the last axis."""
    if directed:
        parts = [x, x * np.swapaxes(x, -1, -2) / 2, x * (x @ x)]
    else:
        side = np.arange(x.shape[-1]) % 2
        weights = np.exp(0.5) * (1 - (1 - np.exp(-0.5)) ** (x @ x))
        parts = [x / 2, x * weights / 2, x * (side == side[:, None]) / 2]
    return np.stack([part.sum(axis=(-1, -2)) for part in parts], axis=-1)
