"""Undirected graphs."""

import itertools
import math
from collections.abc import Sized
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_exchange.data import topology
from pymc_exchange.data.adjacency import GraphLike, check_size, read_adjacency, read_names
from pymc_exchange.data.inputs import read_count, read_numbers, refuse_where
from pymc_exchange.data.labels import Axis, Labelled, as_index, has_labels, labels_of
from pymc_exchange.types import Array, ArrayLike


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
        A name such as ``"sleep -- mood"`` for each of `edges`. If two would be alike, the sites'
        names are quoted.
    mask : numpy.ndarray or None
        A lattice's study area, if it has one. The cells outside keep their numbers, so that
        `edges` indexes the flattened raster, but they have no edges and count for nothing.

    Examples
    --------
    >>> import pymc_exchange as px
    >>> px.Graph([(0, 1), (1, 2)], n=4)
    Graph(shape=(4,), edges=2)
    """

    edges: Array
    n: int
    shape: tuple[int, ...]
    #: The sites' names as they were given, if any were.
    names: pd.Index | None
    mask: Array | None
    #: The mask's coordinates, if it had any.
    coords: Labelled | None
    #: Whether libpysal chose the order of the names, which may then not be the user's.
    is_reordered: bool | None

    def __init__(self, edges: ArrayLike, n: int) -> None:
        n = read_count(n, "n")
        check_size(n, 0)
        self.__setstate__((_read_edges(edges, n), (n,)))

    def __getstate__(self) -> tuple[Any, ...]:
        return self.edges, self.shape, self.names, self.mask, self.coords, self.is_reordered

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        edges, self.shape = state[:2]
        self.names, self.mask, self.coords, self.is_reordered = (*state[2:], *[None] * 4)[:4]
        self.n = math.prod(self.shape)
        self.edges = np.ascontiguousarray(edges, dtype=np.int32)
        self.edges.flags.writeable = False

    def __repr__(self) -> str:
        inside = "" if self.mask is None else f", inside={self.inside.n}"
        return f"Graph(shape={self.shape}{inside}, edges={len(self.edges)})"

    @property
    def sites(self) -> list[Any]:
        if self.names is None:
            return list(range(self.n))
        # ArviZ can hold no tuples as coordinates.
        return [name if pd.api.types.is_scalar(name) else str(name) for name in self.names.tolist()]

    @property
    def edge_names(self) -> list[str]:
        sites, edges = self.sites, self.edges.tolist()
        names = [f"{sites[i]} -- {sites[j]}" for i, j in edges]
        if self.names is None or len(set(names)) == len(names):
            return names
        sites = self.names.tolist()
        return [f"{sites[i]!r} -- {sites[j]!r}" for i, j in edges]

    def site_labels(self) -> Labelled:
        """Return the names that labelled data has to agree with."""
        if self.names is None:
            return self.coords or Labelled("the graph", {})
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

    @property
    def inside(self) -> "Graph":
        """The graph on the sites that count, with the same edges in the same order."""
        return self if self.mask is None else self._masked

    @cached_property
    def _masked(self) -> "Graph":
        numbers = np.empty(self.n, np.int32)
        numbers[self.cells] = np.arange(len(self.cells))
        graph = _trusted(numbers[self.edges], (len(self.cells),))
        graph._parities = self._parities[self.cells]
        return graph

    @cached_property
    def _parities(self) -> Array:
        """A bit for each of a site's last few coordinates, which is set if that one is odd."""
        parities = np.zeros(self.shape, np.uint8)
        for bit, length in enumerate(self.shape[:-5:-1]):
            parities |= (np.arange(length) % 2 << bit).astype(np.uint8).reshape(-1, *[1] * bit)
        return parities.ravel()

    @cached_property
    def cells(self) -> Array:
        """The sites that count."""
        return np.arange(self.n) if self.mask is None else np.flatnonzero(self.mask)

    def gather(self, fields: Array) -> Array:
        """Return a row for each field, on the sites of `inside`. It may be a view."""
        rows = fields.reshape(-1, self.n)
        return rows if self.mask is None else rows.take(self.cells, axis=1)

    def scatter(self, values: Array, outside: float) -> Array:
        """Undo `gather`, and return a row of n values for each field."""
        rows = values.reshape(-1, self.inside.n)
        if self.mask is None:
            return rows
        fields = np.full((len(rows), self.n), outside, rows.dtype)
        for field, row in zip(fields, rows, strict=True):
            field[self.cells] = row
        return fields

    @cached_property
    def neighbours(self) -> topology.Neighbours:
        return topology.list_neighbours(self.edges, self.n)

    @cached_property
    def components(self) -> topology.Components:
        return topology.find_components(self.neighbours)

    @cached_property
    def colours(self) -> Array:
        """A colour for each site that no neighbour has. Regular colours make for quick sweeps."""
        greedy = topology.colour_sites(self.neighbours, self.components.order)
        if greedy.max() > 1 and np.diff(self._parities[self.edges]).all():
            return self._parities
        return greedy


