"""A point pattern in its window, and how it compares with predicted ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from scipy.spatial import KDTree

from pymc_exchange.data.patterns import Pattern, read_points
from pymc_exchange.data.traces import is_trace
from pymc_exchange.data.windows import Window, WindowLike
from pymc_exchange.families.points.history import spread_over
from pymc_exchange.families.points.strauss import StraussFamily
from pymc_exchange.plots.common import axes_or_new, draw_envelope, predictions
from pymc_exchange.types import Array

#: The most predicted patterns to use, and the places from which empty space is measured.
_MOST_PATTERNS, _PLACES = 500, 2000
_SUMMARIES = {
    "G": "from a point to its nearest neighbour",
    "F": "from any place to the nearest point",
}


def plot_pattern(
    pattern: Pattern,
    window: WindowLike,
    *,
    var_name: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Axes | Array:
    """Draw a point pattern in its window; and given a trace, check it against predicted ones.

    The checks are two functions that a Strauss model is not fitted to. G(r) is the share of points
    with a neighbour within r, and F(r) the share of the window within r of a point. Each is drawn
    in the band that holds 94% of the predictions at each r. The data and the predictions share
    the window, so they need no edge correction.

    Parameters
    ----------
    pattern : array_like, GeoSeries, GeoDataFrame, InferenceData or DataTree
        The points, or a trace with a ``posterior_predictive`` group.
    window : ((x0, x1), (y0, y1)), polygon or StraussFamily
        As the model had it.
    var_name : str, optional
        The observed variable, if there are several.
    ax : matplotlib.axes.Axes, or a sequence of three for a trace, optional
        Where to draw.
    **style
        For ``scatter``.

    Returns
    -------
    matplotlib.axes.Axes, or for a trace a numpy.ndarray of three

    Examples
    --------
    >>> import pymc_exchange as px
    >>> ax = px.plot_pattern([[0.1, 0.2], [0.5, 0.5], [0.8, 0.3]], ((0, 1), (0, 1)))
    """
    import matplotlib.pyplot as plt

    region = window.region if isinstance(window, StraussFamily) else Window(window)
    if not is_trace(pattern):
        return _draw_points(axes_or_new(ax), read_points(pattern, region, "pattern"), region, style)
    observed, predicted, _ = predictions(pattern, var_name, None)
    points = read_points(observed, region, "The data")
    chosen = predicted[:: -(-len(predicted) // _MOST_PATTERNS)]
    others = [read_points(x, region, "A predicted pattern") for x in chosen]
    axes = np.ravel(
        plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")[1] if ax is None else ax
    )
    if len(axes) != 3:
        raise ValueError(f"ax has {len(axes)} axes. Give three: for the pattern, G and F.")
    _draw_points(axes[0], points, region, style)
    places = spread_over(region, (), _PLACES)[0]
    distances = [_distances(x, places) for x in [points, *others]]
    for k, (name, meaning) in enumerate(_SUMMARIES.items()):
        draw_envelope(axes[k + 1], *_shares_within([pair[k] for pair in distances]))
        axes[k + 1].set(xlabel=f"distance r {meaning}", ylabel=f"{name}(r)")
    axes[1].legend(frameon=False, fontsize="small", loc="lower right")
    return axes


def _distances(x: Array, places: Array) -> tuple[Array, Array]:
    """Return those behind G and F, sorted. With no point to reach, a distance is infinite."""
    tree = KDTree(x)
    return np.sort(tree.query(x, 2)[0][:, 1]), np.sort(tree.query(places)[0])


def _shares_within(distances: list[Array]) -> tuple[Array, list[Array]]:
    """Return a grid of r, and for each set of distances the share that is within r."""
    pooled = np.concatenate([*distances, [0.0]])
    r = np.linspace(0, np.quantile(pooled[np.isfinite(pooled)], 0.995), 200)
    return r, [np.searchsorted(d, r, side="right") / max(len(d), 1) for d in distances]


def _draw_points(ax: Any, points: Array, region: Window, style: dict[str, Any]) -> Any:
    outline: dict[str, Any] = {"facecolor": "0.95", "edgecolor": "0.3"}
    if region.polygon is None:
        ax.add_patch(Rectangle(tuple(region.lower), *region.upper - region.lower, **outline))
    else:
        from shapely.plotting import patch_from_polygon

        ax.add_patch(patch_from_polygon(region.polygon, **outline))
    size = float(np.clip(2500 / max(len(points), 1), 1, 20))
    ax.scatter(
        *points.T,
        **{"s": size, "linewidths": 0} | ({} if "c" in style else {"color": "0.1"}) | style,
    )
    ax.set_aspect("equal")
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=4)
    return ax
