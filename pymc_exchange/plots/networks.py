"""A network's couplings."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from pymc import Model

from pymc_exchange.data.graphs import Graph, GraphLike, as_graph
from pymc_exchange.plots.common import (
    BLUE,
    INTERVAL,
    RED,
    Values,
    check_labels,
    posterior_draws,
    read_positions,
)
from pymc_exchange.plots.names import NODE, Names
from pymc_exchange.summaries import inclusion as evidence
from pymc_exchange.summaries.edges import SAMPLE, beside, by_edge, refuse_improbable
from pymc_exchange.types import Array, ArrayLike

_Key = dict[str, dict[str, Any]]
#: Okabe and Ito's colours, which suit colour-blind readers, and shapes for those with no colour.
_COLOURS = "#e69f00", "#009e73", "#f0e442", "#cc79a7", "#56b4e9", "#999999", "#d55e00"
_SHAPES = "osD^vp"
_STYLES: _Key = {
    "present": {"linestyle": "solid", "alpha": 0.9},
    "undecided": {"linestyle": "dashed", "alpha": 0.45},
    "absent": {"linestyle": "none"},
}
#: More dashed lines than this are drawn fainter, so that the solid ones still show.
_CLUTTER = 60


def plot_network(
    J: Values,
    graph: GraphLike,
    *,
    var_name: str = "J",
    inclusion: Values = None,
    prior: ArrayLike | None = None,
    model: Model | None = None,
    labels: Sequence[str] | None = None,
    groups: Sequence[Any] | Mapping[Any, Any] | None = None,
    positions: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Draw a network's couplings: red if positive, blue if negative, and wider if stronger.

    Parameters
    ----------
    J : array_like, InferenceData or DataTree
        One value for each of ``graph.edges``, or their draws, or a trace. Draws are averaged, and
        an edge is dashed if its central 94% interval holds 0. A further dimension, such as group,
        gives panels side by side, with one layout and one scale of widths.
    graph : Graph, networkx.Graph or adjacency matrix
        The items and edges.
    var_name : str
        The couplings' name in the trace's posterior.
    inclusion : str or array_like, optional
        The name of the indicators in the trace, or their draws, or a probability for each edge. An
        edge is then solid if present, dashed if undecided, and left out if absent.
    prior, model : optional
        As for `edge_table`, whose verdicts are then drawn. Without either, and outside a model,
        the limits are on the posterior odds in place of the Bayes factor, as the legend then says.
    labels : sequence of str, optional
        The items' names. By default the graph's.
    groups : sequence or mapping, optional
        Each item's group, such as its scale, in the graph's order or by name.
    positions : array_like of shape (n, 2), optional
        Where to draw each item. By default strong edges are short, the same way every time.
    ax : matplotlib.axes.Axes or sequence of them, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them if there is a further dimension

    Examples
    --------
    >>> import pymc_exchange as px
    >>> ax = px.plot_network([0.5, -0.2, 0.1], px.complete(["sleep", "mood", "worry"]))
    """
    import matplotlib.pyplot as plt

    graph = as_graph(graph)
    if isinstance(inclusion, str):
        if not hasattr(J, "groups"):
            raise ValueError("inclusion is a name, so J must be a trace. Or give probabilities.")
        inclusion = posterior_draws(J, inclusion)
    values = posterior_draws(J, var_name)
    name = str(getattr(values, "name", None) or var_name) if var_name == "J" else var_name
    draws = by_edge(values, name, graph)
    labels = list(graph.sites if labels is None else labels)
    if len(labels) != graph.n:
        raise ValueError(f"labels has shape ({len(labels)},), but the graph has {graph.n} items.")
    titles = [
        ", ".join(map(str, t))
        for t in itertools.product(*(draws[d].values for d in draws.dims[3:]))
    ]
    verdicts, verdict_key = _verdicts(draws, inclusion, prior, model, graph)
    verdicts = verdicts.reshape(-1, len(titles)).T
    means = np.where(
        verdicts == "absent", 0.0, draws.values.mean(axis=(0, 1)).reshape(-1, len(titles)).T
    )
    strongest, nodes = np.abs(means).max(initial=0.0), _nodes(groups, graph)
    xy = (
        _layout(graph, np.abs(means).mean(axis=0))
        if positions is None
        else read_positions(positions, graph)
    )

    if ax is None:
        side = min(2.8 + 0.7 * graph.n**0.5, 12)
        size = side * len(titles) + 1.8, side
        ax = plt.subplots(1, len(titles), figsize=size, layout="constrained")[1]
    if len(axes := np.ravel(ax)) != len(titles):
        raise ValueError(f"ax has {len(axes)} axes. Give one for each of {titles}.")
    for panel, title, mean, verdict in zip(axes, titles, means, verdicts, strict=True):
        panel.add_collection(_lines(xy[graph.edges], mean / (strongest or 1.0), verdict))
        for members, style in nodes.values():
            panel.plot(*xy[members].T, **style)
        panel.set(aspect="equal", adjustable="datalim", **{"title": title} if title else {})
        panel.margins(0.12)
        panel.set_axis_off()
        # The wider a line, the more often it is listed, and the more a name keeps off it.
        times = np.ceil(5 * np.abs(mean) / (strongest or 1.0)).astype(int) * (verdict == "present")
        Names(panel, xy, labels, xy[graph.edges].repeat(times, axis=0))

    key: _Key = {f"{name} > 0": {"color": RED}, f"{name} < 0": {"color": BLUE}}
    for share in (1, 1 / 3) if strongest else ():
        key[f"|{name}| = {share * strongest:.2g}"] = {"linewidth": _width(share)}
    key |= verdict_key | {
        str(group): style for group, (_, style) in nodes.items() if group is not None
    }
    plain: dict[str, Any] = {"color": "0.2", "linewidth": 2.0, "solid_capstyle": "butt"}
    handles = [Line2D([], [], label=label, **plain | style) for label, style in key.items()]
    axes[-1].legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return axes if draws.ndim > 3 else axes[0]


