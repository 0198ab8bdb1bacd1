"""Each site's centrality, with its interval."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_exchange.data.graphs import GraphLike, as_graph
from pymc_exchange.data.sites import Sites
from pymc_exchange.data.traces import SAMPLE
from pymc_exchange.networks.record import recorded_graph
from pymc_exchange.plots.common import add_legend
from pymc_exchange.summaries.tables import centrality
from pymc_exchange.types import Array, Trace

#: Okabe and Ito's darker colours, and shapes for readers with no colour.
_COLOURS, _SHAPES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000"), "osD^v"


def plot_centrality(
    idata: Trace,
    graph: "GraphLike | None" = None,
    *,
    measures: Sequence[str] = ("strength",),
    order: str | Sequence[Any] | None = None,
    var_name: str = "J",
    groups: Sequence[Any] | Mapping[Any, Any] | None = None,
    labels: Sequence[str] | Mapping[Any, str] | None = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Draw each site's mean centrality and its central interval, in a panel for each measure.

    Groups of people, or any other further dimension of the couplings, stand side by side in each
    site's row.

    Parameters
    ----------
    idata, graph, var_name, groups
        As for `centrality`.
    measures : sequence of str
        Any of "strength", "expected_influence" and, with ``groups``, "bridge_strength" and
        "bridge_expected_influence".
    order : str or sequence, optional
        A measure, to put its largest mean on top; or all the sites' names, from the top down. By
        default the graph's order.
    labels : sequence or mapping, optional
        The text for each item, in the graph's order or by name.
    prob : float
        The interval's probability.
    ax : matplotlib.axes.Axes or sequence of them, optional
        Where to draw, with one for each measure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, xarray as xr, pymc_exchange as px
    >>> J = np.random.default_rng(1).normal([0.1, 0.0, 0.5], 0.05, (2, 100, 3))
    >>> posterior = xr.Dataset({"J": (("chain", "draw", "edge"), J)})
    >>> idata, graph = xr.DataTree.from_dict({"posterior": posterior}), px.complete(list("abc"))
    >>> [ax] = px.plot_centrality(idata, graph, order="strength")
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['b', 'c', 'a']
    """
    import matplotlib.pyplot as plt

    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, not {prob!r}.")
    graph = recorded_graph(idata) if graph is None else as_graph(graph)
    found = centrality(idata, graph, var_name=var_name, groups=groups)
    measures = [measures] if isinstance(measures, str) else list(measures)
    if not measures or not set(measures) <= set(found):
        raise ValueError(f"measures is {measures}. {_choices(found)}")
    places, texts = _places(order, found), Sites(graph, None, var_name).labels(labels)
    further = [dim for dim in found["strength"].dims if dim not in (*SAMPLE, "site")]
    titles = [
        ", ".join(map(str, t)) for t in itertools.product(*(found[d].values for d in further))
    ]

    if ax is None:
        size = 1.8 + 2.8 * len(measures), 1.2 + graph.n * (0.13 + 0.07 * len(titles))
        ax = plt.subplots(1, len(measures), sharey=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != len(measures):
        raise ValueError(f"ax has {len(axes)} axes. Give one for each of {measures}.")
    rows, step = np.arange(graph.n), 0.7 / len(titles)
    for panel, measure in zip(axes, measures, strict=True):
        draws = found[measure].values[..., places].reshape(-1, len(titles), graph.n)
        low, high = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        looks = zip(titles, itertools.cycle(_COLOURS), itertools.cycle(_SHAPES))
        entries = []
        for k, (title, colour, shape) in enumerate(looks):
            y = rows + step * (k - (len(titles) - 1) / 2)
            panel.hlines(y, low[k], high[k], colour, linewidth=1.3)
            [dots] = panel.plot(draws[:, k].mean(axis=0), y, shape, color=colour, markersize=4)
            entries.append((title, dots))
        for row in rows[::2]:
            panel.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
        panel.axvline(0, color="0.6", linewidth=0.8, zorder=1)
        panel.set_yticks(rows, [str(texts[k]) for k in places], parse_math=False)
        panel.set(ylim=(graph.n - 0.5, -0.5), xlabel=f"mean and {100 * prob:g}% interval")
        panel.set_title(measure.replace("_", " "))
        panel.tick_params(axis="y", length=0)
        panel.spines[["top", "right", "left"]].set_visible(False)
    if further:
        add_legend(axes[-1], entries, loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def _choices(found: xr.Dataset) -> str:
    hint = "" if "bridge_strength" in found else " A bridge's measures need groups=."
    return f"The measures are {list(found)}.{hint}"


def _places(order: str | Sequence[Any] | None, found: xr.Dataset) -> Array:
    """Return the sites' places in the graph, from the top row down."""
    sites = pd.Index(found["site"].values)
    if order is None:
        return np.arange(len(sites))
    if isinstance(order, str):
        if order not in found.data_vars:
            raise ValueError(f"order is {order!r}. Give a list of the sites. Or: {_choices(found)}")
        return np.argsort(-found[order].values.reshape(-1, len(sites)).mean(axis=0), kind="stable")
    if isinstance(order, set | frozenset):
        raise TypeError("order is a set, which has no order. Give a list.")
    order = list(order)
    places = sites.get_indexer(order)
    if sorted(places) != list(range(len(sites))):
        lacking, spare = [s for s in sites if s not in order], [s for s in order if s not in sites]
        raise ValueError(
            "order must name each site once."
            + (f" It lacks {lacking[:8]}." if lacking else "")
            + (f" {spare[:8]} are no sites." if spare else "")
        )
    return places
