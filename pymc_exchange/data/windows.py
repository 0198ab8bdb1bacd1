"""The region on which a point pattern lives, and its pixels.

Shapely is imported only once one of its objects has arrived.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_exchange.data.inputs import read_numbers
from pymc_exchange.types import Array

#: Bounds as ``((x0, x1), (y0, y1))``, or polygons of the optional shapely or GeoPandas.
WindowLike: TypeAlias = Any
Polygon: TypeAlias = Any
#: Bounds as compiled code takes them: x0, x1, y0 and y1.
Box: TypeAlias = tuple[float, float, float, float]

#: A length below this many units in the last place of the coordinates is a rounding error.
_ULPS = 16


class Tiling(NamedTuple):
    """A window cut into tiles, each a parallelogram or a triangle that lies in one pixel."""

    tiles: Array  #: a row for each: a corner, two sides, and 1 for a triangle or else 0
    areas: Array
    running_areas: Array
    pixels: Array  #: each tile's flat index in the image
    is_used: Array  #: in the image's shape: whether a pixel has any tile


class Window:
    """A rectangle or a polygon. An image covers its bounds, with rows running up in y."""

    def __init__(self, window: WindowLike) -> None:
        #: A Shapely polygon or multipolygon, unless the window was given by its bounds.
        self.polygon: Any = None
        self.crs: Any = getattr(window, "crs", None)
        if hasattr(window, "geom_type"):
            self.polygon = _read_polygon(window)
            window = np.reshape(self.polygon.bounds, (2, 2)).T
        self.bounds = _read_bounds(window)
        self.lower, self.upper = np.transpose(self.bounds)
        self.box_area = float(np.prod(self.upper - self.lower))
        self.area = self.box_area if self.polygon is None else self.polygon.area
        self._rounding = _ULPS * np.spacing(np.abs(self.bounds).max())
        self._tilings: dict[tuple[int, ...], Tiling] = {}

    @property
    def box(self) -> Box:
        return (*self.bounds[0], *self.bounds[1])

    def holds(self, points: Array) -> Array:
        """Say which points are inside, or on the boundary."""
        if self.polygon is None:
            return ((points >= self.lower) & (points <= self.upper)).all(axis=1)
        import shapely

        shapely.prepare(self.polygon)
        is_held = shapely.intersects_xy(self.polygon, points)
        doubtful = ~is_held & np.isfinite(points).all(axis=1)
        near = shapely.dwithin(self.polygon, shapely.points(points[doubtful]), self._rounding)
        is_held[doubtful] = near
        return is_held

    def pixels_of(self, points: Array, shape: tuple[int, ...]) -> Array:
        """Return each point's flat index in an image. On an edge, a pixel inside is preferred."""
        lengths, is_used = np.array(shape[::-1]), self.tiling(shape).is_used.ravel()

        def index(places: Array) -> Array:
            cells = (places - self.lower) / (self.upper - self.lower) * lengths
            return np.minimum(np.maximum(cells, 0), lengths - 1).astype(np.intp) @ [1, shape[1]]

        pixels = index(points)
        for corner in (-1, -1), (-1, 1), (1, -1), (1, 1):
            is_astray = ~is_used[pixels]
            if not is_astray.any():
                break
            pixels[is_astray] = index(points[is_astray] + 4 * self._rounding * np.array(corner))
        return pixels

    def tiling(self, shape: tuple[int, ...]) -> Tiling:
        """Return the tiles for an image of this shape, or for a scalar."""
        if shape not in self._tilings:
            self._tilings[shape] = self._cut(*(shape or (1, 1)))
        return self._tilings[shape]

    def _cut(self, rows: int, columns: int) -> Tiling:
        pixels, side = np.arange(rows * columns), (self.upper - self.lower) / (columns, rows)
        tiles = np.zeros((len(pixels), 7))
        tiles[:, :2] = self.lower + side * np.column_stack(np.divmod(pixels, columns)[::-1])
        tiles[:, [2, 5]] = side
        if self.polygon is not None:
            tiles, pixels = _clip(tiles, self.polygon)
        areas = np.abs(tiles[:, 2] * tiles[:, 5] - tiles[:, 3] * tiles[:, 4]) / (1 + tiles[:, 6])
        # Where the boundary runs between pixels, rounding leaves slivers in those beyond it.
        is_used = np.bincount(pixels, areas, rows * columns) > self._rounding * side.sum()
        kept = is_used[pixels]
        if not kept.any():
            raise ValueError("window is too small for its coordinates. Move it nearer to (0, 0).")
        areas = areas[kept]
        return Tiling(
            tiles[kept], areas, areas.cumsum(), pixels[kept], is_used.reshape(rows, columns)
        )


