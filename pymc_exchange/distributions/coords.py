"""A variable's labels: checked against each other and the graph, and kept as the model's dims."""

from typing import Any

import xarray as xr
from pymc import Model
from pymc.distributions.shape_utils import Dims
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_exchange.data.labels import (
    Axis,
    Labelled,
    Role,
    as_index,
    compare,
    is_numbering,
    is_shuffled_count,
)
from pymc_exchange.distributions.between import compare_with_other_terms
from pymc_exchange.errors import warn
from pymc_exchange.families.base import Family
from pymc_exchange.types import ArrayLike, Size


def check_names(
    model: Model,
    family: Family,
    name: str,
    shape: Size,
    dims: Dims,
    values: dict[int | None, tuple[Any, Size]],
) -> None:
    """Compare all the labels on a variable. `values` has its data under None, and parameter k."""
    given = family.checked_labels({k: value for k, (value, _) in values.items()}, name)
    own = own_labels(model, family, name, shape, dims)
    placed = (
        [own, *family.checked_labels({None: values[None][0]}, name)] if None in values else None
    )
    for k, (value, own_shape) in values.items():
        if isinstance(value, Variable):
            given += named_parts(model, value, family.roles(own_shape, k))
    for position, labelled in enumerate([own, *given]):
        family.check_labels(labelled)
        compare(labelled, own)
        for earlier in given[: max(position - 1, 0)]:
            compare(labelled, earlier, needs_same_names=False)
    params = [v for k, (v, _) in values.items() if k is not None and isinstance(v, Variable)]
    compare_with_other_terms(model, family, name, [*given, own], params)

    graph = getattr(family, "graph", None)
    sites = (labelled.axes.get(("site", 0)) for labelled in placed or [own, *given])
    labels = [axis.labels for axis in sites if axis and axis.labels is not None]
    if graph is None or graph.names is None or (labels and is_shuffled_count(graph.names)):
        return
    if graph.is_reordered and all(map(is_numbering, labels)):
        warn(
            f"libpysal lists the areas of {name!r} as {graph.names[:5].tolist()}..., which need "
            "not be the order of your table, and values without labels are matched by position. "
            "Give the data as a labelled column, or the ids as coords for dims, after "
            "aligning: table = table.loc[px.as_graph(graph).sites]"
        )
    elif is_shuffled_count(graph.names):
        warn(
            f"The graph of {name!r} lists its nodes as {graph.names[:5].tolist()}..., and values "
            "are matched to them by position, not by number. If that is meant, label the data by "
            "px.as_graph(graph).sites, or give those as coords for dims. If not, sort the graph: "
            "graph = networkx.to_pandas_adjacency(graph, sorted(graph))."
        )


def own_labels(model: Model, family: Family, name: str, shape: Size, dims: Dims) -> Labelled:
    return _from_dims(model, dims, family.roles(shape, None), f"dims of {name!r}")


def check_data(family: Family, name: str, own: Labelled, data: ArrayLike) -> None:
    """Compare the labels on data that comes later with the graph's and the variable's."""
    for labelled in family.checked_labels({None: data}, name):
        compare(labelled, own)


def axis_names(model: Model, name: str, ndim: int) -> list[str]:
    """Name a variable's first axes as PyMC does: by its dims, or else by the variable."""
    given = [*model.named_vars_to_dims.get(name, ()), *[None] * ndim]
    return [given[k] or f"{name}_dim_{k}" for k in range(ndim)]


def adopt_coords(model: Model, dims: Dims, data: ArrayLike) -> None:
    """Take from a DataArray those of `dims` that the model lacks."""
    if isinstance(data, xr.DataArray):
        for dim in dims:
            if dim in data.dims and dim not in model.dim_lengths:
                model.add_coord(dim, data[dim].values)


def raster_dims(model: Model, family: Family, name: str, shape: Size, data: ArrayLike) -> Dims:
    """Return dims that carry the coordinates of a raster, or of its mask, into the trace.

    PyMC lets no variable share a dimension's name, and rasters and variables alike are often
    called x and y. So the axes have PyMC's default names, except for data on a masked lattice.
    """
    graph = getattr(family, "graph", None)
    if graph is None or len(graph.shape) < 2 or shape[-len(graph.shape) :] != graph.shape:
        return None
    axes: list[tuple[Any, Any]]
    if isinstance(data, xr.DataArray) and data.indexes:
        axes = [(dim, data[dim].values) for dim in data.dims]
    elif graph.coords and all(axis.labels is not None for axis in graph.coords.axes.values()):
        axes = [(None, range(length)) for length in shape[: -len(graph.shape)]]
        axes += [(None, axis.labels) for axis in graph.coords.axes.values()]
    else:
        return None
    dims, name = [], model.name_for(name)
    for k, (dim, labels) in enumerate(axes):
        is_taken = dim == name or dim in model.named_vars or dim in ("chain", "draw")
        is_taken |= dim in model.coords and model.coords[dim] != tuple(labels)
        is_kept = isinstance(dim, str) and graph.mask is not None and not is_taken
        dims.append(dim if is_kept else f"{name}_dim_{k}")
        if dims[-1] not in model.coords:
            model.add_coord(dims[-1], labels)
    return tuple(dims)


def _from_dims(model: Model, dims: Dims, roles: list[Role | None], what: str) -> Labelled:
    axes = {}
    for role, dim in zip(roles[::-1], (dims or ())[::-1], strict=False):
        if role and dim:
            coords = model.coords.get(dim)
            labels = None if coords is None else as_index(coords)
            axes[role] = Axis(
                dim, labels, f"list(model.coords[{dim!r}])", f"coords[{dim!r}] = {{}}"
            )
    return Labelled(what, dict(reversed(axes.items())), "give it dims=({})")


def named_parts(model: Model, tensor: TensorVariable, roles: list[Role | None]) -> list[Labelled]:
    """Return the labels of each variable with dims that a tensor is made of, entry by entry."""
    found, seen, waiting = [], set(), [(tensor, tuple(roles))]
    while waiting:
        if (item := waiting.pop()) in seen:
            continue
        seen.add(item)
        part, own = item
        op = part.owner and part.owner.op
        if model.named_vars.get(part.name) is part and part.name in model.named_vars_to_dims:
            dims = model.named_vars_to_dims[part.name]
            found.append(_from_dims(model, dims, list(own), f"dims of {part.name!r}"))
        elif isinstance(op, Elemwise) or type(op).__name__ == "TensorFromXTensor":  # pymc.dims
            waiting += [(source, own) for source in part.owner.inputs]
        elif isinstance(op, DimShuffle):
            [source], order = part.owner.inputs, list(op.new_order)
            moved = (own[order.index(k)] if k in order else None for k in range(source.ndim))
            waiting.append((source, tuple(moved)))
    return found
