"""Point patterns, and images of their trends, as users bring them."""

from typing import Any, TypeAlias

import numpy as np

from pymc_exchange.data.inputs import read_numbers
from pymc_exchange.data.labels import Labelled
from pymc_exchange.data.padding import without_padding
from pymc_exchange.data.windows import Window, refuse_degrees
from pymc_exchange.errors import warn
from pymc_exchange.types import Array

#: Rows of x and y, or points of the optional shapely or GeoPandas.
Pattern: TypeAlias = Any

_DEGREES = {"lon", "long", "lng", "longitude", "lat", "latitude"}
_EASTINGS, _NORTHINGS = ("x", "easting"), ("y", "northing")


def read_points(x: Pattern, window: Window, name: str) -> Array:
    """Return an (n, 2) array of points in the window, without any padding."""
    cure = "Give one row for each point, with its x and y coordinates and nothing else."
    is_listed = isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.ndim > 0)
    if is_listed and len(x) and np.ndim(x[0]) == 2:
        raise ValueError(f"{name} holds {len(x)} patterns. Make one variable for each pattern.")
    if hasattr(x[0] if is_listed and len(x) else x, "geom_type"):
        x = _coordinates(x, window, name)
    points = read_numbers(x, name, cure)
    if points.shape == (0,):
        return np.empty((0, 2))
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"{name} has shape {points.shape}, not (n, 2). {cure}")
    _warn_of_columns([str(column).lower() for column in getattr(x, "columns", ())], name)
    points = without_padding(points)
    _refuse_points(
        np.isnan(points).any(axis=1),
        points,
        name,
        "with a missing coordinate. Complete or remove it: only whole rows at the end may be NaN, "
        "as padding.",
    )
    where = window.bounds if window.polygon is None else f"or in a hole (bounds {window.bounds})"
    _refuse_points(
        ~window.holds(points),
        points,
        name,
        f"outside the window {where}. Give the whole region that was surveyed as window=, in the "
        "points' units, or remove the point.",
    )
    return points


def check_image(image: Labelled, window: Window) -> None:
    """Refuse labels which show that an image is transposed or upside down."""
    axes = [image.axes.get(("pixel", k)) for k in range(2)]
    rule = "Its rows must run up in y, and its columns along x."
    for axis, wrong in zip(axes, (_EASTINGS, _NORTHINGS), strict=True):
        if axis and str(axis.dim).lower() in wrong:
            order = ", ".join(repr(axis and axis.dim) for axis in axes[::-1])
            raise ValueError(f"{image.what} is transposed. {rule} {image.transpose.format(order)}")
    for axis, (low, high) in zip(axes, window.bounds[::-1], strict=True):
        if not axis or axis.labels is None or axis.labels.dtype.kind not in "iuf":
            continue
        labels, side = axis.labels.to_numpy(), (high - low) / len(axis.labels)
        if not axis.labels.is_monotonic_increasing:
            raise ValueError(
                f"{image.what} has {axis.order} out of order, as a north-up raster has. {rule} "
                f"Sort it, and any covariates with it: {axis.mend.format(f'np.sort({axis.order})')}"
            )
        centres = low + side * (np.arange(len(labels)) + 0.5)
        if (abs(labels - centres) > 0.51 * side).any() and (np.diff(labels, prepend=-1) != 1).any():
            warn(
                f"{image.what} has {axis.order} from {labels[0]:.9g} to {labels[-1]:.9g}, but is "
                f"stretched over the window's bounds, {low:.9g} to {high:.9g}. Crop or resample "
                "it to those."
            )


def _coordinates(x: Pattern, window: Window, name: str) -> Array:
    """Read a GeoSeries, a GeoDataFrame, a MultiPoint or a list of points."""
    import shapely

    refuse_degrees(x, name)
    if (crs := getattr(x, "crs", None)) and window.crs and crs != window.crs:
        raise ValueError(
            f"{name} is in {crs.name}, and the window in {window.crs.name}. Give "
            "points.to_crs(window.crs)."
        )
    points: Pattern = getattr(x, "geometry", x)
    points = shapely.get_parts(x) if isinstance(x, shapely.Geometry) else points
    for index, point in enumerate(points):
        if not isinstance(point, shapely.Point) or point.is_empty:
            found = "no geometry" if point is None or point.is_empty else f"a {point.geom_type}"
            raise ValueError(
                f"{name} has {found} at index {index}. Give one point in each row: explode() "
                "splits a MultiPoint, and centroid turns a shape into a point."
            )
        if point.has_z:
            raise ValueError(f"{name} has heights, which play no part. Drop them by force_2d().")
    return shapely.get_coordinates(points)


def _warn_of_columns(columns: list[str], name: str) -> None:
    if columns == ["y", "x"]:
        warn(
            f"{name} has its y column first, which is read as x. Swap the columns, or give "
            "its values alone if the window is swapped too."
        )
    if columns and set(columns) <= _DEGREES:
        warn(
            f"{name} seems to be in longitude and latitude, which are read as flat x and y. "
            "Project the points and the window, or rename the columns if they are flat."
        )


def _refuse_points(bad: Array, points: Array, name: str, problem: str) -> None:
    if bad.any():
        index = int(bad.argmax())
        point = tuple(points[index].tolist())
        raise ValueError(f"{name} has the point {point} at index {index}, {problem}")


def warn_of_repeats(points: Array) -> None:
    _, first, place = np.unique(points @ [1, 1j], return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[place] != np.arange(len(points)))
    if len(repeats):
        warn(
            f"The pattern has {len(repeats)} coincident points, the first at the indices "
            f"{first[place[repeats[0]]]} and {repeats[0]}. They have probability 0 under the "
            "model, and count as close pairs, which raises gamma. Drop rows that were recorded "
            "twice, or jitter coordinates that were rounded."
        )
