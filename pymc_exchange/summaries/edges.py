"""Reading values that have an axis of edges."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import read_numbers, refuse_where
from pymc_exchange.data.labels import (
    Labelled,
    as_index,
    compare,
    has_labels,
    is_shuffled_count,
    labels_of,
)
from pymc_exchange.data.traces import SAMPLE, by_chain
from pymc_exchange.types import Data

_CURE = "Give one number for each edge."
_EDGE = ("edge", 0)


def by_edge(values: Data, name: str, graph: Graph) -> xr.DataArray:
    """Return values over chain, draw, edge and any further dimensions, once their names agree.

    The edges get the graph's names. The labels that they came with are kept in ``attrs["given"]``.
    """
    if isinstance(values, xr.DataArray):
        values = by_chain(values)
        edge = _edge_dimension(values, name, graph)
        first = values.isel({dim: 0 for dim in values.dims if dim != edge}, drop=True)
        values = values.drop_vars(edge, errors="ignore").reset_coords(drop=True)
        values = values.rename({edge: "edge"} if edge != "edge" else {})
    else:
        first, numbers = values, read_numbers(values, name, _CURE)
        m = len(graph.edges)
        if numbers.shape != (m,):
            raise ValueError(f"{name} has shape {numbers.shape}, for a graph of {m} edges. {_CURE}")
        values = xr.DataArray(numbers, dims="edge")
    given = _checked_labels(first, name, graph)
    values = values.expand_dims([dim for dim in SAMPLE if dim not in values.dims])
    values = values.assign_coords(edge=graph.edge_names).assign_attrs(given=given)
    return values.transpose(*SAMPLE, "edge", ...)


def _edge_dimension(values: xr.DataArray, name: str, graph: Graph) -> Hashable:
    """Find the dimension that is named for edges, or else the only one of their length."""
    m, own = len(graph.edges), [dim for dim in values.dims if dim not in SAMPLE]
    named = [dim for dim in own if dim == "edge" or _are_edge_names(values.indexes.get(dim))]
    fitting = [dim for dim in named or own if values.sizes[dim] == m]
    if not fitting:
        shape = tuple(values.sizes[dim] for dim in own)
        raise ValueError(f"{name} has shape {shape}, for a graph of {m} edges. {_CURE}")
    if len(fitting) > 1 or ("edge" in own and fitting != ["edge"]):
        raise ValueError(
            f"The edges of {name} could run along any of the dimensions {named or fitting}. Call "
            "theirs 'edge', and no other: in the model's dims, or by xarray's rename."
        )
    return fitting[0]


def _are_edge_names(labels: pd.Index | None) -> bool:
    return labels is not None and len(labels) > 0 and all(" -- " in str(k) for k in labels)


def _checked_labels(values: Data, name: str, graph: Graph) -> Labelled:
    """Return the labels on one value for each edge, after comparing them with the graph's."""
    if not has_labels(values):
        return Labelled(name, {})
    given = labels_of(values, [_EDGE], name, name)
    if (labels := given.axes[_EDGE].labels) is None or not len(labels):
        return given
    compare(given, graph.edge_labels(labels))
    if isinstance(values, xr.DataArray) and is_shuffled_count(labels):
        raise ValueError(
            f"{name} numbers its edges {labels[:5].tolist()}..., and nothing is reordered for you. "
            f"Sort it: {name} = {name}.sortby({values.dims[0]!r})"
        )
    if graph.names is not None and labels.dtype.kind == "O" and set(labels) == set(graph.sites):
        raise ValueError(f"{name} is labelled by the graph's sites, not its edges. {_CURE}")
    # Names of the user's own making say nothing, but these are some other graph's.
    is_foreign = _are_edge_names(labels) and set(labels).isdisjoint(graph.edge_names)
    if is_foreign and (graph.names is not None or _sites_in(labels, graph) is None):
        raise ValueError(
            f"{name} has the edges {labels[:3].tolist()}..., but the graph has "
            f"{graph.edge_names[:3]}... Give the graph that was fitted."
        )
    return given


def site_names(values: xr.DataArray, graph: Graph) -> pd.Index | None:
    """Return the sites' names: the graph's, or else those in the labels that `by_edge` found."""
    axis = values.attrs["given"].axes.get(_EDGE)
    if graph.names is not None or axis is None or not _are_edge_names(axis.labels):
        return graph.names
    return None if list(axis.labels) == graph.edge_names else _sites_in(axis.labels, graph)


def _sites_in(labels: pd.Index, graph: Graph) -> pd.Index | None:
    """Return the sites' names that would give the graph's edges these labels, if any would."""
    names: dict[int, str] = {}
    for label, ends in zip(labels, graph.edges.tolist(), strict=True):
        for site, word in zip(ends, str(label).split(" -- ", 1), strict=True):
            if names.setdefault(site, word) != word:
                return None
    return as_index([names.get(site, site) for site in range(graph.n)])


def beside(values: xr.DataArray, J: xr.DataArray, name: str) -> xr.DataArray:
    """Give what `by_edge` returned the further dimensions of J, by name or else by position."""
    compare(values.attrs["given"], J.attrs["given"], needs_same_names=False)
    own, wanted = values.dims[3:], J.dims[3:]
    spare, unmatched = [d for d in own if d not in wanted], [d for d in wanted if d not in own]
    for dim, other in zip(spare, unmatched, strict=False):
        is_unnamed = "_dim_" in str(dim) or "_dim_" in str(other)
        if is_unnamed and len(own) == len(wanted) and values.sizes[dim] == J.sizes[other]:
            values = values.rename({dim: other}).assign_coords({other: J[other].values})
    if any(dim not in wanted or not values[dim].equals(J[dim]) for dim in values.dims[3:]):
        raise ValueError(
            f"{name} has the further dimensions {own}, of shape {values.shape[3:]}, and the "
            f"couplings have {wanted}, of shape {J.shape[3:]}. Give both the same dims, and the "
            "same labels in the same order."
        )
    lacking = {dim: J[dim].values for dim in wanted if dim not in values.dims}
    return values.expand_dims(lacking).transpose(*J.dims)


def refuse_improbable(values: Data, name: str, cure: str) -> None:
    numbers = np.asarray(values, float)
    refuse_where(~((numbers >= 0) & (numbers <= 1)), numbers, name, cure)
