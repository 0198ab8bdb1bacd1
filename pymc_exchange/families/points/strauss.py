"""The Strauss family of point patterns."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from pymc_exchange.data.inputs import describe, read_count, read_parameter, read_scalar
from pymc_exchange.data.labels import Labelled, Role
from pymc_exchange.data.patterns import check_image, read_points, warn_of_repeats
from pymc_exchange.data.windows import Window, WindowLike
from pymc_exchange.families.exponential import ExponentialFamily
from pymc_exchange.families.points import kernels
from pymc_exchange.families.points.history import births_at, spread_over
from pymc_exchange.families.points.samplers import BirthsAndDeaths, DominatedFromThePast
from pymc_exchange.types import Array, ArrayLike, Data, Parameter, Params, Size

_MOST_EVENTS = 2**30  # Labels are int32.


class StraussFamily(ExponentialFamily):
    r"""Patterns of points that repel each other within a fixed distance.

    .. math:: \log f(x; \beta, \gamma) = \sum_i \log \beta(x_i) + s(x) \log \gamma

    Here :math:`s` counts the pairs strictly closer than `radius`. ``beta >= 0`` is a scalar, or a
    2-D array of pixels that covers the window's bounding box, with rows running up in y and columns
    along x. Pixels wholly outside the window may be NaN. ``gamma`` is from 0, which forbids close
    pairs, to 1, the Poisson process. A pattern is an (n, 2) array, which may end in rows of NaN as
    padding, or a GeoSeries or GeoDataFrame. The process lives on the window: no points lie outside.

    Parameters
    ----------
    radius : float
        The distance below which two points interact.
    window : ((float, float), (float, float)) or polygon
        The rectangle ``((x0, x1), (y0, y1))``; or a Shapely polygon or multipolygon, which may have
        holes; or a GeoSeries or GeoDataFrame of them.
    hard_core : float, optional
        No two points are closer than this, which is at most `radius`.
    max_events : int, optional
        How many births and deaths into the past an exact draw may go, at 4 bytes each, before
        it raises `ExactSamplingError`. The default is about 500,000, and grows for patterns
        of thousands of points to at most ``2**26``.

    Notes
    -----
    Draws use dominated coupling from the past on the birth-death-swap chain of Huber (2012).
    They are practical while :math:`\beta \pi r^2 (1 - \gamma)` is below about 8 at
    ``gamma = 0``, 5 at ``gamma = 0.3``, and 3 at ``gamma = 0.8``.

    Examples
    --------
    >>> import numpy as np, pymc_exchange as px
    >>> family = px.StraussFamily(0.05, ((0, 1), (0, 1)))
    >>> family.statistics(family.sample(np.random.default_rng(0), 100, 0))["close_pairs"]
    0.0
    """

    samplers, markov_transition = (DominatedFromThePast,), BirthsAndDeaths
    param_names, statistic_names = ("beta", "gamma"), ("points", "close_pairs")

    def __init__(
        self,
        radius: float,
        window: WindowLike,
        *,
        hard_core: float = 0.0,
        max_events: int | None = None,
    ) -> None:
        super().__init__()
        self.radius = read_scalar(radius, "radius")
        if not 0 < self.radius < math.inf:
            raise ValueError(f"radius must be a positive, finite distance, not {self.radius:g}.")
        self.hard_core = read_scalar(hard_core, "hard_core")
        if not 0 <= self.hard_core <= self.radius:
            raise ValueError(
                f"hard_core must be between 0 and the radius, {self.radius:g}, not "
                f"{self.hard_core:g}. For a hard core alone, give it as the radius, with gamma = 0."
            )
        self.region = Window(window)
        self.window = self.region.bounds if self.region.polygon is None else self.region.polygon
        self.max_events = None if max_events is None else read_count(max_events, "max_events")
        if self.max_events is not None and self.max_events > _MOST_EVENTS:
            raise ValueError(f"max_events must be at most 2**30, not {max_events}.")
        self._quadrature: tuple[Array, Size, Any] | None = None

    @property
    def geometry(self) -> tuple[float, float, float, float, float, float]:
        return (*self.region.bounds[0], *self.region.bounds[1], self.radius, self.hard_core)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "region" in state:
            self.__dict__.update(state)
        else:  # The first release had rectangles only.
            StraussFamily.__init__(
                self, state["radius"], state["window"], max_events=state["max_events"]
            )

    def checked_data(self, x: Data) -> Array:
        return read_points(x, self.region, "The pattern")

    def read_data(self, x: Data, name: str = "The pattern") -> Array:
        points = read_points(x, self.region, name)
        if self._breaks_hard_core(points):
            raise ValueError(
                f"{name} has a pair inside the hard core: {_closest_pair(points)}, and hard_core "
                f"is {self.hard_core:g}. Lower hard_core, or drop a point that was recorded twice."
            )
        warn_of_repeats(points)
        return points

    def log_density(self, x: Data, *params: ArrayLike) -> float:
        """Return log f(x; params), unnormalised. It is minus infinity inside the hard core."""
        x = self.checked_data(x)
        value = super().log_density(x, *params)
        return -math.inf if self._breaks_hard_core(x) else value

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        if size:
            raise ValueError(
                f"size must be empty, not {size}, because Strauss patterns differ in length. "
                "Draw or observe them one at a time."
            )
        self.count_params(params)
        beta = read_parameter(params[0], "beta")
        if not isinstance(beta, float):
            if beta.ndim != 2 or not beta.size:
                raise ValueError(
                    f"beta must be a scalar or a 2-D array of pixels, not of shape {beta.shape}."
                )
            beta = np.where(self.region.tiling(beta.shape).is_used, beta, 0.0)
        return (beta, read_scalar(params[1], "gamma")), ()

    def counted(self, shape: Size, k: int | None) -> Array | None:
        return self.region.tiling(shape).is_used if k == 0 and shape else None

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        return (
            [("pixel", 0), ("pixel", 1)] if k == 0 and len(shape) == 2 else super().roles(shape, k)
        )

    def check_labels(self, given: Labelled) -> None:
        check_image(given, self.region)

    def domain_problem(self, params: Params) -> str | None:
        beta, gamma = params
        least, most = (beta, beta) if isinstance(beta, float) else (beta.min(), beta.max())
        if not (least >= 0 and most < math.inf):
            found = describe(beta, ~(np.isfinite(beta) & (beta >= 0)))
            cure = "Give it a positive prior."
            if np.ndim(beta):
                cure = (
                    "That pixel is at least partly inside the window. Check that the rows run up "
                    "in y, and fill in the pixels on the boundary."
                )
            return f"beta must be finite and at least 0, not {found}. {cure}"
        if not 0 <= gamma <= 1:
            return (
                f"gamma must be between 0 and 1, not {gamma:g}: the Strauss process cannot "
                "describe clustering. Give gamma a prior on that range."
            )
        return None

    def why_impossible(self, x: Array, params: Params) -> str:
        beta = params[0]
        if not np.any(beta):
            return "beta = 0 allows no points. Check whatever multiplies it."
        at_points = beta.take(self.summarise(x, params)[0]) if np.ndim(beta) else np.ones(1)
        if not at_points.all():
            index = int(at_points.argmin())
            return (
                f"beta is 0 at the point {tuple(x[index].tolist())}, at index {index}. Check that "
                "its rows run up in y, and let it be positive wherever there are points."
            )
        return (
            f"gamma = 0 allows no pair closer than the radius, {self.radius:g}, but "
            f"{_closest_pair(x)}. Lower the radius, or let gamma be positive."
        )

    def at_radius(self, params: Params) -> "StraussFamily":
        """Return the family of fixed radius that these parameters mean."""
        return self

    def summarise(self, x: Array, params: Params) -> tuple[Any, int]:
        """Return the number of points, or for an image their pixels; and the close pairs."""
        pairs = (int(self._neighbours(x, x, self.radius).sum()) - len(x)) // 2
        is_image = len(params) and not isinstance(params[0], float)
        return self.region.pixels_of(x, params[0].shape) if is_image else len(x), pairs

    def score(self, summary: Params, params: Params) -> float:
        if isinstance(params[0], float):
            return super().score(summary, params)
        at_points = params[0].take(summary[0])
        trend = float(np.log(at_points).sum()) if at_points.all() else -math.inf
        return trend + super().score((0, summary[1]), (1.0, params[1]))

    def gradient(self, summary: Params, params: Params) -> Params:
        beta = params[0]
        if isinstance(beta, float):
            return super().gradient(summary, params)
        by_pixel = np.bincount(summary[0], 1 / beta.take(summary[0]), beta.size)
        return by_pixel.reshape(beta.shape), super().gradient((0, summary[1]), (1.0, params[1]))[1]

    def repulsion(self, params: Params) -> float:
        return float(params[1])

    def natural(self, params: Params) -> Params:
        return tuple(map(_log, params))

    def natural_slopes(self, params: Params) -> Params:
        return tuple(1 / value if value else 0.0 for value in params)

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        if self.hard_core:  # Nothing turns that off, short of having no points.
            return (0.0 * params[0], params[1]), 0.0
        return (params[0], 1.0), births_at(params[0], self.region).rate

    def log_pseudo_likelihood(self, x: Array, params: Params) -> float:
        """Return Besag's log pseudo-likelihood, with its integral taken on evenly spread sites."""
        (beta, gamma), known = params, self._quadrature
        if known is None or known[1] != np.shape(beta) or not np.array_equal(known[0], x):
            parts = self.summarise(x, params), self._covered_areas(x, np.shape(beta))
            known = self._quadrature = (x.copy(), np.shape(beta), parts)
        (points, close_pairs), areas = known[2]
        integral = float(areas @ np.ravel(beta) @ gamma ** np.arange(areas.shape[0]))
        return self.score((points, 2 * close_pairs), params) - integral

    def _covered_areas(self, x: Array, shape: Size) -> Array:
        """Return each pixel's areas within the radius of exactly 0, 1, 2, ... points, by column."""
        count = min(128 + 4 * math.isqrt(len(x)), 1024) ** 2
        sites, pixels = spread_over(self.region, shape, count)
        counts = self._neighbours(x, sites, self.radius)
        areas = np.full(count, self.region.area / count)
        if self.hard_core:
            areas[self._neighbours(x, sites, self.hard_core) > 0] = 0.0
        return csr_array((areas, (counts, pixels)), (counts.max() + 1, math.prod(shape)))

    def _neighbours(self, x: Array, sites: Array, distance: float) -> Array:
        return kernels.count_neighbours(x, sites, (*self.geometry[:4], distance, 0.0))

    def _breaks_hard_core(self, x: Array) -> bool:
        return bool(self.hard_core and (self._neighbours(x, x, self.hard_core) > 1).any())


def _log(value: Parameter) -> Parameter:
    if isinstance(value, float):
        return math.log(value) if value else -math.inf
    with np.errstate(divide="ignore"):
        return np.log(value)


def _closest_pair(x: Array) -> str:
    distances, nearest = KDTree(x).query(x, 2)
    i, j = sorted(nearest[distances[:, 1].argmin()].tolist())
    return f"the points at the indices {i} and {j} are {distances[:, 1].min():.4g} apart"
