"""What the plots share."""

from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import read_numbers
from pymc_exchange.data.labels import Role, compare, has_labels, labels_of
from pymc_exchange.data.traces import group, variable
from pymc_exchange.types import Array, ArrayLike, Trace

#: A trace, a variable of one, or an array.
Values: TypeAlias = Any

_SAMPLE = "Pass what pm.sample returned."
BLUE, RED = "#2166ac", "#b2182b"
#: The ends of a central 94% interval, as in ArviZ's summaries.
INTERVAL = (0.03, 0.97)


def posterior_draws(source: Values, var_name: str | None) -> xr.DataArray:
    is_trace = hasattr(source, "groups")
    return variable(source, "posterior", var_name, _SAMPLE) if is_trace else source


def has_draws(values: object) -> bool:
    return "draw" in getattr(values, "dims", ())


def split_draws(values: Values) -> tuple[Array, Any]:
    """Return an array with a leading axis of draws, and one of them with its labels."""
    dims = [dim for dim in ("chain", "draw") if dim in values.dims]
    first = values.isel(dict.fromkeys(dims, 0), drop=True)
    return values.transpose(*dims, ...).values.reshape(-1, *first.shape), first


def predictions(
    idata: Trace, var_name: str | None, observed: ArrayLike | None
) -> tuple[Any, list[Array]]:
    """Return the data, and its posterior predictive draws."""
    cure = "Run pm.sample_posterior_predictive(idata, var_names=[...], extend_inferencedata=True)."
    predicted = variable(idata, "posterior_predictive", var_name, cure)
    if observed is None:
        data = group(idata, "observed_data", "Give observed=.")
        if predicted.name not in data:
            raise ValueError(
                f"The trace has no observed data for {predicted.name!r}. Give observed=."
            )
        observed = data[predicted.name].values
    return observed, [x for chain in predicted.values for x in chain]


def axes_or_new(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="compressed")[1] if ax is None else ax


def draw_envelope(ax: Axes, x: Array, curves: ArrayLike) -> None:
    """Draw the first curve, which is the data's, over the band that holds most of the others."""
    seen, *predicted = np.asarray(curves)
    band = np.quantile(predicted, INTERVAL, axis=0)
    ax.fill_between(x, *band, color="0.8", linewidth=0, label="94% of predictions, pointwise")
    ax.plot(x, seen, color=RED, label="data")
    ax.margins(x=0)


def draw_edges(ax: Axes, xy: Array, graph: Graph, **style: Any) -> None:
    ax.add_collection(LineCollection(list(xy[graph.edges]), zorder=0, **style))
    ax.update_datalim(xy)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()


def check_labels(value: Values, name: str, graph: Graph) -> None:
    """Compare the labels along the first axis with the graph's sites."""
    if has_labels(value):
        roles: list[Role | None] = [("site", 0), *[None] * (value.ndim - 1)]
        compare(labels_of(value, roles, name, name), graph.site_labels())


def read_positions(positions: Any, graph: Graph) -> Array:
    if isinstance(positions, dict):  # as NetworkX's layouts are
        names = range(graph.n) if graph.names is None else graph.names
        keys = names if set(positions) == set(names) else positions
        positions = [positions[key] for key in keys]
    check_labels(positions, "positions", graph)
    if hasattr(positions, "geom_type"):
        inner = positions.geometry.representative_point()
        positions = np.column_stack([inner.x, inner.y])
    xy = read_numbers(positions, "positions", "Give an x and a y for each site.")
    if xy.shape != (graph.n, 2):
        raise ValueError(f"positions has shape {xy.shape}. Give an array of shape ({graph.n}, 2).")
    return xy
