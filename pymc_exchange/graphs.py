"""Undirected graphs, and every form in which users bring them."""

import math
import sys
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from pymc_exchange.errors import warn
from pymc_exchange.inputs import read_count, read_numbers, refuse_where
from pymc_exchange.kernels import topology
from pymc_exchange.labels import Axis, Labelled, as_index, compare, is_numbering

MAX_SITES = 2**26
MAX_EDGES = 2**28


class Graph:
    """An undirected graph on the sites 0 to n - 1.

    Parameters
    ----------
    edges : array_like of shape (m, 2)
        Pairs of site indices. An edge may be given once, or once in each direction.
    n : int
        The number of sites, isolated ones included.

    Attributes
    ----------
    edges : numpy.ndarray of shape (m, 2)
        Each edge once, smaller index first, in order of first mention. A per-edge ``J`` follows
        this order.
    n : int
        The number of sites.
    shape : tuple of int
        The shape of one field on the graph: ``(n,)``, or a lattice's own.
    sites : list
        The sites' names, ready for a model's ``coords``: 0 to n - 1 if they have none, and as text
        if they are neither text nor numbers.
    edge_names : list of str
        A name such as ``"sleep -- mood"`` for each of `edges`.
    """

    edges: np.ndarray
    n: int
    shape: tuple[int, ...]
    #: The sites' names as they were given, if any were.
    names: pd.Index | None

    def __init__(self, edges: Any, n: int) -> None:
        n = read_count(n, "n")
        _check_size(n, 0)
        self.__setstate__((_read_edges(edges, n), (n,)))

    def __getstate__(self) -> tuple[Any, ...]:
        return self.edges, self.shape, self.names

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        edges, self.shape = state[:2]
        self.names = state[2] if len(state) > 2 else None
        self.n = math.prod(self.shape)
        self.edges = np.ascontiguousarray(edges, dtype=np.int32)
        self.edges.flags.writeable = False

    def __repr__(self) -> str:
        return f"Graph(shape={self.shape}, edges={len(self.edges)})"

    @property
    def sites(self) -> list[Any]:
        if self.names is None:
            return list(range(self.n))
        # ArviZ can hold no tuples as coordinates.
        return [name if pd.api.types.is_scalar(name) else str(name) for name in self.names.tolist()]

    @property
    def edge_names(self) -> list[str]:
        sites = self.sites
        return [f"{sites[i]} -- {sites[j]}" for i, j in self.edges.tolist()]

    def site_labels(self) -> Labelled:
        """Return the names that labelled data has to agree with."""
        if self.names is None:
            return Labelled("the graph", {})
        is_plain = self.sites == self.names.tolist()
        order = "px.as_graph(graph).sites" if is_plain else "list(graph.nodes)"
        return Labelled("the graph", {("site", 0): Axis(None, self.names, order)})

    def edge_labels(self, given: pd.Index) -> Labelled:
        """Return the same for a value on each edge, labelled by `edge_names` or by pairs."""
        labels, order = self.edge_names, "px.as_graph(graph).edge_names"
        if isinstance(given[0], tuple):
            sites, pairs = self.sites if self.names is None else self.names.tolist(), set(given)
            ends = [(sites[i], sites[j]) for i, j in self.edges.tolist()]
            labels = [pair[::-1] if pair[::-1] in pairs else pair for pair in ends]  # type: ignore[misc]
            order = "[(g.sites[i], g.sites[j]) for g in [px.as_graph(graph)] for i, j in g.edges]"
        elif set(given).isdisjoint(labels):
            return Labelled("the graph", {})  # The user's own names for the edges say nothing.
        return Labelled("the graph", {("edge", 0): Axis(None, as_index(labels), order)})

    @cached_property
    def neighbours(self) -> topology.Neighbours:
        # Sorted lists make a draw depend on the set of edges, and not on their order.
        keys = self.edges[:, 0].astype(np.int64) * self.n + self.edges[:, 1]
        return topology.list_neighbours(self.edges, np.argsort(keys, kind="stable"), self.n)

    @cached_property
    def components(self) -> topology.Components:
        return topology.find_components(self.neighbours)


