"""A field as an image, a map of areas, or points on a graph."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from pymc_exchange.data.graphs import Graph, GraphLike, as_graph
from pymc_exchange.data.inputs import read_numbers
from pymc_exchange.data.labels import compare, has_labels, labels_of
from pymc_exchange.data.sites import Sites
from pymc_exchange.plots.common import (
    Values,
    axes_or_new,
    draw_edges,
    has_draws,
    posterior_draws,
    split_draws,
)
from pymc_exchange.plots.shading import (
    Legend,
    Shading,
    outside_of,
    shade_draws,
    shade_shares,
    shade_values,
)
from pymc_exchange.types import Array

_MISSING = "0.85"
_CROSS: dict[str, Any] = {"marker": "x", "color": "0.2", "linewidths": 0.7, "label": "missing"}
#: More missing cells than this are too many to cross, and are only shaded.
_MOST_CROSSES = 2000
#: The panels in a row, and in all.
_COLUMNS, _MOST_PANELS = 5, 60


def plot_field(
    field: Values,
    graph: GraphLike | None = None,
    *,
    var_name: str | None = None,
    positions: Any = None,
    labels: Legend = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a field, or its posterior, on its raster, its map or its graph.

    Cells outside a mask are left blank, and missing ones are marked. Labels get a legend.
    Fields along one leading axis, such as years, are drawn side by side on one scale.

    Parameters
    ----------
    field : array_like, GeoDataFrame, InferenceData or DataTree
        One value for each site; or draws with ``chain`` and ``draw`` dimensions; or a
        `LabelCounter`'s probabilities; or a trace or a GeoDataFrame, with `var_name`. Draws of
        three or more labels are shown as the most probable one, paler where it is less certain.
        Draws of a binary field are shown as the probability of 1, and others are averaged.
    graph : Graph, networkx.Graph, libpysal weights or adjacency matrix, optional
        Not needed for a map, or for a two-dimensional array, whose masked cells are then blank.
    var_name : str, optional
        The field's name in the trace's posterior, or its column.
    positions : GeoDataFrame, GeoSeries, mapping or array_like of shape (n, 2), optional
        Each site's area, or where to draw it. By default a lattice is an image, on a DataArray's
        coordinates, and any other graph is laid out by the distances along its edges.
    labels : sequence of str, mapping or bool, optional
        The labels' names, in order or by their values; or whether the values are labels at all.
        By default a few small whole numbers are, unless `style` sets a scale.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Several fields need one each.
    **style
        For ``imshow``, ``scatter`` or GeoPandas' ``plot``, such as ``cmap`` and ``vmin``.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them for several fields

    Examples
    --------
    >>> import pymc_exchange as px
    >>> ax = px.plot_field([[0, 1, 1], [2, 2, 1]], labels=["wood", "heath", "bog"])
    """
    if hasattr(graph, "geom_type"):
        graph, positions = None, graph
    if hasattr(field, "geom_type"):
        if var_name not in (columns := list(getattr(field, "columns", ()))):
            raise ValueError(f"var_name must be one of the columns {columns}, not {var_name!r}.")
        field, positions = field[var_name], field
    if labels is None and style.keys() & {"vmin", "vmax", "norm"}:
        labels = False
    field, draws, shares = posterior_draws(field, var_name), None, None
    if has_draws(field):
        draws, field = split_draws(field)
    elif {"chain", "label"} <= set(getattr(field, "dims", ())):
        shares = field.mean("chain")
        field = shares.isel(label=0, drop=True)
    values = read_numbers(field, "field", "Give one number for each site.")
    graph = None if graph is None else as_graph(graph)
    titles = _panel_titles(field, values.shape, graph, positions)
    count, one = (len(titles), _first(field, values)) if titles else (1, field)
    shape = _checked_shape(one, values.shape[bool(titles) :], graph, positions)

    if graph is not None and graph.mask is not None:
        is_inside = np.tile(graph.mask.ravel(), count)
    elif shares is not None:
        is_inside = ~np.isnan(values).ravel()
    elif graph is None and np.ma.isMaskedArray(field):
        is_inside = ~np.ma.getmaskarray(field).ravel()
    else:
        given = np.asarray(field)[None] if draws is None else draws
        may_be_drawn = given.dtype.kind == "i" and graph is None and labels is not False
        is_inside = ~outside_of(given).ravel() if may_be_drawn else np.ones(values.size, bool)
    if shares is not None:
        shading = shade_shares(shares, labels)
    elif draws is None:
        shading = shade_values(values.ravel(), is_inside, labels)
    else:
        shading = shade_draws(draws.reshape(len(draws), -1), field.name, is_inside, labels)

    axes = _panels(ax, count) if titles else [axes_or_new(ax)]
    style = _one_scale(shading, is_inside, style) if titles else style
    further: dict[str, Artist] = {}
    for panel, cells in zip(axes, np.arange(values.size).reshape(count, -1), strict=True):
        certainty = None if shading.certainty is None else shading.certainty[cells]
        part = replace(shading, values=shading.values[cells], certainty=certainty)
        own, is_own = part.style(style), is_inside[cells]
        if hasattr(positions, "geom_type") and positions.geom_type.str.endswith("Polygon").any():
            colours, extras = _draw_areas(panel, positions.geometry, part, is_own, own)
        elif positions is None and len(shape) == 2:
            colours, extras = _draw_image(panel, _coordinates(one, graph, shape), part, is_own, own)
        else:
            graph = graph or Graph([], len(cells))
            colours, extras = _draw_sites(panel, graph, _places(one, graph, positions), part, own)
        further |= {extra.get_label(): extra for extra in extras}
    shading.explain(axes, colours, list(further.values()))
    if not titles:
        return axes[0]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(f"{title}\n{shading.title}".strip(), fontsize="medium", parse_math=False)
    return np.array(axes)


