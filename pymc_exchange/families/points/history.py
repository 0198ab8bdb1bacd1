"""The Poisson process that dominates a Strauss process: where it gives birth, and its past."""

from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.windows import Window
from pymc_exchange.families.points import kernels
from pymc_exchange.types import Array, Generator, Parameter

#: Multiples of these, modulo 1, fill a square evenly: they are powers of the plastic number.
_EVEN_STEPS = np.array([0.7548776662466927, 0.5698402909980532])
#: The search grid covers the bounding box, of which the points may use only a small part.
_MOST_SPARE = 16


class Births(NamedTuple):
    source: kernels.Source | None
    rate: float  #: the integral of beta over the window
    beta: float  #: the mean of beta at a birth
    grid_points: float  #: how many points the bounding box would hold at that intensity


def births_at(beta: Parameter, window: Window) -> Births:
    if isinstance(beta, float):
        if window.polygon is None:
            return Births(None, beta * window.area, beta, beta * window.area)
        tiling, rate, typical = window.tiling(()), beta * window.area, beta
        totals = tiling.running_areas
    else:
        tiling = window.tiling(beta.shape)
        totals, rate, typical = kernels.add_up_tiles(tiling.areas, tiling.pixels, beta.ravel())
    return Births(
        (tiling.tiles, totals), rate, typical, min(typical * window.box_area, _MOST_SPARE * rate)
    )


def spread_over(window: Window, shape: tuple[int, ...], count: int) -> tuple[Array, ...]:
    """Return evenly spread sites, and their pixels in an image of this shape."""
    tiling, steps = window.tiling(shape), np.arange(count)[:, None] + 0.5
    uniforms = np.hstack([steps * _EVEN_STEPS % 1, steps / count])
    geometry = (*window.bounds[0], *window.bounds[1], 0.0, 0.0)
    sites, chosen = kernels.place_all((tiling.tiles, tiling.running_areas), geometry, uniforms)
    return sites, tiling.pixels[chosen]


class History:
    """The past of the dominating process, which only ever grows further back.

    It is kept in pieces of at most `piece` events, each the work of one call of a kernel.
    """

    def __init__(self, rng: Generator, n: int, births: Births, piece: int) -> None:
        self._event_seed, self._point_seed = new_seed(rng), new_seed(rng)
        self._first_label, self._births, self._piece = n, births, piece
        self._alive = np.arange(n, dtype=np.int32)
        self._peak = n
        self._pieces: list[Array] = []
        self.length = 0

    def extend(self, length: int) -> None:
        while self.length < length:
            count = min(self._piece, length - self.length)
            events, self._alive, peak = kernels.extend_history(
                self._event_seed,
                self._alive,
                self._first_label + self.length,
                count,
                self._births.rate,
            )
            self._pieces.append(events)
            self._peak = max(self._peak, peak)
            self.length += count

    def coalesce(self, gamma: float, geometry: kernels.Geometry) -> Array | None:
        """Return the pattern at time 0, if it is the same from every start."""
        grid, heads = kernels.make_grid(geometry, self._births.grid_points)
        links = np.arange(1, self._peak + 1, dtype=np.int32)
        points, sure = np.empty((self._peak, 2)), np.zeros(self._peak, bool)
        labels = np.full(self._peak, -1, np.int32)
        state = (gamma, self._births.source, geometry, grid, heads, links, points, labels, sure)
        free = kernels.replay(self._point_seed, self._alive, True, *state, 0)
        for events in reversed(self._pieces):
            free = kernels.replay(self._point_seed, events, False, *state, free)
        rows = np.flatnonzero(labels >= 0)
        # The order of the rows depends on the starting time, but that of the labels does not.
        return points[rows[labels[rows].argsort()]] if sure[rows].all() else None
