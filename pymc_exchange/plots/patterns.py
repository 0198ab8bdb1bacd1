"""A point pattern in its window, and how it compares with predicted ones."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from scipy.spatial import KDTree

from pymc_exchange.data.inputs import as_masked
from pymc_exchange.data.patterns import Pattern, read_points
from pymc_exchange.data.point_types import read_typed_points, read_types, split_types
from pymc_exchange.data.traces import is_trace
from pymc_exchange.data.windows import Window, WindowLike
from pymc_exchange.families.points.base import PointProcess
from pymc_exchange.families.points.births import spread_over
from pymc_exchange.families.points.multi_strauss import MultiStraussFamily
from pymc_exchange.plots.common import add_legend, axes_or_new, draw_envelope, predictions
from pymc_exchange.types import Array

#: The most predicted patterns to use, and the places from which empty space is measured.
_MOST_PATTERNS, _PLACES = 500, 2000
#: Types differ by marker as well as by colour, of which matplotlib has ten.
_MARKERS = "o^sDvPX*<>h"


def plot_pattern(
    pattern: Pattern,
    window: WindowLike,
    *,
    types: Sequence[Hashable] | None = None,
    var_name: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Axes | Array:
    """Draw a point pattern in its window; and given a trace, check it against predicted ones.

    The checks are two functions that the models are not fitted to. G(r) is the share of points
    with a neighbour within r, and F(r) the share of the window within r of a point. Each is drawn
    in the band that holds 94% of the predictions at each r. The data and the predictions share
    the window, so they need no edge correction.

    Points with types are coloured by them. Their checks add G from each type to each other: the
    share of the first's points that have one of the second within r.

    Parameters
    ----------
    pattern : array_like, GeoSeries, GeoDataFrame, InferenceData or DataTree
        The points, or a trace with a ``posterior_predictive`` group.
    window : ((x0, x1), (y0, y1)), polygon or a point process's family
        As the model had it.
    types : sequence, optional
        The types' names, as the model had them. A trace holds only their numbers.
    var_name : str, optional
        The observed variable, if there are several.
    ax : matplotlib.axes.Axes, or a sequence of them for a trace, optional
        Where to draw. A trace needs three, and q (q - 1) more for q types.
    **style
        For ``scatter``.

    Returns
    -------
    matplotlib.axes.Axes, or for a trace a numpy.ndarray of them

    Examples
    --------
    >>> import pymc_exchange as px
    >>> ax = px.plot_pattern([[0.1, 0.2], [0.5, 0.5], [0.8, 0.3]], ((0, 1), (0, 1)))
    """
    region = window.region if isinstance(window, PointProcess) else Window(window)
    if types is None and isinstance(window, MultiStraussFamily):
        types = window.types
    names = None if types is None else read_types(types)
    if not is_trace(pattern):
        names = _types_in(pattern, style) if names is None else names
        points = _read(pattern, region, names, "pattern")
        return _draw_points(axes_or_new(ax), points, region, names, style)

    observed, predicted, _ = predictions(pattern, var_name, None)
    if names is None and predicted.shape[-1] == 3:
        names = _counted_types(np.append(predicted[..., 2], observed[:, 2]))
    chosen = predicted[:: -(-len(predicted) // _MOST_PATTERNS)]
    patterns = [_read(observed, region, names, "The data")]
    patterns += [_read(x, region, names, "A predicted pattern") for x in chosen]
    checks = list(_checks(patterns, region, names))
    axes = _panels(ax, 1 + len(checks))
    _draw_points(axes[0], patterns[0], region, names, style)
    for panel, (name, meaning, distances) in zip(axes[1:], checks, strict=True):
        draw_envelope(panel, *_shares_within(distances))
        panel.set_xlabel(f"distance r {meaning}", parse_math=False)
        panel.set_ylabel(f"{name}(r)")
    axes[1].legend(frameon=False, fontsize="small", loc="lower right")
    return axes


def _read(x: Pattern, region: Window, names: pd.Index | None, name: str) -> Array:
    if names is None:
        return read_points(x, region, name)
    return read_typed_points(x, region, names, name)


def _types_in(x: Pattern, style: dict[str, Any]) -> pd.Index | None:
    """Return the types that a pattern shows by itself, or None if it has no column of them."""
    if isinstance(x, pd.DataFrame) and hasattr(x, "geom_type"):
        # A lone column of a few names is taken for types. Any other may be a mere attribute.
        others = x.drop(columns=x.geometry.name)
        if others.shape[1] != 1 or style.keys() & {"c", "color"}:
            return None
        column = others.iloc[:, 0]
        if column.dtype.kind != "O" or column.hasnans or column.nunique() > len(_MARKERS):
            return None
    elif hasattr(x, "geom_type") or as_masked(x, "pattern").shape[1:] != (3,):
        return None
    elif isinstance(x, pd.DataFrame):
        column = x.iloc[:, 2]
    elif (column := split_types(x, None, "pattern")[1]).dtype.kind in "iuf":
        return _counted_types(column)
    found = pd.Categorical(column).categories
    return read_types(found) if len(found) else pd.RangeIndex(1)


def _counted_types(codes: Array) -> pd.Index:
    return pd.RangeIndex(1 + int(codes[np.isfinite(codes)].max(initial=0)))


def _label(names: pd.Index, kind: int) -> str:
    return names[kind] if isinstance(names[kind], str) else f"type {names[kind]}"


def _checks(
    patterns: list[Array], region: Window, names: pd.Index | None
) -> Iterator[tuple[str, str, list[Array]]]:
    """Yield each function's name, its meaning, and each pattern's distances, sorted.

    With no point to reach, a distance is infinite.
    """
    trees, places = [KDTree(x[:, :2]) for x in patterns], spread_over(region, (), _PLACES)[0]
    neighbours = [np.sort(tree.query(tree.data, 2)[0][:, 1]) for tree in trees]
    yield "G", "from a point to its nearest neighbour", neighbours
    yield "F", "from any place to the nearest point", [np.sort(t.query(places)[0]) for t in trees]
    if names is None:
        return
    for a, b in itertools.permutations(range(len(names)), 2):
        ends = ((x[x[:, 2] == a, :2], x[x[:, 2] == b, :2]) for x in patterns)
        distances = [np.sort(KDTree(to).query(start)[0]) for start, to in ends]
        yield "G", f"from {_label(names, a)} to the nearest {_label(names, b)}", distances


def _panels(ax: Any, count: int) -> Array:
    import matplotlib.pyplot as plt

    if ax is None:
        rows = -(-count // 3)
        figure = plt.figure(figsize=(11, 3.6 * rows), layout="constrained")
        return np.array([figure.add_subplot(rows, 3, 1 + k) for k in range(count)])
    if np.size(ax) != count:
        wanted, between = "three", ""
        if count > 3:
            wanted, between = str(count), ", and G from each type to each other"
        raise ValueError(
            f"ax has {np.size(ax)} axes. Give {wanted}: for the pattern, G and F{between}."
        )
    return np.ravel(ax)


def _shares_within(distances: list[Array]) -> tuple[Array, list[Array]]:
    """Return a grid of r, and for each set of distances the share that is within r."""
    pooled = np.concatenate([*distances, [0.0]])
    r = np.linspace(0, np.quantile(pooled[np.isfinite(pooled)], 0.995), 200)
    return r, [np.searchsorted(d, r, side="right") / max(len(d), 1) for d in distances]


def _draw_points(
    ax: Any, points: Array, region: Window, names: pd.Index | None, style: dict[str, Any]
) -> Any:
    outline: dict[str, Any] = {"facecolor": "0.95", "edgecolor": "0.3"}
    if region.polygon is None:
        ax.add_patch(Rectangle(tuple(region.lower), *region.upper - region.lower, **outline))
    else:
        from shapely.plotting import patch_from_polygon

        ax.add_patch(patch_from_polygon(region.polygon, **outline))
    size = float(np.clip(2500 / max(len(points), 1), 1, 20))
    plain: dict[str, Any] = {"s": size, "linewidths": 0}
    if names is None or "c" in style:
        ax.scatter(*points[:, :2].T, **plain | ({} if "c" in style else {"color": "0.1"}) | style)
    else:
        entries = []
        for kind in range(len(names)):
            is_own = points[:, 2] == kind
            own: dict[str, Any] = {
                "color": f"C{kind}",
                "marker": _MARKERS[kind % len(_MARKERS)],
            } | style
            if np.shape(own.get("s", size)) == is_own.shape:
                own["s"] = np.asarray(own["s"])[is_own]
            entries.append((_label(names, kind), ax.scatter(*points[is_own, :2].T, **plain | own)))
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": min(len(names), 3)}
        add_legend(ax, entries, fontsize="small", **above)
    ax.set_aspect("equal")
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=4)
    return ax
