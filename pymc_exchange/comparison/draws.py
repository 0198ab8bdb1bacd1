"""Turning a trace's draws back into points of a model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from pymc import Model
from pytensor.tensor import TensorVariable

from pymc_exchange.posterior.terms import inputs_of
from pymc_exchange.types import Array, Point


def spread_evenly(total: int, most: int | None) -> Array:
    return np.linspace(0, total - 1, min(total, most or total)).round().astype(int)


def points_of(model: Model, posterior: xr.Dataset, most: int | None = None) -> Iterator[Point]:
    """Yield the value variables at each draw, chain by chain, or at `most` spread evenly."""
    if absent := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(
            f"The trace has no draws of {absent}. Give the model that was sampled as model=, and "
            "keep all its free variables in the trace."
        )
    columns, total = [], posterior.sizes["chain"] * posterior.sizes["draw"]
    for rv in _parents_first(model):
        draws = posterior[rv.name].transpose("chain", "draw", ...).values
        if not rv.type.is_valid_value(np.asarray(draws[0, 0], rv.dtype)):
            raise ValueError(
                f"The trace's {rv.name!r} has shape {draws.shape[2:]}, and the model's has "
                f"{rv.type.shape}. Give the model that was sampled as model=."
            )
        columns.append((rv, draws.reshape(total, *draws.shape[2:]), *_forward(model, rv)))
    for index in spread_evenly(total, most):
        point: Point = {}
        for rv, draws, forward, parents in columns:
            value = np.array(draws[index], rv.dtype)
            if forward is not None:
                value = np.array(forward(value, *(point[parent.name] for parent in parents)))
            point[model.rvs_to_values[rv].name] = value
        yield point


def _parents_first(model: Model) -> list[TensorVariable]:
    ancestry = pytensor.graph.ancestors
    return sorted(model.free_RVs, key=lambda rv: sum(1 for _ in ancestry([rv])))


def _forward(model: Model, rv: TensorVariable) -> tuple[Any, list[TensorVariable]]:
    """Return a variable's transform, and the value variables on which its bounds depend."""
    if (transform := model.rvs_to_transforms[rv]) is None:
        return None, []
    natural = rv.type()
    [value] = model.replace_rvs_by_values([transform.forward(natural, *rv.owner.inputs)])
    parents = inputs_of(model, [value])
    value = value.astype(model.rvs_to_values[rv].dtype)
    return pytensor.function([natural, *parents], value, mode="FAST_COMPILE"), parents
