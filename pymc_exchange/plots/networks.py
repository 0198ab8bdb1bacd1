"""A network's couplings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pymc_exchange.data.graphs import Graph, GraphLike, as_graph
from pymc_exchange.data.inputs import read_numbers, refuse_where
from pymc_exchange.plots.common import (
    BLUE,
    INTERVAL,
    RED,
    Values,
    axes_or_new,
    check_labels,
    draw_edges,
    has_draws,
    posterior_draws,
    read_positions,
    split_draws,
)
from pymc_exchange.types import Array, ArrayLike

_CLEAR, _FAINT = 0.9, 0.25


def plot_network(
    J: Values,
    graph: GraphLike,
    *,
    var_name: str = "J",
    inclusion: Values = None,
    labels: Sequence[str] | None = None,
    positions: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network's couplings: red if positive, blue if negative, and wider if stronger.

    Parameters
    ----------
    J : array_like, InferenceData or DataTree
        One value for each of ``graph.edges``, or their draws, or a trace. Draws are averaged, and
        an edge is dashed and faint if its central 94% interval holds 0.
    graph : Graph, networkx.Graph or adjacency matrix
        The items and edges.
    var_name : str
        The couplings' name in the trace's posterior.
    inclusion : str or array_like, optional
        Fade each edge by its probability of being there, instead. Give the name of the indicators
        in the trace, or their draws, or a probability for each edge.
    labels : sequence of str, optional
        The items' names. By default the graph's.
    positions : array_like of shape (n, 2), optional
        Where to draw each item. By default on a circle.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    graph = as_graph(graph)
    if isinstance(inclusion, str):
        if not hasattr(J, "groups"):
            raise ValueError("inclusion is a name, so J must be a trace. Or give probabilities.")
        inclusion = posterior_draws(J, inclusion)
    draws = _by_edge(posterior_draws(J, var_name), "J", graph)
    labels = list(graph.sites if labels is None else labels)
    if len(labels) != graph.n:
        raise ValueError(f"labels has shape ({len(labels)},), but the graph has {graph.n} items.")
    mean = draws.mean(axis=0)
    strongest = np.abs(mean).max(initial=1e-300)

    def width(J: Any) -> Any:
        return 0.3 + 6 * np.abs(J) / strongest

    key: dict[str, dict[str, Any]] = {"J > 0": {"color": RED}, "J < 0": {"color": BLUE}}
    key |= {f"|J| = {J:.2g}": {"linewidth": width(J)} for J in strongest * np.array([1, 1 / 3])}
    if inclusion is None:
        is_solid = np.quantile(draws, INTERVAL, axis=0).prod(axis=0) > 0
        alpha = np.where(is_solid, _CLEAR, _FAINT)
        if len(draws) > 1:
            key["94% interval holds 0"] = {"linestyle": "dashed", "alpha": 2 * _FAINT}
    else:
        shares = _by_edge(inclusion, "inclusion", graph)
        is_bad = ~((shares >= 0) & (shares <= 1))
        refuse_where(is_bad, shares, "inclusion", "Give probabilities, or draws of 0 and 1.")
        alpha, is_solid = shares.mean(axis=0), np.ones(len(mean), bool)
        key |= {f"P(edge) = {p:g}": {"alpha": p} for p in (1, 0.5, 0.2)}

    angles = 2 * np.pi * np.arange(graph.n) / graph.n
    circle = np.column_stack([np.sin(angles), np.cos(angles)])
    xy, ax = circle if positions is None else read_positions(positions, graph), axes_or_new(ax)
    draw_edges(
        ax,
        xy,
        graph,
        colors=np.where(mean > 0, RED, BLUE),
        linewidths=width(mean),
        linestyles=["solid" if solid else "dashed" for solid in is_solid],
        alpha=alpha if len(alpha) else None,
    )
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.3"}
    for point, label in zip(xy, labels, strict=True):
        ax.annotate(str(label), point, ha="center", va="center", bbox=box)
    ax.margins(0.15)
    _add_legend(ax, key)
    return ax


def _by_edge(values: Values, name: str, graph: Graph) -> Array:
    """Return (draws, edges)."""
    cure = "Give one number for each edge."
    draws, first = split_draws(values) if has_draws(values) else (None, values)
    draws = read_numbers(first, name, cure)[None] if draws is None else draws
    if draws.shape[1:] != (len(graph.edges),):
        raise ValueError(
            f"{name} has shape {draws.shape[1:]}, for a graph of {len(graph.edges)} edges. {cure}"
        )
    check_labels(first, ("edge", 0), name, graph)
    return draws


def _add_legend(ax: Axes, key: dict[str, dict[str, Any]]) -> None:
    plain: dict[str, Any] = {"color": "0.2", "linewidth": 2.5}
    lines = [Line2D([], [], label=label, **plain | style) for label, style in key.items()]
    ax.legend(handles=lines, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
