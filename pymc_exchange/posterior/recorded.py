"""A model's variables as a trace recorded them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor
import xarray as xr
from pymc import Model
from pytensor.graph import ancestors, clone_replace
from pytensor.tensor import TensorVariable

from pymc_exchange.data.labels import Axis, Labelled, as_index, compare, labels_of
from pymc_exchange.data.traces import SAMPLE, group
from pymc_exchange.guards.routes import as_tensor, current_value
from pymc_exchange.types import Array, Trace


def changed_data(idata: Trace, model: Model) -> list[str]:
    """Name the data and the covariates of the model that differ from those stored in the trace."""
    held = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    held |= {data.name: data for data in model.data_vars}
    names = []
    for part in ("observed_data", "constant_data"):
        for name, stored in group(idata, part, "").items() if part in idata else ():
            if name in held:
                now = np.ravel(current_value(as_tensor(held[name])))
                was = stored.values.ravel()
                if now.size != was.size or not np.allclose(now, was, 1e-6, 0, equal_nan=True):
                    names.append(name)
    return names


def check_dims(model: Model, one_draw: xr.DataArray) -> None:
    """Refuse a variable of a trace whose axes or labels are in another order than the model's."""
    name, axes = str(one_draw.name), {}
    for k, dim in enumerate(model.named_vars_to_dims.get(name, ())):
        coords = model.coords.get(dim)
        labels = None if coords is None else as_index(coords)
        axes["axis", k] = Axis(dim, labels, f"list(model.coords[{dim!r}])")
    roles = [("axis", k) for k in range(one_draw.ndim)]
    stored = labels_of(one_draw, roles, f"The trace's {name!r}", name)
    compare(stored, Labelled("the model", axes), needs_same_names=False)


def at_draws(
    model: Model, tensors: Sequence[TensorVariable], posterior: xr.Dataset, is_new_data: bool
) -> Iterator[list[Array]]:
    """Yield the tensors' values at each draw, from what the trace holds and nothing else.

    A stored Deterministic serves in place of its parents, unless the data has changed since.
    """
    usable = model.free_RVs if is_new_data else model.free_RVs + model.deterministics
    stored = [variable for variable in usable if variable.name in posterior]
    reached = set(ancestors(tensors, blockers=stored + model.basic_RVs))
    if absent := [rv.name for rv in model.free_RVs if rv in reached and rv not in stored]:
        raise ValueError(
            f"The trace has no draws of {absent}. Give the model that was sampled as model=, and "
            "keep those variables in the trace."
        )
    columns = {v: _draws_of(model, v, posterior) for v in stored if v in reached}
    data = {
        rv: np.asarray(current_value(as_tensor(model.rvs_to_values[rv])), rv.dtype)
        for rv in model.observed_RVs
        if rv in reached
    }
    inputs = {variable: variable.type() for variable in [*columns, *data]}
    outputs = clone_replace(list(tensors), inputs)
    function = pytensor.function([*inputs.values()], outputs, mode="FAST_COMPILE")
    for k in range(posterior.sizes["chain"] * posterior.sizes["draw"]):
        yield function(*(draws[k] for draws in columns.values()), *data.values())


def _draws_of(model: Model, variable: TensorVariable, posterior: xr.Dataset) -> Array:
    stored = posterior[variable.name].transpose(*SAMPLE, ...)
    check_dims(model, stored.isel(chain=0, draw=0, drop=True))
    draws = np.asarray(stored.values.reshape(-1, *stored.shape[2:]), variable.dtype)
    if not variable.type.is_valid_value(np.asarray(draws[0])):
        raise ValueError(
            f"The trace's {variable.name!r} has shape {draws.shape[1:]}, and the model's has "
            f"{variable.type.shape}. Give the model that was sampled as model=."
        )
    return draws