def lattice(
    shape: int | tuple[int, ...],
    periodic: bool = False,
    *,
    diagonal: bool = False,
    mask: ArrayLike | None = None,
) -> Graph:
    """Return a grid in which each site is joined to the next along every axis.

    Parameters
    ----------
    shape : int or tuple of int
        The length of each axis. Sites are numbered in row-major order, and edges are sorted.
        There may be up to 8192 x 8192 sites.
    periodic : bool
        Whether the axes wrap around. An axis shorter than 3 never does.
    diagonal : bool
        Whether to join the corners too, for 8 neighbours in two dimensions and 26 in three.
    mask : array_like of bool, optional
        True inside the study area. Data, ``h`` and draws keep the raster's shape. Cells outside
        may hold anything, and count for nothing. There, draws hold 0 for Ising and -1 for Potts.

    Examples
    --------
    >>> import pymc_exchange as px
    >>> px.lattice((2, 2)).edges.tolist()
    [[0, 1], [0, 2], [1, 3], [2, 3]]
    """
    lengths = shape if np.iterable(shape) else [shape]
    shape = tuple(read_count(length, "Each length in shape") for length in lengths)  # type: ignore[union-attr]
    if not shape:
        raise ValueError("shape is empty. Give the length of each axis, such as (10, 30).")
    for name, flag in (("periodic", periodic), ("diagonal", diagonal)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}.")
    n, lengths = math.prod(shape), [length for length in shape if length > 1] or [1]
    check_size(n, n * ((3 ** len(lengths) - 1) // 2 if diagonal else len(lengths)))
    sites, coords = np.arange(n, dtype=np.int32).reshape(lengths), None
    if mask is not None:
        given, mask = mask, _read_mask(mask, shape)
        sites[~mask.reshape(lengths)] = -1
        if has_labels(given):
            roles = [("site", axis) for axis in range(len(shape))]
            coords = labels_of(given, roles, "the mask", "mask")
    return _trusted(_grid_edges(sites, periodic, diagonal), shape, None, mask, coords)


def _grid_edges(sites: Array, periodic: bool, diagonal: bool) -> Array:
    """Return the sorted pairs of neighbours in an array of sites, where -1 stands for none."""
    padded = sites
    for axis, length in enumerate(sites.shape):
        widths = [(1, 1) if k == axis else (0, 0) for k in range(sites.ndim)]
        wraps = periodic and length > 2
        padded = (
            np.pad(padded, widths, "wrap") if wraps else np.pad(padded, widths, constant_values=-1)
        )
    axes = np.eye(sites.ndim, dtype=int)
    steps = itertools.product((-1, 0, 1), repeat=sites.ndim) if diagonal else [*axes, *-axes]
    views = [
        padded[tuple(slice(1 + s, 1 + s + n) for s, n in zip(step, sites.shape, strict=True))]
        for step in sorted(map(tuple, steps))
        if periodic or step > (0,) * sites.ndim
    ]
    others, sites = np.stack(views, axis=-1), sites[..., None]
    if periodic:
        others.sort(axis=-1)
    is_edge = (others > sites) & (sites >= 0)
    edges = np.empty((np.count_nonzero(is_edge), 2), np.int32)
    edges[:, 0] = np.broadcast_to(sites, others.shape)[is_edge]
    edges[:, 1] = others[is_edge]
    return edges


def complete(n: Any) -> Graph:
    """Return the graph that joins every pair of sites.

    Parameters
    ----------
    n : int or sequence
        The number of sites, or their names, such as a DataFrame's columns. The edges are in
        row-major upper-triangle order: (0, 1), (0, 2), ..., (1, 2), ...

    Examples
    --------
    >>> import pymc_exchange as px
    >>> px.complete(["sleep", "mood", "worry"]).edge_names
    ['sleep -- mood', 'sleep -- worry', 'mood -- worry']
    """
    if isinstance(n, set | frozenset):
        raise TypeError("The names are a set, which has no order. Give a list.")
    if isinstance(n, Sized) and np.iterable(n) and not isinstance(n, str):
        check_size(len(n), len(n) * (len(n) - 1) // 2)
    names = read_names(n) if np.iterable(n) and not isinstance(n, str) else None
    n = read_count(n if names is None else len(names), "n")
    check_size(n, n * (n - 1) // 2)
    return _trusted(np.column_stack(np.triu_indices(n, 1)), (n,), names)


def repeat(graph: Graph, copies: int) -> Graph:
    """Return disjoint copies of a graph, one after another."""
    if copies == 1:
        return graph
    check_size(copies * graph.n, copies * len(graph.edges))
    offsets = graph.n * np.arange(copies, dtype=np.int32)[:, None, None]
    return _trusted((graph.edges + offsets).reshape(-1, 2), (copies * graph.n,))


def as_graph(graph: GraphLike) -> Graph:
    """Return the `Graph` for anything that ``graph=`` takes.

    Parameters
    ----------
    graph : Graph, networkx.Graph, libpysal's W or Graph, or adjacency matrix
        A matrix may be dense or sparse. NetworkX's nodes, libpysal's ids, and the labels of a
        DataFrame or a DataArray become the sites' names.

    Examples
    --------
    >>> import pymc_exchange as px
    >>> px.as_graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]]).edges.tolist()
    [[0, 1], [1, 2]]
    """
    if isinstance(graph, Graph):
        return graph
    edges, n, names, is_reordered = read_adjacency(graph)
    return _trusted(Graph(edges, n).edges, (n,), names, None, None, is_reordered)


def _trusted(edges: Array, shape: tuple[int, ...], *labelling: Any) -> Graph:
    graph = Graph.__new__(Graph)
    graph.__setstate__((edges, shape, *labelling))
    return graph


def _read_mask(mask: ArrayLike, shape: tuple[int, ...]) -> Array:
    cure = "Give an array that is True inside the study area, such as raster != nodata."
    values = read_numbers(mask, "mask", cure)
    if values.shape != shape:
        raise ValueError(f"mask has shape {values.shape}, but the lattice has {shape}. {cure}")
    refuse_where(~np.isin(values, (0, 1)), values, "mask", cure)
    if not values.any():
        raise ValueError(f"mask is False everywhere. {cure}")
    return values > 0


def _read_edges(edges: Any, n: int) -> Array:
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
    loops = pairs[:, 0] == pairs[:, 1]
    if loops.any():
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