def refuse_degrees(shapes: Polygon, name: str) -> None:
    if getattr(getattr(shapes, "crs", None), "is_geographic", False):
        raise ValueError(
            f"{name} is in longitude and latitude ({shapes.crs.name}), in which distances and "
            "areas mean nothing. Project both the points and the window, as by "
            "points.to_crs(points.estimate_utm_crs()), and give the radius in metres."
        )


def _clip(pixels: Array, polygon: Polygon) -> tuple[Array, Array]:
    """Return the pixels inside a polygon and triangles for those on its boundary, and whose."""
    import shapely

    if not hasattr(shapely, "constrained_delaunay_triangles"):
        raise ImportError("A polygon window needs Shapely 2.1: pip install 'shapely>=2.1'.")
    shapely.prepare(polygon)
    boxes = shapely.box(*pixels[:, :2].T, *(pixels[:, :2] + pixels[:, [2, 5]]).T)
    is_whole = shapely.covers(polygon, boxes)
    crossed = np.flatnonzero(~is_whole & shapely.intersects(polygon, boxes))
    parts = shapely.constrained_delaunay_triangles(shapely.intersection(boxes[crossed], polygon))
    triangles, owners = shapely.get_parts(parts, return_index=True)
    a, b, c, _ = shapely.get_coordinates(triangles).reshape(-1, 4, 2).swapaxes(0, 1)
    tiles = np.vstack([pixels[is_whole], np.column_stack([a, b - a, c - a, np.ones(len(a))])])
    return tiles, np.concatenate([np.flatnonzero(is_whole), crossed[owners]])


def _read_polygon(window: WindowLike) -> Polygon:
    """Read a polygon, or the union of those in a GeoSeries or a GeoDataFrame."""
    import shapely

    refuse_degrees(window, "window")
    is_one = isinstance(window, shapely.Geometry)
    parts = [window] if is_one else list(window.geometry)
    for part in parts or [None]:
        if not isinstance(part, shapely.Polygon | shapely.MultiPolygon) or part.is_empty:
            found = "nothing" if part is None or part.is_empty else f"a {part.geom_type}"
            raise ValueError(
                f"window holds {found}. Give a polygon or a multipolygon: the region surveyed."
            )
        if not part.is_valid:
            call = "shapely.make_valid(window, " if is_one else "window.make_valid("
            raise ValueError(
                f"window is an invalid polygon: {shapely.is_valid_reason(part)}. Mend it, and look "
                f"at the result: window = {call}method='structure', keep_collapsed=False)"
            )
    return window if is_one else shapely.union_all(parts)


def _read_bounds(window: WindowLike) -> tuple[tuple[float, float], tuple[float, float]]:
    cure = "Give ((x0, x1), (y0, y1)), all finite, with x0 < x1 and y0 < y1, or a Shapely polygon."
    bounds = read_numbers(window, "window", cure)
    if bounds.shape == (2, 2):
        (x0, x1), (y0, y1) = bounds.tolist()
        if x0 < x1 and 0 < (x1 - x0) * (y1 - y0) < math.inf:
            return (x0, x1), (y0, y1)
    raise ValueError(f"window is {window!r}, which is no rectangle. {cure}")
