"""What the plots share."""

from typing import Any

import numpy as np

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.inputs import read_numbers
from pymc_exchange.data.labels import Role, compare, has_labels, labels_of
from pymc_exchange.data.traces import group, variable

_SAMPLE = "Pass what pm.sample returned."
BLUE, RED = "#2166ac", "#b2182b"
#: The ends of a central 94% interval, as in ArviZ's summaries.
INTERVAL = (0.03, 0.97)


def posterior_draws(source: Any, var_name: str | None) -> Any:
    is_trace = hasattr(source, "groups")
    return variable(source, "posterior", var_name, _SAMPLE) if is_trace else source


def has_draws(values: Any) -> bool:
    return "draw" in getattr(values, "dims", ())


def split_draws(values: Any) -> tuple[np.ndarray, Any]:
    """Return an array with a leading axis of draws, and one of them with its labels."""
    dims = [dim for dim in ("chain", "draw") if dim in values.dims]
    first = values.isel(dict.fromkeys(dims, 0), drop=True)
    return values.transpose(*dims, ...).values.reshape(-1, *first.shape), first


def predictions(idata: Any, var_name: str | None, observed: Any) -> tuple[Any, list[np.ndarray]]:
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


def axes_or_new(ax: Any) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="compressed")[1] if ax is None else ax


def draw_edges(ax: Any, xy: np.ndarray, graph: Graph, **style: Any) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(list(xy[graph.edges]), zorder=0, **style))
    ax.update_datalim(xy)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()


def check_labels(value: Any, role: Role, name: str, graph: Graph) -> None:
    """Compare the labels along the first axis with the graph's."""
    if has_labels(value):
        given = labels_of(value, [role] + [None] * (value.ndim - 1), name, name)
        if (labels := given.axes[role].labels) is not None and len(labels):
            compare(given, graph.edge_labels(labels) if role[0] == "edge" else graph.site_labels())


def read_positions(positions: Any, graph: Graph) -> np.ndarray:
    if isinstance(positions, dict):  # as NetworkX's layouts are
        names = range(graph.n) if graph.names is None else graph.names
        keys = names if set(positions) == set(names) else positions
        positions = [positions[key] for key in keys]
    check_labels(positions, ("site", 0), "positions", graph)
    if hasattr(positions, "geom_type"):
        inner = positions.geometry.representative_point()
        positions = np.column_stack([inner.x, inner.y])
    xy = read_numbers(positions, "positions", "Give an x and a y for each site.")
    if xy.shape != (graph.n, 2):
        raise ValueError(f"positions has shape {xy.shape}. Give an array of shape ({graph.n}, 2).")
    return xy