def _panel_titles(field: Values, given: Any, graph: Graph | None, positions: Any) -> list[str]:
    """Name the fields along a leading axis, if there is one."""
    if graph is None and positions is None:
        is_several = len(given) == 3
    elif graph is None:
        is_several = math.prod(given[1:]) == len(positions) != math.prod(given)
    else:
        is_several = given != graph.shape and given[1:] in (graph.shape, (graph.n,))
    if not is_several:
        return []
    if given[0] > _MOST_PANELS:
        raise ValueError(
            f"field has shape {given}, which makes {given[0]} panels. Give up to {_MOST_PANELS} "
            "fields along the first axis. If they are draws, give their mean."
        )
    if not has_labels(field):
        return list(map(str, range(given[0])))
    roles = [("panel", 0), *[None] * (len(given) - 1)]
    dim, labels, *_ = labels_of(field, roles, "field", "field").axes["panel", 0]
    name = "" if dim is None or "_dim_" in str(dim) else f"{dim} "
    return [f"{name}{label}" for label in (range(given[0]) if labels is None else labels)]


def _first(field: Values, values: Array) -> Values:
    """Return the first of several fields, with any labels."""
    if not has_labels(field):
        return values[0]
    return field.iloc[0] if hasattr(field, "iloc") else field[0]


