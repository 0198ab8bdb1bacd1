"""Reading a network whose ties are the data."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pymc_exchange.data.inputs import read_numbers, refuse_where
from pymc_exchange.data.labels import Axis, Labelled, Role, as_index, compare, labels_of
from pymc_exchange.types import Array, ArrayLike

_MISSING = "There is no support for missing ties. Leave out the nodes whose ties are unknown."
#: What the axes of an adjacency matrix run over.
ENDS: list[Role | None] = [("node", 0), ("node", 1)]


class Nodes:
    """A network's nodes and attributes. It turns their graphs into adjacency matrices, and back."""

    def __init__(self, graph: Any) -> None:
        _check_graph(graph, "The graph")
        if len(graph) < 2:
            raise ValueError(f"The graph has {len(graph)} nodes. A tie needs two.")
        self.names, self.is_directed = list(graph), graph.is_directed()
        table = [values for _, values in graph.nodes(data=True)]
        #: Each attribute that some node lacks, with the first such node. They are left out.
        self.incomplete = {
            key: node
            for key in dict.fromkeys(key for values in table for key in values)
            for node, values in zip(self.names[::-1], table[::-1], strict=True)
            if _is_missing(values.get(key))
        }
        self._attributes = [
            {key: value for key, value in values.items() if key not in self.incomplete}
            for values in table
        ]
        self._shared = dict(graph.graph)
        for key, value in self._shared.items():
            if isinstance(value, pd.DataFrame) and value.shape == self.shape:
                name = f"graph.graph[{key!r}]"
                compare(labels_of(value, ENDS, name, name), self.labels())
        #: Which cells of a matrix are a pair of nodes, each pair once.
        self.pairs = ~(np.eye if self.is_directed else np.tri)(len(graph), dtype=bool)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.names), len(self.names)

    def labels(self) -> Labelled:
        axis = Axis(None, as_index(self.names), "list(graph)")
        return Labelled("the graph", {("node", 0): axis, ("node", 1): axis})

    def graph(self, x: Array) -> Any:
        """Return a graph on the nodes 0 to n - 1, with the attributes and these ties."""
        graph = nx.DiGraph() if self.is_directed else nx.Graph()
        graph.graph.update(self._shared)
        graph.add_nodes_from(enumerate(self._attributes))
        graph.add_edges_from(np.argwhere(x & self.pairs).tolist())
        return graph

    def matrix(self, edges: Any) -> Array:
        """Return the adjacency matrix of some pairs of numbers from 0 to n - 1."""
        x = np.zeros(self.shape, np.int64)
        x[tuple(np.array([*iter(edges)], int).reshape(-1, 2).T)] = 1
        return x if self.is_directed else x | x.T

    def read(self, ties: ArrayLike, name: str) -> Array:
        """Check a graph or a matrix on these nodes, and return the matrix."""
        if isinstance(ties, nx.Graph):
            return self._read_graph(ties, name)
        cure = "Give a NetworkX graph, or its adjacency matrix of 0 and 1."
        x = read_numbers(ties, name, cure)
        if x.shape != self.shape:
            raise ValueError(
                f"{name} has shape {x.shape}, but the graph has {len(self.names)} nodes. {cure}"
            )
        refuse_where(np.isnan(x), x, name, _MISSING)
        refuse_where((x != 0) & (x != 1), x, name, f"Valued ties are not supported. {cure}")
        refuse_where(np.diag(np.diag(x) > 0), x, name, "Self-loops are not supported. Set it to 0.")
        if not self.is_directed:
            cure = "The graph is undirected, so give a symmetric matrix, or else a DiGraph."
            refuse_where(x != x.T, x, name, cure)
        return x.astype(np.int64)

    def _read_graph(self, graph: Any, name: str) -> Array:
        _check_graph(graph, name)
        if list(graph) != self.names or graph.is_directed() != self.is_directed:
            kind = "directed" if self.is_directed else "undirected"
            raise ValueError(
                f"{name} must be {kind}, and have the nodes {self.names[:5]}... in that order. "
                "Give each network a variable, or a family, of its own."
            )
        index = {node: k for k, node in enumerate(self.names)}
        return self.matrix((index[a], index[b]) for a, b in graph.edges)


def _is_missing(value: object) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _check_graph(graph: Any, name: str) -> None:
    if not isinstance(graph, nx.Graph):
        raise TypeError(
            f"{name} must be one NetworkX graph, not {type(graph).__name__}. For an adjacency "
            "matrix use networkx.from_numpy_array. Several networks get a variable each."
        )
    if graph.is_multigraph():
        raise ValueError(
            f"{name} is a multigraph, and valued ties are not supported. "
            "Convert it by networkx.Graph(graph) or networkx.DiGraph(graph)."
        )
    for a, b, values in graph.edges(data=True):
        if a == b:
            raise ValueError(
                f"{name} has a self-loop at {a!r}. Remove them all: "
                "graph.remove_edges_from(list(networkx.selfloop_edges(graph)))"
            )
        is_marked = not _is_missing(values.get("na")) and values["na"]
        if is_marked or _is_missing(values.get("weight", 1)):
            raise ValueError(f"{name} marks the tie {(a, b)} as missing, by {values}. {_MISSING}")
    modes = dict(graph.nodes(data="bipartite"))
    if not any(map(_is_missing, modes.values())) and len(set(modes.values())) == 2:
        raise ValueError(
            f"{name} is bipartite, by its nodes' attribute of that name, and that is not "
            "supported. If any two nodes could have a tie, rename the attribute."
        )
