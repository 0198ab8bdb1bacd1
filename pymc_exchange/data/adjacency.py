"""Reading who neighbours whom from NetworkX, libpysal and matrices."""

import sys
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse

from pymc_exchange.data.inputs import read_numbers
from pymc_exchange.data.labels import Axis, Labelled, as_index, compare, is_numbering
from pymc_exchange.errors import warn
from pymc_exchange.types import Array, ArrayLike

#: What ``graph=`` takes: a `Graph`, NetworkX's, libpysal's weights, or an adjacency matrix.
GraphLike: TypeAlias = Any
MAX_SITES = 2**26
MAX_EDGES = 2**28
#: The most memory that building a graph and drawing on it take at once.
_SITE_BYTES, _EDGE_BYTES = 16, 42


class Adjacency(NamedTuple):
    edges: Any  #: pairs of site indices, not yet checked
    n: int
    names: pd.Index | None
    is_reordered: bool = False  #: whether a library chose the order of the names


def read_adjacency(graph: GraphLike) -> Adjacency:
    """Read the edges and sites of another package's graph, or of a matrix.

    A package whose object has arrived has been imported, so none is imported here.
    """
    networkx, libpysal = sys.modules.get("networkx"), sys.modules.get("libpysal")
    if networkx and isinstance(graph, networkx.Graph):
        return _from_networkx(graph)
    if libpysal and isinstance(graph, libpysal.weights.WSP):
        graph = graph.to_W(silence_warnings=True)
    if libpysal and isinstance(graph, libpysal.weights.W):
        mends = "graph.transform = 'b'", "graph = graph.symmetrize()"
        return _from_weights(graph.sparse, graph.id_order, *mends)
    if libpysal and isinstance(graph, libpysal.graph.Graph):
        symmetric = "graph = graph.from_W(graph.to_W().symmetrize())"
        return _from_weights(
            graph.sparse, graph.unique_ids, "graph = graph.transform('b')", symmetric
        )
    if isinstance(graph, dict):
        raise TypeError("graph is a dict. If it lists neighbours, give networkx.Graph(graph).")
    if hasattr(graph, "geom_type"):
        raise TypeError(
            "graph holds shapes, which do not say who neighbours whom. Give, for example, "
            "libpysal.graph.Graph.build_contiguity(shapes, rook=False)."
        )
    return _from_matrix(graph)


def read_names(names: Any) -> pd.Index:
    names = as_index(list(names))
    if not names.is_unique:
        raise ValueError(
            f"Two sites have the name {names[names.duplicated()][0]!r}. Give each its own."
        )
    return names


def check_size(sites: int, edges: int) -> None:
    if sites > MAX_SITES or edges > MAX_EDGES:
        raise ValueError(
            f"The graph is too large, with {sites:,} sites and up to {edges:,} edges. The limit is "
            f"{MAX_SITES:,} sites (8192 x 8192) and {MAX_EDGES:,} edges, replicates included. "
            "Crop or coarsen the data."
        )
    try:
        needed = _SITE_BYTES * sites + _EDGE_BYTES * edges
        np.empty(needed, np.uint8)  # never touched
    except MemoryError:
        raise ValueError(
            f"The graph is too large for this machine's memory: {sites:,} sites and up to "
            f"{edges:,} edges take about {needed / 1e9:.1f} GB. Crop or coarsen the data."
        ) from None


def _from_networkx(graph: GraphLike) -> Adjacency:
    index = {node: i for i, node in enumerate(graph.nodes)}
    for a, b in graph.edges():
        if not graph.has_edge(b, a):
            raise ValueError(
                f"graph is directed and asymmetric: it has the edge {a!r} -> {b!r} but not its "
                "reverse. Pass graph.to_undirected()."
            )
    if any(weight != 1 for *_, weight in graph.edges(data="weight", default=1)):
        warn(
            "graph has edge weights, which are not used. Weights go in a per-edge J, in the order "
            "of graph.edges. Remove the 'weight' attribute to confirm that you meant this."
        )
    edges = [(index[a], index[b]) for a, b in graph.edges()]
    return Adjacency(edges, len(index), read_names(index))


def _from_weights(matrix: ArrayLike, ids: Any, make_binary: str, make_symmetric: str) -> Adjacency:
    """Read libpysal's weights. The last two arguments are the lines that mend them."""
    weights, names = _tidy(matrix), read_names(ids)
    links = (weights != 0).astype(np.float64)
    if links.diagonal().any():
        raise ValueError(
            f"graph makes {names.tolist()[links.diagonal().argmax()]!r} its own neighbour. Build "
            "the weights without a diagonal; a term for a single site goes in h."
        )
    if pair := _one_way(links):
        a, b = names[list(pair)].tolist()
        raise ValueError(
            f"graph is asymmetric, as nearest neighbours are: {a!r} has the neighbour {b!r}, but "
            f"not the reverse. To join two areas if either lists the other: {make_symmetric}"
        )
    if (weights.data != 1).any():
        totals = weights.sum(axis=1)[links.sum(axis=1) > 0]
        if not np.allclose(totals, 1) or weights.data.min() < 0:
            raise ValueError(
                f"graph is weighted, from {weights.data.min():.3g} to {weights.data.max():.3g}. "
                f"Weights go in a per-edge J. To keep only the neighbours: {make_binary}"
            )
        warn(
            "graph is row-standardised. Only its neighbours are used, and each pair counts in "
            f"full, since a field's couplings are symmetric. To confirm that: {make_binary}"
        )
    return Adjacency(
        _upper_triangle(links), len(names), names, names.tolist() != [*range(len(names))]
    )


def _from_matrix(matrix: Any) -> Adjacency:
    cure = (
        "Give px.lattice(shape), px.complete(n), px.Graph(edges, n), a NetworkX graph, libpysal's "
        "weights or a square adjacency matrix of 0 and 1."
    )
    given = matrix
    if not scipy.sparse.issparse(matrix):
        matrix = read_numbers(matrix, "graph", cure)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"graph has shape {matrix.shape}, so it is no adjacency matrix. {cure}")
    check_size(matrix.shape[0], 0)
    names, links = _names_of_matrix(given), _tidy(matrix)
    entries = links.tocoo()
    weighted = entries.data != 1
    if weighted.any():
        k = weighted.argmax()
        raise ValueError(
            f"graph is a weighted adjacency matrix: entry ({entries.row[k]}, {entries.col[k]}) is "
            f"{entries.data[k]:g}. Give a matrix of 0 and 1; weights go in a per-edge J."
        )
    if pair := _one_way(links):
        raise ValueError(
            f"graph is an asymmetric adjacency matrix: entry {pair} is 1 but {pair[::-1]} is 0. "
            "Make it symmetric, for example by (A + A.T) > 0."
        )
    return Adjacency(_upper_triangle(links), matrix.shape[0], names)


def _tidy(matrix: ArrayLike) -> Any:
    tidy = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    tidy.sum_duplicates()
    tidy.eliminate_zeros()
    return tidy


def _one_way(links: Any) -> tuple[int, int] | None:
    rows, columns = (links > links.T).nonzero()
    return (int(rows[0]), int(columns[0])) if len(rows) else None


def _upper_triangle(links: Any) -> Array:
    entries = links.tocoo()
    return np.column_stack([entries.row, entries.col])[entries.row <= entries.col]


def _names_of_matrix(matrix: ArrayLike) -> pd.Index | None:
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
    named = [as_index(list(axis)) for axis in matrix.axes if not is_numbering(axis)]
    return max(named, key=lambda names: names.is_unique, default=None)
