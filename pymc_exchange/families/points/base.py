"""What all point processes share: a window, an intensity beta, and an interaction gamma."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import xlogy

from pymc_exchange.data.inputs import describe, read_parameter
from pymc_exchange.data.labels import Labelled, Role
from pymc_exchange.data.patterns import check_image, read_points, warn_of_repeats
from pymc_exchange.data.windows import Window, WindowLike
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.base import Family
from pymc_exchange.families.effort import Effort
from pymc_exchange.families.points.birth_death import BirthsAndDeaths
from pymc_exchange.families.points.births import Births, births_at, image_shape
from pymc_exchange.families.points.quadrature import Quadrature
from pymc_exchange.types import Array, ArrayLike, Data, Parameter, Params, Size

# Nominal nanoseconds.
_NEIGHBOUR_COST = 4.0
_PIXEL_COST = 4.0

_MOST_POINTS = 1e7


class UnknownRadius(NamedTuple):
    """In place of a family's radius, this makes the radius its third parameter."""

    shape: Size


class PointProcess(Family):
    """log f is the sum of log beta at the points, plus a statistic times log gamma.

    The radius, gamma and the statistic have one shape. A subclass says what the statistic is.
    """

    markov_transition = BirthsAndDeaths
    param_names: tuple[str, ...] = ("beta", "gamma")
    #: A pattern has x and y, and a third column if its points have types.
    columns, type_count = 2, 1
    hard_core: Parameter = 0.0
    #: Geyer's, or None where f is a product over pairs.
    saturation: float | None = None

    def __init__(self, radius: ArrayLike | UnknownRadius, window: WindowLike) -> None:
        self.region = Window(window)
        self.window = self.region.bounds if self.region.polygon is None else self.region.polygon
        #: None, if it is unknown.
        self.radius: Any = None
        if isinstance(radius, UnknownRadius):
            self.shape = self.read_shape(radius.shape)
            self.param_names = (*self.param_names, "radius")
            # log f has a step at every distance between two points. The pseudo-likelihood's
            # integral would be needed afresh at each radius, and costs more than a draw.
            self.gradient = self.log_pseudo_likelihood = None  # type: ignore[assignment]
        else:
            self.shape = self.read_shape(np.shape(read_parameter(radius, "radius")))
            self.radius = self.read_entries(np.copy(read_parameter(radius, "radius")), "radius")
            if problem := self.radius_problem(self.radius):
                raise ValueError(problem)
        self._quadrature: Quadrature | None = None

    @abstractmethod
    def interactions(self, x: Array, params: Params) -> Parameter:
        """Return the statistic that multiplies log gamma."""

    @abstractmethod
    def birth_powers(self, x: Array, sites: Array) -> Array:
        """Return the power of each factor in its row of the table that a birth at a site brings."""

    @abstractmethod
    def death_powers(self, x: Array) -> Parameter:
        """Return the powers of gamma that each point's death would take away, summed."""

    @abstractmethod
    def gamma_problem(self, gamma: Parameter) -> str | None:
        """Say why gamma is outside its range, if it is."""

    # Reading

    def read_shape(self, shape: Size) -> Size:
        """Check the shape in which the radius was given, and return that of gamma."""
        if shape:
            raise ValueError(f"radius must be a scalar, not an array of shape {shape}.")
        return ()

    def read_entries(self, value: ArrayLike, name: str) -> Parameter:
        """Read gamma or the radius."""
        entries = read_parameter(value, name)
        if getattr(entries, "shape", ()) != self.shape:
            wanted = f"a vector of length {self.shape[0]}" if self.shape else "a scalar"
            raise ValueError(
                f"{name} must be {wanted}, as the radius is, not of shape {np.shape(entries)}."
            )
        return entries

    def read_beta(self, value: ArrayLike) -> Parameter:
        beta = read_parameter(value, "beta")
        if not isinstance(beta, float) and (beta.ndim != 2 or not beta.size):
            raise ValueError(
                f"beta must be a scalar or a 2-D array of pixels, not of shape {beta.shape}."
            )
        return beta

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        if size:
            raise ValueError(
                f"size must be empty, not {size}, because patterns differ in length. "
                "Draw or observe them one at a time."
            )
        self.count_params(params)
        beta = self.read_beta(params[0])
        if _is_image(beta):
            beta = np.where(self.study_area(np.shape(beta), 0), beta, 0.0)  # type: ignore[arg-type]
        return (beta, *map(self.read_entries, params[1:], self.param_names[1:])), ()

    def read_pattern(self, x: Data, name: str) -> Array:
        return read_points(x, self.region, name)

    def checked_data(self, x: Data) -> Array:
        return self.read_pattern(x, "The pattern")

    def read_data(self, x: Data, name: str = "The pattern") -> Array:
        points = self.read_pattern(x, name)
        if (pair := self._pair_in_hard_core(points)) is not None:
            raise ValueError(
                f"{name} has a pair inside the hard core: {pair}, and hard_core is "
                f"{_show(self.hard_core)}. Lower hard_core, or drop a point recorded twice."
            )
        warn_of_repeats(points[:, :2])
        return points

    def study_area(self, shape: Size, k: int) -> Array | None:
        return self.region.tiling(shape[-2:]).is_used if k == 0 and len(shape) > 1 else None

    def counted(self, shape: Size, k: int | None) -> Array | None:
        area = None if k is None else self.study_area(shape, k)
        return None if area is None else np.broadcast_to(area, shape)

    def roles(self, shape: Size, k: int | None) -> list[Role | None]:
        return (
            [("pixel", 0), ("pixel", 1)] if k == 0 and len(shape) == 2 else super().roles(shape, k)
        )

    def check_labels(self, given: Labelled) -> None:
        check_image(given, self.region)
        super().check_labels(given)

    def radius_problem(self, radius: Parameter) -> str | None:
        if np.all((radius > 0) & (radius < math.inf)):
            return None
        if self.radius is None:
            return f"radius must be positive and finite, not {_show(radius)}. Give it such a prior."
        return f"radius must be a positive, finite distance, not {_show(radius)}."

    def domain_problem(self, params: Params) -> str | None:
        beta = params[0]
        least, most = (beta, beta) if isinstance(beta, float) else (beta.min(), beta.max())
        if not (least >= 0 and most < math.inf):
            found = describe(beta, ~(np.isfinite(beta) & (beta >= 0)))
            cure = "Give it a positive prior."
            if _is_image(beta):
                cure = (
                    "That pixel is at least partly inside the window. Check that the rows run up "
                    "in y, and fill in the pixels on the boundary."
                )
            return f"beta must be finite and at least 0, not {found}. {cure}"
        if self.radius is None and (problem := self.radius_problem(params[2])):
            return problem
        return self.gamma_problem(params[1])

    def why_impossible(self, x: Array, params: Params) -> str:
        beta = params[0]
        if not np.any(beta):
            return "beta = 0 allows no points. Check whatever multiplies it."
        at_points = np.take(beta, self._entries(x, np.shape(beta)))
        if not at_points.all():
            index = int(at_points.argmin())
            rows = "Check that its rows run up in y, and let" if _is_image(beta) else "Let"
            return (
                f"beta is 0 at the point {tuple(x[index].tolist())}, at index {index}. {rows} it "
                "be positive wherever there are points."
            )
        return (
            f"gamma = 0 allows no pair closer than the radius, {_show(self.radius_at(params))}, "
            f"but {self._forbidden_pair(x, self.table(params))}. Lower the radius, or let gamma "
            "be positive."
        )

    def describe(self, params: Params) -> str:
        beta = params[0]
        intensity = f"up to {np.max(beta):.4g}" if _is_image(beta) else f"= {_show(beta)}"
        radius = self.radius_at(params)
        return f"beta {intensity}, gamma = {_show(params[1])}, radius = {_show(radius)}"

    # The density

    def log_density(self, x: Data, *params: ArrayLike) -> float:
        """Return log f(x; params), unnormalised. It is minus infinity inside the hard core."""
        x = self.checked_data(x)
        value = super().log_density(x, *params)
        return -math.inf if self._pair_in_hard_core(x) else value

    def summarise(self, x: Array, params: Params) -> Any:
        """Return the points' number, or their entries of an array beta; and the statistic.

        If the radius is unknown, nothing is sufficient but the pattern.
        """
        return x if self.radius is None else self._count(x, params)

    def score(self, summary: Any, params: Params) -> float:
        points, interactions = self._count(summary, params) if self.radius is None else summary
        beta, gamma = params[:2]
        trend = (
            _log_power(beta, points) if isinstance(beta, float) else _log(beta.take(points)).sum()
        )
        return float(trend + _log_power(gamma, interactions))

    def gradient(self, summary: Params, params: Params) -> Params:
        (points, interactions), (beta, gamma) = summary, params
        if not isinstance(beta, float):
            points = np.bincount(points, minlength=beta.size).reshape(beta.shape)
        return _power_slope(beta, points), _power_slope(gamma, interactions)

    def natural(self, params: Params) -> Params:
        return tuple(map(_log, params))

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        beta, gamma, *radius = params
        if np.any(self.hard_core):  # Nothing turns that off, short of having no points.
            return (0.0 * beta, gamma, *radius), 0.0
        return (beta, 0.0 * gamma + 1.0, *radius), births_at(beta, self.region).rate

    def log_pseudo_likelihood(self, x: Array, params: Params) -> float:
        """Return Besag's log pseudo-likelihood, with its integral taken on evenly spread sites."""
        shape, known = np.shape(params[0]), self._quadrature
        if known is None or known.shape != shape or not np.array_equal(known.x, x):
            known = self._quadrature = Quadrature(self, x, shape)
        at_points = self.score((self._count_points(x, params), known.death_powers), params)
        return at_points - known.integral(params[0], self.table(params))

    def _count(self, x: Array, params: Params) -> tuple[Any, Parameter]:
        return self._count_points(x, params), self.interactions(x, params)

    def _count_points(self, x: Array, params: Params) -> Any:
        is_scalar = not params or isinstance(params[0], float)
        return len(x) if is_scalar else self._entries(x, params[0].shape)

    def _entries(self, x: Array, shape: Size) -> Array:
        """Return each point's flat index in a beta of this shape."""
        image = image_shape(shape)
        first = self.types_of(x) * math.prod(image)
        return first + self.region.pixels_of(x[:, :2], image) if image else first

    # What the kernels need

    def types_of(self, x: Array) -> Array:
        return x[:, 2].astype(np.intp) if self.columns > 2 else np.zeros(len(x), np.intp)

    def radius_at(self, params: Params) -> Parameter:
        return params[2] if self.radius is None else self.radius

    def table(self, params: Params) -> Array:
        """Return the radii and factors by two types and a band, as `neighbours` describes them."""
        table = self.radii(params).copy()
        gamma, count = params[1], self.type_count
        table[:, :, 1:, 1] = gamma if isinstance(gamma, float) else gamma.reshape(count, count, -1)
        return table

    def births(self, params: Params, effort: Effort) -> Births:
        """Return the process at gamma = 1, refusing more points than memory can hold."""
        births = births_at(params[0], self.region)
        effort.add(0, _PIXEL_COST * getattr(params[0], "size", 0))
        if not births.rate <= _MOST_POINTS:
            raise ExactSamplingError(
                f"At {self.describe(params)}, beta times the window's area is {births.rate:.3g}, "
                f"and the samplers hold at most {_MOST_POINTS:.0e} points. "
                "Narrow the prior: beta is a number of points per unit of area."
            )
        return births

    def search_cost(self, params: Params, births: Births) -> float:
        """Return the nominal nanoseconds that it takes to find one point's neighbours."""
        radius, (x0, x1, y0, y1) = self.radius_at(params), self.region.box
        side = 3 * (radius if isinstance(radius, float) else float(radius.max()))
        return _NEIGHBOUR_COST * births.beta * min(side, x1 - x0) * min(side, y1 - y0)

    def make_table(self, radius: Parameter) -> Array:
        """Return a table of these radii and the hard core, with every factor 0."""
        radii = np.reshape(radius, (self.type_count, self.type_count, -1))
        table = np.zeros((*radii.shape[:2], 1 + radii.shape[2], 2))
        table[:, :, 0, 0], table[:, :, 1:, 0] = np.square(self.hard_core), np.square(radii)
        return table

    def radii(self, params: Params) -> Array:
        """Return that table for these parameters. A fixed radius needs none of them."""
        return self.make_table(params[2]) if self.radius is None else self._fixed_radii

    @cached_property
    def _fixed_radii(self) -> Array:
        return self.make_table(self.radius)

    def _pair_in_hard_core(self, x: Array) -> str | None:
        if not np.any(self.hard_core):
            return None
        return self._forbidden_pair(x, self.make_table(np.zeros(self.shape)))

    def _forbidden_pair(self, x: Array, table: Array) -> str | None:
        """Describe the closest pair whose factor is 0, if there is any."""
        pairs = KDTree(x[:, :2]).query_pairs(
            1.001 * table[..., 0].max() ** 0.5, output_type="ndarray"
        )
        gaps = np.square(x[pairs[:, 0], :2] - x[pairs[:, 1], :2]).sum(axis=1)
        bands = table[tuple(self.types_of(x)[pairs].T)]
        is_inside = gaps[:, None] < bands[..., 0]
        factors = bands[np.arange(len(pairs)), is_inside.argmax(axis=1), 1]
        if not (is_forbidden := is_inside.any(axis=1) & (factors == 0)).any():
            return None
        closest = np.where(is_forbidden, gaps, np.inf).argmin()
        i, j = pairs[closest]
        return f"the points at the indices {i} and {j} are {gaps[closest] ** 0.5:.4g} apart"


def _is_image(beta: Parameter) -> bool:
    return not isinstance(beta, float) and beta.ndim > 1


def _show(value: Parameter) -> str:
    return f"{value:.4g}" if np.ndim(value) == 0 else f"[{', '.join(map(_show, value))}]"  # type: ignore[arg-type]


def _log(value: Any) -> Any:
    if isinstance(value, float):
        return math.log(value) if value else -math.inf
    with np.errstate(divide="ignore"):
        return np.log(value)


def _log_power(base: Parameter, power: Any) -> float:
    """Return the log of the product of base**power, in which 0**0 is 1."""
    if isinstance(base, float):
        return power * _log(base) if power else 0.0
    return float(xlogy(power, base).sum())


def _power_slope(base: Parameter, power: Any) -> Parameter:
    """Return the derivative of that by the base, or 0 where the base is."""
    if isinstance(base, float):
        return power / base if base else 0.0
    return np.divide(power, base, out=np.zeros(base.shape), where=base > 0)
