"""What `network_model` keeps in a trace's ``constant_data``, so that the trace stands alone."""

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc import Model

from pymc_exchange.data.graphs import Graph, complete
from pymc_exchange.data.traces import group, is_trace
from pymc_exchange.networks.table import Table
from pymc_exchange.types import Array, Trace


def term_names(group: int | None) -> tuple[str, str]:
    """Name the observed variables, ordinal and continuous, of the group at this place."""
    name = "y" if group is None else f"y_{group}"
    return name, f"{name}_continuous"


def keep_record(model: Model, table: Table, prior_inclusion: Array | None) -> None:
    """Add the table as it is modelled, and the edges' prior probabilities if they are selected.

    These are constants and no ``pm.Data``, since a new value would leave the model as it is.
    """
    counts = np.zeros(table.graph.n, np.int64)
    record = {
        "item_scores": (table.scores, ("row", "item")),
        "item_categories": (counts, ("item",)),
    }
    if table.categories:
        counts[~table.is_continuous] = table.categories.counts
        # The number that stands for each answer but the lowest, in draws of the missing ones.
        above = table.categories.numbers[:, 1:]
        numbers = np.zeros((table.graph.n, above.shape[1]), np.int64)
        numbers[~table.is_continuous] = above
        record["answer_numbers"] = numbers, ("item", "answer")
    if len(table.covariates.columns):
        record["covariate_values"] = table.covariates.to_numpy(), ("row", "covariate")
    if table.groups:
        record["group_number"] = np.arange(len(table.groups)), ("group",)
        record["row_group"] = table.membership, ("row",)
    if prior_inclusion is not None:
        record["prior_inclusion"] = prior_inclusion, ("edge",)
    model.add_coord("row", range(len(table.scores)))
    for name, (values, dims) in record.items():
        model.register_data_var(pt.constant(values, name, dtype=values.dtype.name), dims)


def record_of(idata: Trace) -> xr.Dataset | None:
    """Return the record, if this is a trace of `network_model`."""
    if not is_trace(idata) or "constant_data" not in idata:
        return None
    record = group(idata, "constant_data", "")
    return record if "item_categories" in record else None


def recorded_graph(idata: Trace) -> Graph:
    if (record := record_of(idata)) is None:
        raise ValueError(
            "Give the graph that was fitted, such as px.complete(table.columns). Only the whole "
            "trace of a network_model, with its constant_data, says what its graph was."
        )
    return complete(record["item"].values.tolist())


def recorded_indicators(idata: Trace, var_name: str) -> str | None:
    """Name the indicators that select this variable, if `network_model` made any."""
    if (record := record_of(idata)) is None or "prior_inclusion" not in record:
        return None
    return "on" if var_name == ("difference" if "row_group" in record else "J") else None


def recorded_prior(idata: Trace, indicators: object) -> xr.DataArray | None:
    record = record_of(idata)
    return record.get("prior_inclusion") if record is not None and indicators == "on" else None