def _verdicts(
    J: xr.DataArray, inclusion: Values, prior: ArrayLike | None, model: Model | None, graph: Graph
) -> tuple[Array, _Key]:
    """Return what to make of each edge, and the legend's words for it."""
    if inclusion is None:
        is_clear = np.quantile(J.values, INTERVAL, axis=(0, 1)).prod(axis=0) > 0
        key = {"94% interval holds 0": _STYLES["undecided"]} if J.shape[:2] != (1, 1) else {}
        return np.where(is_clear, "present", "undecided"), key
    on = beside(by_edge(inclusion, "inclusion", graph), J, "inclusion")
    refuse_improbable(on, "inclusion", "Give probabilities, or draws of 0 and 1.")
    context, words = Model.get_context(False), ["present", "undecided", "absent (no line)"]
    is_readable = context is not None and getattr(inclusion, "name", None) in context.named_vars
    if prior is None and model is None and not is_readable:
        prior, words = 0.5, ["P(edge) > 0.91", "in between", "P(edge) < 0.09 (no line)"]
    chance = evidence.read_prior(prior, model, inclusion, J, graph)
    size = evidence.effective_draws(on.values) if on.shape[:2] != (1, 1) else np.array(1e9)
    factors = evidence.bayes_factors(on.mean(SAMPLE).values, size, chance)
    return evidence.verdicts(factors), dict(zip(words, _STYLES.values(), strict=True))


def _width(share: Any) -> Any:
    return 0.5 + 6 * np.abs(share)


def _lines(ends: Array, shares: Array, verdicts: Array) -> LineCollection:
    shown = np.flatnonzero(shares)
    is_solid = verdicts[shown] == "present"
    colours = to_rgba_array([BLUE, RED])[(shares[shown] > 0).astype(int)]
    faint = _STYLES["undecided"]["alpha"] / max(1, (~is_solid).sum() / _CLUTTER) ** 0.5
    colours[:, 3] = np.where(is_solid, _STYLES["present"]["alpha"], faint)
    styles = ["solid" if solid else "dashed" for solid in is_solid] or ["solid"]
    widths = _width(shares[shown]) if len(shown) else 1.0
    return LineCollection(
        list(ends[shown]), colors=colours, linewidths=widths, linestyles=styles, zorder=0
    )


def _nodes(groups: Any, graph: Graph) -> dict[Any, tuple[Array, dict[str, Any]]]:
    """Return each group's items, and their style."""
    style = {"linestyle": "none", "markersize": NODE - 1, "markeredgecolor": "0.2"}
    if groups is None:
        return {None: (np.arange(graph.n), style | {"marker": "o", "color": "white"})}
    check_labels(groups, "groups", graph)
    own = pd.Series(
        [groups.get(site) for site in graph.sites] if isinstance(groups, Mapping) else list(groups)
    )
    if len(own) != graph.n or own.isna().any():
        raise ValueError(f"groups must give a group for each of the items {graph.sites!r:.200}.")
    looks = zip(own.unique(), itertools.cycle(_SHAPES), itertools.cycle(_COLOURS))
    return {
        group: (np.flatnonzero(own == group), style | {"marker": shape, "color": colour})
        for group, shape, colour in looks
    }


def _layout(graph: Graph, weights: Array) -> Array:
    """Fruchterman and Reingold's, as in qgraph, with crowded items then eased apart."""
    import networkx

    matrix = np.zeros((graph.n, graph.n))
    matrix[tuple(graph.edges.T)] = (weights / (weights.max(initial=0.0) or 1.0)) ** 1.5
    # A little pull between all pairs keeps a lone item from flying off.
    springs = networkx.from_numpy_array((matrix + matrix.T + 0.2 / graph.n) * (1 - np.eye(graph.n)))
    xy = np.array(list(networkx.spring_layout(springs, iterations=300, seed=0).values()))
    for _ in range(100):
        gaps = xy[:, None] - xy
        lengths = np.linalg.norm(gaps, axis=2, keepdims=True) + 1e-9
        xy = xy + 0.3 * (gaps / lengths * np.maximum(1.4 / graph.n**0.5 - lengths, 0)).sum(axis=1)
    return xy
