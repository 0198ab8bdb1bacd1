"""The Poisson process of intensity beta, from which every sampler proposes its births."""

from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, kernel
from pymc_exchange.compiled.random import choose, uniform
from pymc_exchange.data.windows import Box, Window
from pymc_exchange.families.points.neighbours import put
from pymc_exchange.types import Array, Parameter, Size

#: A window's tiles, as `windows.Tiling` has them, and a running total of their shares of births,
#: which goes through all the tiles for each type in turn. None stands for one type in the whole
#: box with a constant beta, which numba then compiles on its own.
Source = tuple[np.ndarray, np.ndarray]

#: Multiples of these, modulo 1, fill a square evenly: they are powers of the plastic number.
_EVEN_STEPS = np.array([0.7548776662466927, 0.5698402909980532])
#: The search grid covers the bounding box, of which the points may use only a small part.
_MOST_SPARE = 16


class Births(NamedTuple):
    source: Source | None
    rate: float  #: the integral of beta over the window, for all types together
    by_type: Array  #: for each type, the mean of its beta at one of its births
    beta: float  #: their sum
    grid_points: float  #: how many points the bounding box would hold at that intensity


def image_shape(shape: Size) -> Size:
    """Return the axes of beta's pixels, if it has any. An axis for types may stand before them."""
    return shape[len(shape) % 2 :]


def births_at(beta: Parameter, window: Window) -> Births:
    if isinstance(beta, float):
        rate, by_type, typical = beta * window.area, np.array([beta]), beta
        if window.polygon is None:
            return Births(None, rate, by_type, beta, rate)
        tiling = window.tiling(())
        totals = tiling.running_areas
    else:
        tiling = window.tiling(image_shape(beta.shape))
        images = beta.reshape(-1, tiling.is_used.size)
        totals, rate, by_type, typical = _add_up_tiles(tiling.areas, tiling.pixels, images)
    grid_points = min(typical * window.box_area, _MOST_SPARE * rate)
    return Births((tiling.tiles, totals), rate, by_type, typical, grid_points)


def spread_over(window: Window, shape: Size, count: int) -> tuple[Array, Array]:
    """Return evenly spread sites, and their pixels in an image of this shape."""
    tiling, steps = window.tiling(shape), np.arange(count)[:, None] + 0.5
    uniforms = np.hstack([steps * _EVEN_STEPS % 1, steps / count])
    sites, chosen = place_all((tiling.tiles, tiling.running_areas), window.box, uniforms, 2)
    return sites, tiling.pixels[chosen]


@kernel
def _add_up_tiles(areas: Array, pixels: Array, images: Array) -> tuple[Array, float, Array, float]:
    """Return the running total of area times beta, its end, and `by_type` and `beta` of Births."""
    totals, by_type = np.empty(len(images) * len(areas)), np.empty(len(images))
    total = typical = 0.0
    for kind in range(len(images)):
        beta, own, before, squares = images[kind], totals[kind * len(areas) :], total, 0.0
        for i in range(len(areas)):
            value = beta[np.uint64(pixels[i])]
            total += areas[i] * value
            squares += areas[i] * value * value
            own[i] = total
        by_type[kind] = squares / (total - before) if total > before else 0.0
        typical += by_type[kind]
    return totals, total, by_type, typical


@helper
def _in_tile(tiles: Array, choice: int, u: float, v: float, box: Box) -> tuple[float, float, int]:
    """Return a place and a type, given an index of a source's totals and two uniform numbers."""
    kind = int(choice / len(tiles))
    tile = choice - kind * len(tiles)
    if tiles[tile, 6] * (u + v) > 1.0:  # Fold a parallelogram onto its triangle.
        u, v = 1.0 - u, 1.0 - v
    x = tiles[tile, 0] + (u * tiles[tile, 2] + v * tiles[tile, 4])
    y = tiles[tile, 1] + (u * tiles[tile, 3] + v * tiles[tile, 5])
    return min(max(x, box[0]), box[1]), min(max(y, box[2]), box[3]), kind


@helper
def place(key: int, source: Source | None, box: Box) -> tuple[float, float, int]:
    """Return the place and the type that a key stands for, with a density in proportion to beta."""
    u, v, (x0, x1, y0, y1) = uniform(key, 0), uniform(key, 1), box
    if source is None:
        return min(x0 + u * (x1 - x0), x1), min(y0 + v * (y1 - y0), y1), 0
    return _in_tile(source[0], choose(source[1], uniform(key, 4)), u, v, box)


@kernel
def place_all(source: Source, box: Box, uniforms: Array, columns: int) -> tuple[Array, Array]:
    """Return a point, and its index in the totals, for each row of three uniform numbers."""
    points, chosen = np.empty((len(uniforms), columns)), np.empty(len(uniforms), np.int64)
    for i in range(len(uniforms)):
        allow_interrupt(i, 128)
        chosen[i] = choose(source[1], 1.0 - uniforms[i, 2])
        x, y, kind = _in_tile(source[0], chosen[i], uniforms[i, 0], uniforms[i, 1], box)
        put(points, i, x, y, kind)
    return points, chosen
