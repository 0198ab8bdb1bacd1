"""Reading a trace, whether it is an ``InferenceData`` or a ``DataTree``."""

import re
from typing import Any

import numpy as np
import xarray as xr

from pymc_exchange.data.labels import has_labels
from pymc_exchange.types import Trace

SAMPLE = ("chain", "draw")


def is_trace(source: Any) -> bool:
    """Tell a trace from labelled values, whose dimensions and columns are attributes too."""
    return not has_labels(source) and hasattr(source, "groups")


def by_chain(values: xr.DataArray) -> xr.DataArray:
    """Undo the stacking of chain and draw by ``az.extract``. A selection becomes one chain."""
    for dim in values.dims:
        index = values.indexes.get(dim)
        if index is not None and set(index.names) == set(SAMPLE):
            values = values.isel({dim: index.argsort()})
            if index.is_unique and len(index) == np.prod(index.remove_unused_levels().levshape):
                return values.unstack([dim])
            return values.drop_vars([dim, *SAMPLE]).rename({dim: "draw"})
    return values


def group(idata: Trace, name: str, cure: str) -> Any:
    """Return a group of the trace as a Dataset."""
    try:
        found = idata[name]
    except (KeyError, TypeError, IndexError):
        raise ValueError(f"The trace has no {name} group. {cure}") from None
    return found.to_dataset() if hasattr(found, "to_dataset") else found


def variable(
    idata: Trace, name: str, var_name: str | None, cure: str, argument: str = "var_name"
) -> xr.DataArray:
    """Return a variable of a group. It need not be named if it is the only one."""
    dataset = group(idata, name, cure)
    names = list(dataset.data_vars)
    if var_name is None and len(names) == 1:
        return dataset[names[0]]
    if var_name not in names:
        raise ValueError(f"{argument} must be one of {names}, in {name}, not {var_name!r}.")
    return dataset[var_name]


def statistics(idata: Trace) -> dict[str, xr.DataArray]:
    """Return each sampler statistic by chain, draw and step, whatever back end stored it."""
    stats = group(idata, "sample_stats", "") if "sample_stats" in idata else {}
    found: dict[str, list[xr.DataArray]] = {}
    for name, values in stats.items():
        columns = values.values.reshape(*values.shape[:2], -1)
        places = {dim: values[dim].values for dim in values.dims[:2]}
        found.setdefault(re.sub(r"^sampler_\d+__", "", str(name)), []).append(
            xr.DataArray(columns, places, [*places, "step"])
        )
    return {name: xr.concat(parts, "step") for name, parts in found.items()}


def posterior_for(idata: Trace, function: str) -> xr.Dataset:
    """Return the posterior, for a function that needs the model to hold the whole likelihood."""
    posterior = group(idata, "posterior", "Pass what pm.sample returned.")
    if np.any(statistics(idata).get("exchange_callables", False)):
        raise ValueError(
            "A step was given a likelihood as callables, which the model does not hold, so "
            f"{function} would leave it out. Write it as px.Intractable, and sample again."
        )
    return posterior


def was_approximate(idata: Trace) -> bool:
    return not np.all(statistics(idata).get("exchange_exact", True))
