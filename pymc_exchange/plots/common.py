"""What the plots share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.labels import Labelled, Role, compare, has_labels, labels_of
from pymc_exchange.data.traces import SAMPLE, by_chain, group, is_trace, variable
from pymc_exchange.types import Array, ArrayLike, Trace

#: A trace, a variable of one, or an array.
Values: TypeAlias = Any

_CURE = "Pass what pm.sample returned."
BLUE, RED = "#2166ac", "#b2182b"
#: The ends of a central 94% interval, as in ArviZ's summaries.
INTERVAL = (0.03, 0.97)


def posterior_draws(source: Values, var_name: str | None, argument: str = "var_name") -> Values:
    """Return a variable of a trace or of a Dataset, and any other values as they are."""
    if isinstance(source, xr.Dataset):
        source = variable({"posterior": source}, "posterior", var_name, _CURE, argument)
    elif is_trace(source):
        source = variable(source, "posterior", var_name, _CURE, argument)
    return by_chain(source) if isinstance(source, xr.DataArray) else source


def has_draws(values: object) -> bool:
    return "draw" in getattr(values, "dims", ())


def split_draws(values: Values) -> tuple[Array, Any]:
    """Return an array with a leading axis of draws, and one of them with its labels."""
    dims = [dim for dim in SAMPLE if dim in values.dims]
    first = values.isel(dict.fromkeys(dims, 0), drop=True)
    return values.transpose(*dims, ...).values.reshape(-1, *first.shape), first


def predictions(
    idata: Trace, var_name: str | None, observed: ArrayLike | None
) -> tuple[Any, Array, xr.DataArray]:
    """Return the data, its posterior predictive draws, and one of those with its labels."""
    cure = "Run pm.sample_posterior_predictive(idata, var_names=[...], extend_inferencedata=True)."
    predicted = by_chain(variable(idata, "posterior_predictive", var_name, cure))
    draws, first = split_draws(predicted)
    first, name = _without_numbering(first), predicted.name
    if observed is not None:
        _compare_with(observed, first, "observed")
        return observed, draws, first
    data = group(idata, "observed_data", "Give observed=.")
    if name not in data:
        raise ValueError(f"The trace has no observed data for {name!r}. Give observed=.")
    is_padded = draws.dtype.kind == "f" and np.isnan(draws).any()
    if data[name].size != first.size and not is_padded:
        raise ValueError(
            f"The trace's data for {name!r} has shape {data[name].shape}, and each prediction "
            f"has {first.shape}. Predict the data that was fitted, or give the new as observed=."
        )
    _compare_with(_without_numbering(data[name]), first, "observed_data")
    return data[name].values, draws, first


def _without_numbering(values: xr.DataArray) -> xr.DataArray:
    """Drop the coordinates 0 to n - 1 that ArviZ gives to an axis that had none."""
    indexes = values.indexes.items()
    return values.drop_vars([k for k, at in indexes if np.array_equal(at, np.arange(len(at)))])


def _compare_with(data: Any, prediction: xr.DataArray, name: str) -> None:
    def labels(value: Any, what: str) -> Labelled:
        roles: list[Role] = [("axis", k) for k in range(-value.ndim, 0)]
        return labels_of(value, roles, what, what)

    if has_labels(data):
        compare(labels(data, name), labels(prediction, "predicted"), needs_same_names=False)


def add_legend(ax: Axes, entries: Sequence[tuple[str, Artist]], **options: Any) -> None:
    """Add a legend with each text as typed, whatever dollar signs or underscores it holds."""
    texts, handles = zip(*entries, strict=True)
    legend = ax.legend(handles, [""] * len(handles), frameon=False, **options)
    for shown, text in zip(legend.get_texts(), texts, strict=True):
        shown.set(text=text, parse_math=False)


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