def lattice(shape: int | tuple[int, ...], periodic: bool = False) -> Graph:
    """Return a grid in which each site is joined to the next along every axis.

    Parameters
    ----------
    shape : int or tuple of int
        The length of each axis. Sites are numbered in row-major order, and edges are sorted.
        There may be up to 8192 x 8192 sites.
    periodic : bool
        Whether the axes wrap around. An axis shorter than 3 never does.
    """
    lengths = shape if np.iterable(shape) else [shape]
    shape = tuple(read_count(length, "Each length in shape") for length in lengths)  # type: ignore[union-attr]
    if not shape:
        raise ValueError("shape is empty. Give the length of each axis, such as (10, 30).")
    if not isinstance(periodic, bool | np.bool_):
        raise TypeError(f"periodic must be True or False, not {periodic!r}.")
    n = math.prod(shape)
    _check_size(n, n * sum(length > 1 for length in shape))
    sites = np.arange(n, dtype=np.int32).reshape(shape)
    # Each site's higher neighbours in increasing order, with -1 where there is none.
    axes = [axis for axis in reversed(range(len(shape))) if shape[axis] > 1]
    higher = np.full((*shape, 2 * len(axes)), -1, np.int32)
    for k, axis in enumerate(axes):
        source, target = np.moveaxis(sites, axis, 0), np.moveaxis(higher, axis, 0)
        target[:-1, ..., 2 * k] = source[1:]
        if periodic and shape[axis] > 2:
            target[0, ..., 2 * k + 1] = source[-1]
    present = higher >= 0
    edges = np.empty((np.count_nonzero(present), 2), np.int32)
    edges[:, 0] = np.broadcast_to(sites[..., None], higher.shape)[present]
    edges[:, 1] = higher[present]
    return _trusted(edges, shape)


def complete(n: Any) -> Graph:
    """Return the graph that joins every pair of sites.

    Parameters
    ----------
    n : int or sequence
        The number of sites, or their names, such as a DataFrame's columns. The edges are in
        row-major upper-triangle order: (0, 1), (0, 2), ..., (1, 2), ...
    """
    if isinstance(n, set | frozenset):
        raise TypeError("The names are a set, which has no order. Give a list.")
    names = _read_names(n) if np.iterable(n) and not isinstance(n, str) else None
    n = read_count(n if names is None else len(names), "n")
    _check_size(n, n * (n - 1) // 2)
    return _trusted(np.column_stack(np.triu_indices(n, 1)), (n,), names)


def repeat(graph: Graph, copies: int) -> Graph:
    """Return disjoint copies of a graph, one after another."""
    if copies == 1:
        return graph
    _check_size(copies * graph.n, copies * len(graph.edges))
    offsets = graph.n * np.arange(copies, dtype=np.int32)[:, None, None]
    return _trusted((graph.edges + offsets).reshape(-1, 2), (copies * graph.n,))


def as_graph(graph: Any) -> Graph:
    """Return the `Graph` for anything that ``graph=`` takes.

    Parameters
    ----------
    graph : Graph, networkx.Graph or adjacency matrix
        A matrix may be dense or sparse. NetworkX's nodes, and the labels of a DataFrame or a
        DataArray, become the sites' names.
    """
    if isinstance(graph, Graph):
        return graph
    networkx = sys.modules.get("networkx")
    if networkx and isinstance(graph, networkx.Graph):
        return _from_networkx(graph)
    if isinstance(graph, dict):
        raise TypeError("graph is a dict. If it lists neighbours, give networkx.Graph(graph).")
    return _from_matrix(graph)


def _trusted(edges: np.ndarray, shape: tuple[int, ...], names: pd.Index | None = None) -> Graph:
    graph = Graph.__new__(Graph)
    graph.__setstate__((edges, shape, names))
    return graph


def _read_names(names: Any) -> pd.Index:
    names = as_index(list(names))
    if not names.is_unique:
        raise ValueError(
            f"Two sites have the name {names[names.duplicated()][0]!r}. Give each its own."
        )
    return names


def _check_size(sites: int, edges: int) -> None:
    if sites > MAX_SITES or edges > MAX_EDGES:
        raise ValueError(
            f"The graph is too large, with {sites:,} sites and up to {edges:,} edges. The limit is "
            f"{MAX_SITES:,} sites (8192 x 8192) and {MAX_EDGES:,} edges, replicates included. "
            "Crop or coarsen the data."
        )


def _read_edges(edges: Any, n: int) -> np.ndarray:
    if np.iterable(edges) and not hasattr(edges, "shape"):
        edges = list(edges)
    cure = f"Give pairs of site indices from 0 to {n - 1}."
    pairs = read_numbers(edges, "edges", cure)
    if pairs.size == 0:
        return np.empty((0, 2), np.int32)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"edges has shape {pairs.shape}, not (m, 2). {cure} Weights go in a per-edge J."
        )
    out_of_range = ~((pairs >= 0) & (pairs < n) & (pairs == np.floor(pairs)))
    refuse_where(out_of_range, pairs, "edges", f"That is out of range for n={n}. {cure}")
    pairs = pairs.astype(np.int64)
    if (loops := pairs[:, 0] == pairs[:, 1]).any():
        raise ValueError(
            f"The graph has a self-loop at site {pairs[loops.argmax(), 0]}. Remove it; "
            "a term for a single site goes in h."
        )
    keys, counts = np.unique(pairs @ [n, 1], return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"edges lists {divmod(int(keys[counts.argmax()]), n)} {counts.max()} times. Give each "
            "edge once, or once in each direction; weights go in a per-edge J."
        )
    pairs.sort(axis=1)
    _, first = np.unique(pairs @ [n, 1], return_index=True)
    return pairs[np.sort(first)]


