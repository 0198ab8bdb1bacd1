"""Summing over each site's neighbours, for a field's covariates."""

import contextlib
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph import Variable
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable

from pymc_exchange.data.graphs import Graph, GraphLike, as_graph
from pymc_exchange.data.inputs import as_masked, read_numbers
from pymc_exchange.data.labels import Role, compare, has_labels, labels_of
from pymc_exchange.distributions.coords import named_parts
from pymc_exchange.distributions.ops import shape_of
from pymc_exchange.guards.routes import as_tensor
from pymc_exchange.types import Array, ArrayLike


def neighbour_sum(graph: GraphLike, values: Any) -> Any:
    """Return each site's sum of its neighbours' values.

    This is the adjacency matrix times the values, at a cost that grows only with the edges.

    Parameters
    ----------
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix
        The sites and edges.
    values : tensor or array_like
        One for each site, in the graph's shape or flat. Leading axes, such as years, are summed
        apart. Cells outside a mask may hold anything. A missing cell inside makes its neighbours'
        sums NaN.

    Returns
    -------
    tensor or numpy.ndarray
        A tensor for a tensor, and otherwise an array, in the shape of `values`. It is 0 at a site
        with no neighbours, and outside a mask. Integers and bools give int64.

    Examples
    --------
    >>> import pymc_exchange as px
    >>> px.neighbour_sum(px.lattice(4), [[1, 0, 1, 1], [0, 0, 0, 5]]).tolist()
    [[0, 2, 1, 1], [0, 0, 5, 0]]
    """
    graph = as_graph(graph)
    if isinstance(values, list | tuple) and any(isinstance(item, Variable) for item in values):
        values = pt.as_tensor(values)
    if isinstance(values, Variable):
        return _of_tensor(graph, as_tensor(values))
    return _of_array(graph, values)


def _of_array(graph: Graph, values: ArrayLike) -> Array:
    numbers = read_numbers(values, "values", "Give a number for each site.")
    roles = _roles(graph, numbers.shape)
    if has_labels(values) and _is_unflattened(graph, roles):
        compare(labels_of(values, roles, "values", "values"), graph.site_labels())
    sites, others = _both_ways(graph)
    adjacency = scipy.sparse.coo_array((np.ones(len(sites)), (sites, others)), (graph.n, graph.n))
    sums = (adjacency @ numbers.reshape(-1, graph.n).T).T.reshape(numbers.shape)
    is_whole = as_masked(values, "values").dtype.kind in "biu" and not np.isnan(sums).any()
    return sums.astype(np.int64) if is_whole else sums


def _of_tensor(graph: Graph, values: TensorVariable) -> TensorVariable:
    shape = values.type.shape
    with contextlib.suppress(MissingInputError):  # A placeholder is checked when it gets a value.
        shape = shape_of(values)
    roles = _roles(graph, shape)
    own = graph.shape if _is_unflattened(graph, roles) else (graph.n,)
    if own == graph.shape and (model := pm.Model.get_context(error_if_none=False)):
        for labelled in named_parts(model, values, roles):
            compare(labelled, graph.site_labels())
    values = pt.specify_shape(values, (None,) * roles.count(None) + own)
    values = values if "float" in values.dtype else values.astype("int64")
    # Every backend indexes quickly along the first axis.
    by_site = pt.moveaxis(values.flatten(roles.count(None) + 1), -1, 0)
    sites, others = _both_ways(graph)
    sums = pt.inc_subtensor(pt.zeros_like(by_site)[sites], by_site[others])
    return pt.specify_shape(pt.moveaxis(sums, 0, -1).reshape(values.shape), values.type.shape)


def _both_ways(graph: Graph) -> tuple[Array, Array]:
    return graph.edges.ravel().astype(np.int64), graph.edges[:, ::-1].ravel().astype(np.int64)


def _roles(graph: Graph, shape: tuple[int | None, ...]) -> list[Role | None]:
    """Say which axes run over the sites. A length of None fits any."""
    for own in (graph.shape, (graph.n,)):
        leading = len(shape) - len(own)
        if leading >= 0 and all(a in (b, None) for a, b in zip(shape[leading:], own, strict=True)):
            return [*[None] * leading, *(("site", axis) for axis in range(len(own)))]
    raise ValueError(
        f"values has shape {shape}, but the graph has {graph.shape}. Give one value for each "
        "site on the last axes, in that shape or flat, with any other axes before them."
    )


def _is_unflattened(graph: Graph, roles: list[Role | None]) -> bool:
    return len(roles) - roles.count(None) == len(graph.shape)
