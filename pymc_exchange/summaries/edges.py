"""Reading values that have an axis of edges."""

import numpy as np
import xarray as xr

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import read_numbers, refuse_where
from pymc_exchange.data.labels import compare, has_labels, labels_of
from pymc_exchange.types import Data

SAMPLE = ("chain", "draw")
_CURE = "Give one number for each edge."


def by_edge(values: Data, name: str, graph: Graph) -> xr.DataArray:
    """Return values over chain, draw, edge and any further dimensions, once their names agree."""
    m, names = len(graph.edges), graph.edge_names
    if not isinstance(values, xr.DataArray):
        numbers = read_numbers(values, name, _CURE)
        if numbers.shape != (m,):
            raise ValueError(f"{name} has shape {numbers.shape}, for a graph of {m} edges. {_CURE}")
        _check_names(values, name, graph)
        return by_edge(xr.DataArray(numbers, dims="edge"), name, graph)
    own = {dim: size for dim, size in values.sizes.items() if dim not in SAMPLE}
    if not (fitting := [dim for dim in own if own[dim] == m]):
        raise ValueError(
            f"{name} has shape {tuple(own.values())}, for a graph of {m} edges. {_CURE}"
        )
    named = [
        dim for dim in fitting if dim == "edge" or set(names) & set(values[dim].values.tolist())
    ]
    edge = (named or fitting)[-1]
    _check_names(values.isel({d: 0 for d in values.dims if d != edge}, drop=True), name, graph)
    values = values.expand_dims([dim for dim in SAMPLE if dim not in values.dims])
    values = values.drop_vars(edge, errors="ignore").rename(
        {edge: "edge"} if edge != "edge" else {}
    )
    return values.assign_coords(edge=names).transpose(*SAMPLE, "edge", ...)


def _check_names(values: Data, name: str, graph: Graph) -> None:
    if not has_labels(values):
        return
    given = labels_of(values, [("edge", 0)], name, name)
    if (labels := given.axes["edge", 0].labels) is None or not len(labels):
        return
    compare(given, graph.edge_labels(labels))
    # Names of the user's own making say nothing, but these are some other graph's.
    is_named = graph.names is not None and all(" -- " in str(label) for label in labels)
    if is_named and set(labels).isdisjoint(graph.edge_names):
        raise ValueError(
            f"{name} has the edges {labels[:3].tolist()}..., but the graph has "
            f"{graph.edge_names[:3]}... Give the graph that was fitted."
        )


def beside(values: xr.DataArray, J: xr.DataArray, name: str) -> xr.DataArray:
    """Give what `by_edge` returned the further dimensions of J, by name or else by position."""
    own, wanted = values.dims[3:], J.dims[3:]
    is_unnamed = any("_dim_" in str(dim) for dim in own + wanted)
    if is_unnamed and values.shape[3:] == J.shape[3:]:
        coords = {dim: values[dim] for dim in values.dims[:3]} | {dim: J[dim] for dim in wanted}
        return xr.DataArray(values.values, coords, J.dims)
    if any(dim not in wanted or not values[dim].equals(J[dim]) for dim in own):
        raise ValueError(
            f"{name} has the further dimensions {own}, of shape {values.shape[3:]}, and the "
            f"couplings have {wanted}, of shape {J.shape[3:]}. Give both the same dims and labels."
        )
    lacking = {dim: J[dim].values for dim in wanted if dim not in own}
    return values.expand_dims(lacking).transpose(*J.dims)


def refuse_improbable(values: xr.DataArray, name: str, cure: str) -> None:
    numbers = np.asarray(values, float)
    refuse_where(~((numbers >= 0) & (numbers <= 1)), numbers, name, cure)
