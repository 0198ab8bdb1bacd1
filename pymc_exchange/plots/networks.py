"""A network's couplings."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import is_color_like, to_rgba_array
from matplotlib.lines import Line2D
from pymc import Model

from pymc_exchange.data.graphs import Graph, GraphLike, as_graph
from pymc_exchange.data.sites import Sites
from pymc_exchange.data.traces import SAMPLE, is_trace
from pymc_exchange.networks.record import recorded_graph, recorded_indicators, recorded_prior
from pymc_exchange.plots.common import BLUE, INTERVAL, RED, Values, add_legend, posterior_draws
from pymc_exchange.plots.names import NODE, Names
from pymc_exchange.plots.rings import RING, RING_KEY, draw_rings, read_shares
from pymc_exchange.summaries import inclusion as evidence
from pymc_exchange.summaries.edges import beside, by_edge, refuse_improbable, site_names
from pymc_exchange.summaries.predictability import predictability as predict
from pymc_exchange.summaries.prior import read_prior
from pymc_exchange.types import Array, ArrayLike, Trace

_Key = dict[str, dict[str, Any]]
#: Okabe and Ito's colours, which suit colour-blind readers, and shapes for those with no colour.
_COLOURS = "#e69f00", "#009e73", "#f0e442", "#cc79a7", "#56b4e9", "#999999", "#d55e00"
_SHAPES = "osD^vp"
_STYLES: _Key = {
    "present": {"linestyle": "solid", "alpha": 0.9},
    "undecided": {"linestyle": "dashed", "alpha": 0.45},
    "absent": {"linestyle": "none"},
}
_FIXED = {"linestyle": "dotted", "alpha": _STYLES["present"]["alpha"]}
#: More dashed lines than this are drawn fainter, so that the solid ones still show.
_CLUTTER = 60


def plot_network(
    J: Values,
    graph: "GraphLike | None" = None,
    *,
    var_name: str = "J",
    inclusion: Values = None,
    prior: ArrayLike | None = None,
    model: Model | None = None,
    labels: Sequence[str] | Mapping[Any, str] | None = None,
    groups: Sequence[Any] | Mapping[Any, Any] | None = None,
    positions: ArrayLike | None = None,
    colors: Sequence[Any] = (RED, BLUE),
    undecided: bool = True,
    predictability: Values = None,
    ax: Any = None,
) -> Any:
    """Draw a network's couplings: red if positive, blue if negative, and wider if stronger.

    Parameters
    ----------
    J : array_like, InferenceData or DataTree
        One value for each of ``graph.edges``, or their draws, or a trace. Draws are averaged, and
        an edge is dashed if its central 94% interval holds 0. A further dimension, such as group,
        gives panels side by side, with one layout and one scale of widths.
    graph : Graph, networkx.Graph or adjacency matrix, optional
        The items and edges. A trace of `network_model` needs none, and holds its indicators' name
        and prior too.
    var_name : str
        The couplings' name in the trace's posterior.
    inclusion : str or array_like, optional
        The name of the indicators in the trace, or their draws, or a probability for each edge. An
        edge is then solid if present, dashed if undecided, left out if absent, and dotted if its
        prior probability is 1.
    prior, model : optional
        As for `edge_table`, whose verdicts are then drawn. Without either, and outside a model,
        the limits are on the posterior odds in place of the Bayes factor, as the legend then says.
    labels : sequence or mapping, optional
        The text for each item, in the graph's order or by name. By default the graph's names.
    groups : sequence or mapping, optional
        Each item's group, such as its scale, in the graph's order or by name.
    positions : array_like of shape (n, 2) or mapping, optional
        Where to draw each item. By default strong edges are short, the same way every time.
    colors : pair of Matplotlib colours
        For positive couplings, and for negative ones.
    undecided : bool
        Whether to draw the dashed edges. The layout is the same without them.
    predictability : bool or array_like, optional
        Ring each node, as far round as its share from 0 to 1. Give True to compute it from the
        trace, or what `predictability` returned, or a number for each item.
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

    graph = recorded_graph(J) if graph is None else as_graph(graph)
    trace = J if is_trace(J) else None
    if isinstance(colors, str) or len(colors) != 2 or not all(map(is_color_like, colors)):
        raise ValueError(
            f"colors must be two colours, for positive and negative edges, not {colors!r:.80}."
        )
    if inclusion is None:
        inclusion = recorded_indicators(J, var_name)
    if isinstance(inclusion, str):
        if trace is None and not isinstance(J, xr.Dataset):
            raise ValueError("inclusion is a name, so J must be a trace. Or give probabilities.")
        inclusion = posterior_draws(J, inclusion, "inclusion")
    values = posterior_draws(J, var_name)
    name = str(getattr(values, "name", None) or var_name) if var_name == "J" else var_name
    draws = by_edge(values, name, graph)
    sites = Sites(graph, site_names(draws, graph), name)
    labels = sites.labels(labels)
    titles = [
        ", ".join(map(str, t))
        for t in itertools.product(*(draws[d].values for d in draws.dims[3:]))
    ]
    verdicts, verdict_key = _verdicts(draws, inclusion, prior, model, graph, trace)
    verdicts = verdicts.reshape(-1, len(titles)).T
    means = np.where(
        verdicts == "absent", 0.0, draws.values.mean(axis=(0, 1)).reshape(-1, len(titles)).T
    )
    strongest = np.abs(means).max(initial=0.0)
    nodes = _nodes(None if groups is None else sites.groups(groups), graph)
    if predictability is True:
        if trace is None:
            raise ValueError("predictability=True needs a trace. Or give a number for each item.")
        predictability = predict(trace, model)
    has_rings = predictability is not None and predictability is not False
    rings = read_shares(predictability, sites, draws) if has_rings else [None] * len(titles)
    if positions is None:
        xy = _layout(graph, np.abs(means).mean(axis=0))
    else:
        xy = sites.positions(positions)

    if not undecided:
        means[verdicts == "undecided"] = 0.0
        verdict_key = [
            (f"{text} (no line)", _STYLES["absent"])
            if style is _STYLES["undecided"]
            else (text, style)
            for text, style in verdict_key
        ]

    if ax is None:
        side = min(2.8 + 0.7 * graph.n**0.5, 12)
        size = side * len(titles) + 1.8, side
        ax = plt.subplots(1, len(titles), figsize=size, layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != len(titles):
        raise ValueError(f"ax has {len(axes)} axes. Give one for each of {titles}.")
    for panel, title, mean, verdict, ring in zip(axes, titles, means, verdicts, rings, strict=True):
        panel.add_collection(_lines(xy[graph.edges], mean / (strongest or 1.0), verdict, colors))
        if ring is not None:
            draw_rings(panel, xy, ring)
        for members, style in nodes.values():
            panel.plot(*xy[members].T, **style)
        panel.set(aspect="equal", adjustable="datalim")
        if title:
            panel.set_title(title, parse_math=False)
        panel.margins(0.12)
        panel.set_axis_off()
        # The wider a line, the more often it is listed, and the more a name keeps off it.
        times = np.ceil(5 * np.abs(mean) / (strongest or 1.0)).astype(int)
        times[verdict != "present"] = 0
        Names(panel, xy, labels, xy[graph.edges].repeat(times, axis=0), RING if has_rings else NODE)

    key: _Key = {f"{name} > 0": {"color": colors[0]}, f"{name} < 0": {"color": colors[1]}}
    for share in (1, 1 / 3) if strongest else ():
        key[f"|{name}| = {share * strongest:.2g}"] = {"linewidth": _width(share)}
    entries = [*key.items(), *verdict_key]
    entries += [(str(group), style) for group, (_, style) in nodes.items() if group is not None]
    entries += [("predictability", RING_KEY)] if has_rings else []
    plain: dict[str, Any] = {"color": "0.2", "linewidth": 2.0, "solid_capstyle": "butt"}
    lines = [(text, Line2D([], [], **plain | style)) for text, style in entries]
    add_legend(axes[-1], lines, loc="center left", bbox_to_anchor=(1, 0.5))
    return axes if draws.ndim > 3 else axes[0]


def _verdicts(
    J: xr.DataArray,
    inclusion: Values,
    prior: ArrayLike | None,
    model: Model | None,
    graph: Graph,
    trace: "Trace | None",
) -> tuple[Array, list[tuple[str, dict[str, Any]]]]:
    """Return what to make of each edge, and the legend's words for it."""
    if inclusion is None:
        is_clear = np.quantile(J.values, INTERVAL, axis=(0, 1)).prod(axis=0) > 0
        key = [("94% interval holds 0", _STYLES["undecided"])] if J.shape[:2] != (1, 1) else []
        return np.where(is_clear, "present", "undecided"), key
    on = beside(by_edge(inclusion, "inclusion", graph), J, "inclusion")
    refuse_improbable(on, "inclusion", "Give probabilities, or draws of 0 and 1.")
    context, words = Model.get_context(False), ["present", "undecided", "absent (no line)"]
    name = getattr(inclusion, "name", None)
    is_readable = context is not None and name in context.named_vars
    is_readable |= recorded_prior(trace, name) is not None
    if prior is None and model is None and not is_readable:
        prior, words = 0.5, ["P(edge) > 0.91", "in between", "P(edge) < 0.09 (no line)"]
    share = on.mean(SAMPLE).values
    chance = read_prior(prior, model, inclusion, J, graph, trace, share)
    size = evidence.effective_draws(on.values) if on.shape[:2] != (1, 1) else np.array(1e9)
    verdicts = evidence.verdicts(evidence.bayes_factors(share, size, chance))
    verdicts[chance == 0] = "absent"
    key = list(zip(words, _STYLES.values(), strict=True))
    return verdicts, key + ([("fixed by the prior", _FIXED)] if (chance == 1).any() else [])


def _width(share: Any) -> Any:
    return 0.5 + 6 * np.abs(share)


def _lines(ends: Array, shares: Array, verdicts: Array, colors: Sequence[Any]) -> LineCollection:
    shown = np.flatnonzero(shares)
    is_faint = verdicts[shown] == "undecided"
    colours = to_rgba_array(list(colors))[(shares[shown] < 0).astype(int)]
    faint = _STYLES["undecided"]["alpha"] / max(1, is_faint.sum() / _CLUTTER) ** 0.5
    colours[:, 3] = np.where(is_faint, faint, _STYLES["present"]["alpha"])
    styles = [_STYLES.get(verdict, _FIXED)["linestyle"] for verdict in verdicts[shown]] or ["solid"]
    widths = _width(shares[shown]) if len(shown) else 1.0
    return LineCollection(
        list(ends[shown]), colors=colours, linewidths=widths, linestyles=styles, zorder=0
    )


def _nodes(groups: pd.Series | None, graph: Graph) -> dict[Any, tuple[Array, dict[str, Any]]]:
    """Return each group's items, and their style."""
    style = {"linestyle": "none", "markersize": NODE - 1, "markeredgecolor": "0.2"}
    if groups is None:
        return {None: (np.arange(graph.n), style | {"marker": "o", "color": "white"})}
    looks = zip(groups.unique(), itertools.cycle(_SHAPES), itertools.cycle(_COLOURS))
    return {
        group: (np.flatnonzero(groups == group), style | {"marker": shape, "color": colour})
        for group, shape, colour in looks
    }


def _layout(graph: Graph, weights: Array) -> Array:
    """Place items as Fruchterman and Reingold do, and qgraph, then ease crowded ones apart."""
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