def _panels(ax: Any, count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    if ax is None:
        rows = math.ceil(count / _COLUMNS)
        columns = math.ceil(count / rows)
        figure = plt.figure(figsize=(2.8 * columns + 1, 3 * rows), layout="compressed")
        return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    if np.size(ax) != count:
        raise ValueError(f"ax has {np.size(ax)} axes. Give one for each of the {count} fields.")
    return list(np.ravel(ax))


def _one_scale(shading: Shading, is_inside: Array, style: dict[str, Any]) -> dict[str, Any]:
    """Return a style under which a colour means the same in every panel."""
    seen = shading.values[is_inside & np.isfinite(shading.values)]
    if shading.labels or shading.is_share or not len(seen):
        return style
    if isinstance(norm := style.get("norm"), Normalize):
        norm.autoscale_None(seen)
        return style
    return {"vmin": seen.min(), "vmax": seen.max()} | style


def _checked_shape(
    field: Values, given: Any, graph: Graph | None, positions: Any
) -> tuple[int, ...]:
    """Return the field's shape, after comparing it and its labels with the graph and the map."""
    shape = graph.shape if graph else given if positions is None else (len(positions),)
    fits = given in (shape, (np.prod(shape),)) or (graph is None and np.prod(given) == shape[0])
    if not fits or (graph is None and positions is None and len(shape) != 2):
        raise ValueError(
            f"field has shape {given}. Give a two-dimensional array, or one value for each site of "
            f"a graph or a map{f' of shape {shape}' if graph is not None or not fits else ''}."
        )
    known = [graph.site_labels()] if graph else []
    if hasattr(positions, "geom_type"):
        if len(positions) != np.prod(shape):
            raise ValueError(f"The map has {len(positions)} areas, and field has shape {given}.")
        areas = labels_of(positions.geometry, [("site", 0)], "positions", "positions")
        for own in known:
            compare(areas, own)
        known.append(areas)
    if has_labels(field) and len(given) == len(shape):
        own = labels_of(field, [("site", axis) for axis in range(len(shape))], "field", "field")
        for other in known:
            compare(own, other, needs_same_names=other.what != "positions")
    return shape


def _coordinates(
    field: Values, graph: Graph | None, shape: tuple[int, ...]
) -> list[tuple[Any, Any]]:
    """Return a name and the cells' centres for the rows and the columns. None means by index."""
    sources = [graph.coords] if graph and graph.coords else []
    if hasattr(field, "coords") and field.ndim == 2:
        sources.append(labels_of(field, [("site", 0), ("site", 1)], "field", "field"))
    for source in sources:
        axes = list(source.axes.values())
        if all(_is_ruler(axis.labels) for axis in axes):
            return [(axis.dim, np.asarray(axis.labels, float)) for axis in axes]
    return [(None, np.arange(float(length))) for length in shape]


def _is_ruler(labels: Any) -> bool:
    if labels is None or labels.dtype.kind not in "iuf" or len(labels) < 2:
        return False
    steps = np.diff(np.asarray(labels, float))
    is_index = labels.dtype.kind != "f" and labels[0] == 0 and (steps == 1).all()
    return bool((steps > 0).all() or (steps < 0).all()) and not is_index


def _draw_image(
    ax: Any, axes: Any, shading: Shading, is_inside: Array, style: dict[str, Any]
) -> tuple[Any, list[Any]]:
    (y_name, y), (x_name, x) = axes
    shape, is_missing = (len(y), len(x)), is_inside & np.isnan(shading.values)
    if shading.certainty is not None:
        style = style | {"alpha": style["alpha"].reshape(shape)}
    is_even = all(len(v) < 3 or np.ptp(np.diff(v)) < 0.01 * abs(v[1] - v[0]) for v in (x, y))

    def paint(values: Array, is_shown: Array, **options: Any) -> Artist:
        image = np.ma.masked_where(~is_shown, values).reshape(shape)
        if not is_even:
            return ax.pcolormesh(x, y, image, **options)
        if y_name is not None:
            (left, right), (top, bottom) = (1.5 * v[[0, -1]] - 0.5 * v[[1, -2]] for v in (x, y))
            options = {"extent": (left, right, bottom, top)} | options
        return ax.imshow(image, **{"interpolation": "nearest"} | options)

    colours, extras = paint(shading.values, is_inside & ~is_missing, **style), []
    if is_missing.any():
        place = {name: style[name] for name in ("extent", "origin") if name in style}
        paint(np.zeros(is_missing.size), is_missing, cmap=ListedColormap([_MISSING]), **place)
        extras = [Patch(facecolor=_MISSING, label="missing")]
        if is_missing.sum() <= _MOST_CROSSES and "extent" not in style:
            rows, columns = np.divmod(np.flatnonzero(is_missing), len(x))
            size = float(np.clip((150 / max(shape)) ** 2, 2, 100))
            extras = [ax.scatter(x[columns], y[rows], s=size, **_CROSS)]
    if y_name is not None:
        ax.set(xlim=sorted(ax.get_xlim()), ylim=sorted(ax.get_ylim()), aspect="equal")
        for set_label, name in ((ax.set_xlabel, x_name), (ax.set_ylabel, y_name)):
            set_label("" if "_dim_" in name else name, parse_math=False)
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(nbins=4)
    return colours, extras


def _draw_areas(
    ax: Axes, areas: Any, shading: Shading, is_inside: Array, style: dict[str, Any]
) -> tuple[Any, list[Any]]:
    is_missing = is_inside & np.isnan(shading.values)
    is_shown = is_inside & ~is_missing
    outline = {"edgecolor": "0.35", "linewidth": 0.3}
    if shading.certainty is not None:
        style = style | {"alpha": style["alpha"][is_shown]}
    shown = areas[is_shown].to_frame("geometry").assign(value=shading.values[is_shown])
    shown.plot("value", ax=ax, **outline | style)
    colours, extras = ax.collections[-1], []
    if is_missing.any():
        hatched: dict[str, Any] = outline | {"facecolor": _MISSING, "hatch": "////"}
        areas[is_missing].plot(ax=ax, **hatched)
        extras = [Patch(label="missing", **hatched)]
    ax.set_axis_off()
    return colours, extras


def _places(field: Values, graph: Graph, positions: Any) -> Array:
    """Return where to draw each site that counts. The field's labels may name the sites."""
    if positions is None:
        return _layout(graph.inside)
    names = None
    if has_labels(field) and field.ndim == 1:
        names = labels_of(field, [("site", 0)], "field", "field").axes["site", 0].labels
    return Sites(graph, names, "field").positions(positions)[graph.cells]


def _draw_sites(
    ax: Any, graph: Graph, xy: Array, shading: Shading, style: dict[str, Any]
) -> tuple[Any, list[Any]]:
    cells, values = graph.cells, shading.values[graph.cells]
    draw_edges(ax, xy, graph.inside, colors="0.8", linewidths=0.6)
    if shading.certainty is not None:
        style = style | {"alpha": style["alpha"][cells]}
    size, is_missing = float(np.clip(2.5e4 / len(cells), 2, 200)), np.isnan(values)
    colours = ax.scatter(*xy.T, c=values, **{"s": size, "linewidths": 0} | style)
    extras = [ax.scatter(*xy[is_missing].T, s=size / 2, **_CROSS)] if is_missing.any() else []
    return colours, extras


def _layout(graph: Graph) -> Array:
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
