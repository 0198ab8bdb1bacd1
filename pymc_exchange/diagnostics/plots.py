"""The pictures that ArviZ does not draw. Matplotlib is imported only when one is asked for."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from pymc_exchange.diagnostics.traces import group, variable
from pymc_exchange.families.base import Family
from pymc_exchange.graphs import Graph, as_graph
from pymc_exchange.inputs import read_numbers
from pymc_exchange.labels import Role, compare, has_labels, labels_of

_SAMPLE = "Pass what pm.sample returned."
_NEGATIVE, _POSITIVE = "#2166ac", "#b2182b"


def plot_field(
    field: Any,
    graph: Any = None,
    *,
    var_name: str | None = None,
    positions: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a field, or its posterior mean, on its lattice or graph.

    Parameters
    ----------
    field : array_like, InferenceData or DataTree
        One value for each site; or draws with ``chain`` and ``draw`` dimensions, which are
        averaged; or a trace, with `var_name`.
    graph : Graph, networkx.Graph or adjacency matrix, optional
        Not needed for a two-dimensional array.
    var_name : str, optional
        The field's name in the trace's posterior.
    positions : array_like of shape (n, 2), optional
        Where to draw each site. By default a lattice is an image, and any other graph is laid out
        by the distances along its edges.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    **style
        For ``imshow`` or ``scatter``, such as ``cmap`` and ``vmin``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    field, title = _posterior_draws(field, var_name), None
    if "draw" in getattr(field, "dims", ()):
        field, title = field.mean(_sample_dims(field)), f"posterior mean of {field.name}"
    values = read_numbers(field, "field", "Give one number for each site.")
    graph = None if graph is None else as_graph(graph)
    shape = values.shape if graph is None else graph.shape
    if values.shape not in (shape, (np.prod(shape),)) or (graph is None and len(shape) != 2):
        raise ValueError(
            f"field has shape {values.shape}. Give a two-dimensional array, or one value for each "
            f"site of a graph{'' if graph is None else f' of shape {shape}'}."
        )
    if graph is not None:
        _check_labels(field, ("site", 0), "field", graph)
    ax = _axes(ax)
    if positions is None and len(shape) == 2:
        artist = ax.imshow(values.reshape(shape), **{"interpolation": "nearest"} | style)
    else:
        graph = graph or Graph([], values.size)
        xy = _positions(positions, graph) if positions is not None else _layout(graph)
        _draw_edges(ax, xy, graph, colors="0.8", linewidths=0.6)
        size = float(np.clip(2.5e4 / graph.n, 2, 200))
        artist = ax.scatter(*xy.T, c=values.ravel(), **{"s": size, "linewidths": 0} | style)
    ax.figure.colorbar(artist, ax=ax, shrink=0.8)
    ax.set(title=title or ax.get_title())
    return ax


def plot_network(
    J: Any,
    graph: Any,
    *,
    var_name: str = "J",
    labels: Any = None,
    positions: Any = None,
    ax: Any = None,
) -> Any:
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
    graph, J = as_graph(graph), _posterior_draws(J, var_name)
    has_draws = "draw" in getattr(J, "dims", ())
    if has_draws:
        J = J.stack(sample=_sample_dims(J)).transpose("sample", ...)
    draws = read_numbers(J, "J", "Give one number for each edge.")
    draws = draws if has_draws else draws[None]
    labels = list(graph.sites if labels is None else labels)
    if draws.shape[1:] != (len(graph.edges),) or len(labels) != graph.n:
        raise ValueError(
            f"The graph needs {len(graph.edges)} couplings and {graph.n} labels, but J has shape "
            f"{draws.shape[1:]} and there are {len(labels)} labels."
        )
    _check_labels(J[0] if has_draws else J, ("edge", 0), "J", graph)
    mean, (low, high) = draws.mean(axis=0), np.quantile(draws, [0.03, 0.97], axis=0)
    is_clear, strongest = low * high > 0, np.abs(mean).max(initial=1e-300)
    angles = 2 * np.pi * np.arange(graph.n) / graph.n
    circle = np.column_stack([np.sin(angles), np.cos(angles)])
    xy, ax = circle if positions is None else _positions(positions, graph), _axes(ax)
    _draw_edges(
        ax,
        xy,
        graph,
        colors=np.where(mean > 0, _POSITIVE, _NEGATIVE),
        linewidths=0.3 + 6 * np.abs(mean) / strongest,
        linestyles=["solid" if clear else "dashed" for clear in is_clear],
        alpha=np.where(is_clear, 0.9, 0.25),
    )
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.3"}
    for point, label in zip(xy, labels, strict=True):
        ax.annotate(str(label), point, ha="center", va="center", bbox=box)
    ax.margins(0.15)
    key = "; dashed: 94% interval holds 0" if has_draws else ""
    ax.set_title(f"red: J > 0; blue: J < 0; widest: {strongest:.2f}{key}", fontsize="medium")
    return ax


def plot_statistics(
    idata: Any, family: Family, *, var_name: str | None = None, observed: Any = None, ax: Any = None
) -> Any:
    """Compare the data's sufficient statistics with those of posterior predictive draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a ``posterior_predictive`` group.
    family : family or callable
        Such as ``IsingFamily(graph)``; or a function that turns one data set into a dict of
        numbers. A model nearly always reproduces its own sufficient statistics, so others are the
        sharper check.
    var_name : str, optional
        The observed variable, if there are several.
    observed : array_like, optional
        The data. By default from the trace's ``observed_data``.
    ax : sequence of matplotlib.axes.Axes, optional
        One for each statistic.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    import matplotlib.pyplot as plt

    cure = "Run pm.sample_posterior_predictive(idata, var_names=[...], extend_inferencedata=True)."
    predicted = variable(idata, "posterior_predictive", var_name, cure)
    if observed is None:
        data = group(idata, "observed_data", "Give observed=.")
        if predicted.name not in data:
            raise ValueError(
                f"The trace has no observed data for {predicted.name!r}. Give observed=."
            )
        observed = data[predicted.name].values
    statistics: Any = getattr(family, "statistics", family)
    seen = statistics(observed)
    draws = [statistics(x) for chain in predicted.values for x in chain]
    if ax is None:
        ax = plt.subplots(1, len(seen), figsize=(3.4 * len(seen), 2.8), layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != len(seen):
        raise ValueError(f"ax has {len(axes)} axes. Give one for each of {list(seen)}.")
    for panel, (name, value) in zip(axes, seen.items(), strict=True):
        values = np.array([draw[name] for draw in draws], dtype=float)
        panel.hist(values, bins=_bins(values), color="0.7", label="predicted")
        panel.axvline(value, color=_POSITIVE, linewidth=2, label="data")
        tail = np.mean(values >= value)
        panel.set(
            xlabel=name.replace("_", " "), yticks=[], title=f"P(predicted ≥ data) = {tail:.2f}"
        )
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def _bins(values: np.ndarray) -> Any:
    """Give each bin as many of the values that a whole-number statistic can take."""
    distinct = np.unique(values)
    if len(distinct) < 2 or (distinct % 1).any():
        return 25
    spacing = np.gcd.reduce(np.diff(distinct).astype(int))
    width = spacing * np.ceil(np.ptp(distinct) / spacing / 25)
    return np.arange(distinct[0] - spacing / 2, distinct[-1] + width, width)


def _posterior_draws(source: Any, var_name: str | None) -> Any:
    is_trace = hasattr(source, "groups")
    return variable(source, "posterior", var_name, _SAMPLE) if is_trace else source


def _sample_dims(draws: Any) -> list[str]:
    return [dim for dim in ("chain", "draw") if dim in draws.dims]


def _axes(ax: Any) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _draw_edges(ax: Any, xy: np.ndarray, graph: Graph, **style: Any) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(list(xy[graph.edges]), zorder=0, **style))
    ax.update_datalim(xy)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()