def _from_networkx(graph: Any) -> Graph:
    index = {node: i for i, node in enumerate(graph.nodes)}
    for a, b in graph.edges():
        if not graph.has_edge(b, a):
            raise ValueError(
                f"graph is directed and asymmetric: it has the edge {a!r} -> {b!r} but not its "
                "reverse. Pass graph.to_undirected()."
            )
    result = Graph([(index[a], index[b]) for a, b in graph.edges()], len(index))
    if any(weight != 1 for *_, weight in graph.edges(data="weight", default=1)):
        warn(
            "graph has edge weights, which are not used. Weights go in a per-edge J, in the order "
            "of graph.edges. Remove the 'weight' attribute to confirm that you meant this."
        )
    return _trusted(result.edges, result.shape, _read_names(index))


def _from_matrix(matrix: Any) -> Graph:
    cure = (
        "Give px.lattice(shape), px.complete(n), px.Graph(edges, n), a NetworkX graph or a square "
        "adjacency matrix of 0 and 1."
    )
    given = matrix
    if not scipy.sparse.issparse(matrix):
        matrix = read_numbers(matrix, "graph", cure)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"graph has shape {matrix.shape}, so it is no adjacency matrix. {cure}")
    _check_size(matrix.shape[0], 0)
    names = _names_of_matrix(given)
    adjacency = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    adjacency.sum_duplicates()
    adjacency.eliminate_zeros()
    entries = adjacency.tocoo()
    if (weighted := entries.data != 1).any():
        k = weighted.argmax()
        raise ValueError(
            f"graph is a weighted adjacency matrix: entry ({entries.row[k]}, {entries.col[k]}) is "
            f"{entries.data[k]:g}. Give a matrix of 0 and 1; weights go in a per-edge J."
        )
    rows, columns = (adjacency > adjacency.T).nonzero()
    if len(rows):
        raise ValueError(
            f"graph is an asymmetric adjacency matrix: entry ({rows[0]}, {columns[0]}) is 1 but "
            f"({columns[0]}, {rows[0]}) is 0. Make it symmetric, for example by (A + A.T) > 0."
        )
    upper = entries.row <= entries.col
    result = Graph(np.column_stack([entries.row[upper], entries.col[upper]]), matrix.shape[0])
    return _trusted(result.edges, result.shape, names)


def _names_of_matrix(matrix: Any) -> pd.Index | None:
    """Return the labels of the rows, or else of the columns. They must be in the same order."""
    if hasattr(matrix, "to_pandas"):
        matrix = matrix.to_pandas()
    if not isinstance(matrix, pd.DataFrame):
        return None
    role, mend = ("site", 0), "graph = graph[{}]"
    compare(
        Labelled("graph.columns", {role: Axis(None, matrix.columns, "graph.columns", mend)}),
        Labelled("graph.index", {role: Axis(None, matrix.index, "graph.index")}),
        needs_same_names=False,
    )
    named = (axis for axis in matrix.axes if not is_numbering(axis) and axis.is_unique)
    return next(map(_read_names, named), None)