def _check_labels(value: Any, role: Role, name: str, graph: Graph) -> None:
    """Compare the labels along the first axis with the graph's."""
    if has_labels(value):
        given = labels_of(value, [role] + [None] * (value.ndim - 1), name, name)
        if (labels := given.axes[role].labels) is not None and len(labels):
            compare(given, graph.edge_labels(labels) if role[0] == "edge" else graph.site_labels())


def _positions(positions: Any, graph: Graph) -> np.ndarray:
    if isinstance(positions, dict):  # as NetworkX's layouts are
        names = range(graph.n) if graph.names is None else graph.names
        keys = names if set(positions) == set(names) else positions
        positions = [positions[key] for key in keys]
    _check_labels(positions, ("site", 0), "positions", graph)
    xy = read_numbers(positions, "positions", "Give an x and a y for each site.")
    if xy.shape != (graph.n, 2):
        raise ValueError(f"positions has shape {xy.shape}. Give an array of shape ({graph.n}, 2).")
    return xy


def _layout(graph: Graph) -> np.ndarray:
    """Place sites by multidimensional scaling of their path lengths to up to 50 pivots."""
    ones = np.ones(len(graph.edges))
    adjacency = scipy.sparse.csr_array((ones, tuple(graph.edges.T)), shape=(graph.n, graph.n))
    pivots = np.unique(np.linspace(0, graph.n - 1, 50).astype(int))
    lengths = scipy.sparse.csgraph.shortest_path(adjacency, directed=False, indices=pivots).T
    squares = np.minimum(lengths, lengths[np.isfinite(lengths)].max() + 1) ** 2
    squares -= squares.mean(axis=0)
    u, s, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    xy = np.pad(u[:, :2] * np.sqrt(s[:2]), ((0, 0), (0, 2 - len(s[:2]))))
    # Sites with the same path lengths would hide each other.
    return xy + 0.015 * np.ptp(xy) * np.random.default_rng(0).standard_normal(xy.shape)
