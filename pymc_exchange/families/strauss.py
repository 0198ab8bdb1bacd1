"""The Strauss family of point patterns."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from pymc_exchange.errors import ExactSamplingError, warn
from pymc_exchange.families.base import Effort, Params, Size
from pymc_exchange.families.exponential import ExponentialFamily
from pymc_exchange.families.protocols import HasIndependentCase, HasPseudoLikelihood
from pymc_exchange.inputs import read_count, read_numbers, read_scalar
from pymc_exchange.kernels import strauss as kernels
from pymc_exchange.kernels.random import new_seed

# Nominal nanoseconds.
_DRAW_COST = 30_000.0
_MOVE_COST = 3000.0
_EVENT_COST = 55.0
_PROPOSAL_COST = 55.0
_NEIGHBOUR_COST = 4.0
_CALL_BUDGET = 3e7  # For one call of a kernel, after which Python can answer Ctrl-C.
_HISTORY_BUDGET = 5e7  # For the longest history of a small pattern. The shorter ones double it.

_HOPELESS_CROWDING = 10
_MOST_POINTS = 1e7
_DEFAULT_MOST_EVENTS = 2**26
_MOST_EVENTS = 2**30  # Labels are int32.


class StraussFamily(ExponentialFamily, HasPseudoLikelihood, HasIndependentCase):
    r"""Patterns of points that repel each other within a fixed distance.

    .. math:: \log f(x; \beta, \gamma) = n(x) \log \beta + s(x) \log \gamma

    Here :math:`n` counts the points and :math:`s` the pairs strictly closer than `radius`. The
    parameters are the scalars ``beta >= 0`` and ``0 <= gamma <= 1``. ``gamma = 1`` is the Poisson
    process and ``gamma = 0`` the hard-core process. A pattern is an (n, 2) array, which may end
    in rows of NaN as padding. The process lives on the window: no points lie outside it.

    Parameters
    ----------
    radius : float
        The distance below which two points interact.
    window : ((float, float), (float, float))
        The rectangle ``((x0, x1), (y0, y1))``.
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
    >>> family = StraussFamily(0.05, ((0, 1), (0, 1)))
    >>> family.statistics(family.sample(np.random.default_rng(0), 100, 0))["close_pairs"]
    0.0
    """

    has_transition = True
    param_names, statistic_names = ("beta", "gamma"), ("points", "close_pairs")

    def __init__(self, radius: float, window: Any, *, max_events: int | None = None) -> None:
        super().__init__()
        self.radius = read_scalar(radius, "radius")
        if not 0 < self.radius < math.inf:
            raise ValueError(f"radius must be a positive, finite distance, not {self.radius:g}.")
        self.window = _read_window(window)
        self.max_events = None if max_events is None else read_count(max_events, "max_events")
        if self.max_events is not None and self.max_events > _MOST_EVENTS:
            raise ValueError(f"max_events must be at most 2**30, not {max_events}.")
        (x0, x1), (y0, y1) = self.window
        self._area = (x1 - x0) * (y1 - y0)
        self._geometry = (x0, x1, y0, y1, self.radius)
        self._searched_area = min(3 * self.radius, x1 - x0) * min(3 * self.radius, y1 - y0)
        self._quadrature: tuple[np.ndarray, tuple[int, int], np.ndarray] | None = None

    def checked_data(self, x: Any) -> np.ndarray:
        return self._read_points(x, "The pattern")

    def read_data(self, x: Any, name: str = "The pattern") -> np.ndarray:
        _warn_of_repeats(points := self._read_points(x, name))
        return points

    def _read_points(self, x: Any, name: str) -> np.ndarray:
        cure = "Give one row for each point, with its x and y coordinates and nothing else."
        if isinstance(x, list | tuple | np.ndarray) and len(x) and np.ndim(x[0]) == 2:
            raise ValueError(f"{name} holds {len(x)} patterns. Make one variable for each pattern.")
        points = read_numbers(x, name, cure)
        if points.shape == (0,):
            return np.empty((0, 2))
        if points.ndim != 2 or points.shape[1] != 2:
            raise ValueError(f"{name} has shape {points.shape}, not (n, 2). {cure}")
        if [str(column).lower() for column in getattr(x, "columns", ())] == ["y", "x"]:
            warn(
                f"{name} has its y column first, which is read as x. Swap the columns, or give "
                "its values alone if the window is swapped too."
            )
        filled = np.flatnonzero(~np.isnan(points).all(axis=1))
        points = points[: filled.max(initial=-1) + 1]
        _refuse_points(
            np.isnan(points).any(axis=1),
            points,
            name,
            "with a missing coordinate. Complete or remove it: only whole rows at the end may "
            "be NaN, as padding.",
        )
        lower, upper = np.transpose(self.window)
        _refuse_points(
            ((points < lower) | (points > upper)).any(axis=1),
            points,
            name,
            f"outside the window {self.window}. Give the whole region that was surveyed as "
            "window=((x0, x1), (y0, y1)), or remove the point.",
        )
        return points

    def read_params(self, params: Params, size: Size | None) -> tuple[Params, Size]:
        if size:
            raise ValueError(
                f"size must be empty, not {size}, because Strauss patterns differ in length. "
                "Draw or observe them one at a time."
            )
        return super().read_params(params, size)

    def domain_problem(self, params: Params) -> str | None:
        beta, gamma = params
        if not 0 <= beta < math.inf:
            return f"beta must be finite and at least 0, not {beta:g}. Give it a positive prior."
        if not 0 <= gamma <= 1:
            return (
                f"gamma must be between 0 and 1, not {gamma:g}: the Strauss process cannot "
                "describe clustering. Give gamma a prior on that range."
            )
        return None

    def why_impossible(self, x: np.ndarray, params: Params) -> str:
        if params[0] == 0:
            return "beta = 0 allows no points. Check whatever multiplies it."
        distances, nearest = KDTree(x).query(x, 2)
        pair = sorted(nearest[distances[:, 1].argmin()].tolist())
        return (
            f"The points at the indices {pair[0]} and {pair[1]} are {distances[:, 1].min():.4g} "
            f"apart, but gamma = 0 allows no pair closer than the radius, {self.radius:g}. Lower "
            "the radius, or let gamma be positive."
        )

    def draw(self, rng: Generator, params: Params, size: Size, effort: Effort) -> np.ndarray:
        beta, gamma = params
        rate = self._rate(params)
        effort.add(0, _DRAW_COST)
        n = rng.poisson(rate)
        if gamma == 1 or beta == 0:
            effort.add(n, n * _EVENT_COST)
            lower, upper = np.transpose(self.window)
            return rng.uniform(lower, upper, (n, 2))

        event_cost = _EVENT_COST + _NEIGHBOUR_COST * beta * self._searched_area
        limit = int(effort.budget_share * self._limit(beta, gamma, event_cost))
        history = _History(rng, n, rate, int(_CALL_BUDGET / event_cost) + 1)
        depth = self._first_depth(beta, gamma)
        # No history that is too short for the first points to die can coalesce.
        while max(history.length, n) < limit:
            history.extend(depth if 1.5 * depth < limit else limit)
            effort.add(history.length, history.length * event_cost)
            pattern = history.coalesce(gamma, self._geometry)
            if pattern is not None:
                return pattern
            depth *= 2
        raise ExactSamplingError(
            f"No exact Strauss draw within {limit:,} births and deaths at beta = {beta:.4g}, "
            f"gamma = {gamma:.4g}, radius = {self.radius:.4g}. The work grows steeply once "
            f"beta * pi * radius**2 * (1 - gamma), here {self._crowding(beta, gamma):.3g}, passes "
            "about 8 at gamma = 0, 5 at gamma = 0.3, or 3 at gamma = 0.8. Raise max_events, narrow "
            "the prior, or ask for an approximation: give approximate=20 to the distribution."
        )

    def move(self, rng: Generator, x: np.ndarray, params: Params, effort: Effort) -> np.ndarray:
        beta, gamma = params
        rate = self._rate(params)
        # A number of proposals that depended on the pattern would not be reversible.
        proposals = 10 + int(3 * rate)
        cost = _PROPOSAL_COST + _NEIGHBOUR_COST * beta * self._searched_area
        effort.add(proposals, _MOVE_COST + proposals * cost)
        piece = int(_CALL_BUDGET / cost) + 1
        for done in range(0, proposals, piece):
            count = min(piece, proposals - done)
            x = kernels.birth_death(new_seed(rng), x, count, rate, gamma, self._geometry)
        return x

    def summarise(self, x: np.ndarray, params: Params) -> tuple[int, int]:
        neighbours = int(kernels.count_neighbours(x, x, self._geometry).sum())
        return len(x), (neighbours - len(x)) // 2

    def natural(self, params: Params) -> Params:
        return tuple(math.log(value) if value else -math.inf for value in params)

    def natural_slopes(self, params: Params) -> Params:
        return tuple(1 / value if value else 0.0 for value in params)

    def without_interaction(self, params: Params, size: Size) -> tuple[Params, float]:
        return (params[0], 1.0), self._rate(params)

    def log_pseudo_likelihood(self, x: np.ndarray, params: Params) -> float:
        """Return Besag's log pseudo-likelihood, with its integral taken on a regular grid."""
        beta, gamma = params
        known = self._quadrature
        if known is None or not np.array_equal(known[0], x):
            known = self._quadrature = (x.copy(), self.summarise(x, ()), self._covered_areas(x))
        _, (points, close_pairs), areas = known
        integral = beta * float(areas @ gamma ** np.arange(areas.size))
        return self.score((points, 2 * close_pairs), params) - integral

    def _covered_areas(self, x: np.ndarray) -> np.ndarray:
        """Return the areas that lie within the radius of exactly 0, 1, 2, ... points."""
        side = min(128 + 4 * math.isqrt(len(x)), 1024)
        axes = [low + (np.arange(side) + 0.5) / side * (high - low) for low, high in self.window]
        sites = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        counts = kernels.count_neighbours(x, sites, self._geometry)
        return np.bincount(counts) * (self._area / len(sites))

    def _rate(self, params: Params) -> float:
        """Return the mean number of points at gamma = 1, refusing more than memory can hold."""
        rate = float(params[0]) * self._area
        if rate > _MOST_POINTS:
            raise ExactSamplingError(
                f"At beta = {params[0]:.4g}, gamma = {params[1]:.4g}, beta times the window's area "
                f"is {rate:.3g}, and the Strauss samplers hold at most {_MOST_POINTS:.0e} points. "
                "Narrow the prior: beta is a number of points per unit of area."
            )
        return rate

    def _crowding(self, beta: float, gamma: float) -> float:
        """Return the mean number of dominating points that would block a birth."""
        return beta * (1 - gamma) * min(math.pi * self.radius * self.radius, self._area)

    def _first_depth(self, beta: float, gamma: float) -> int:
        """Guess how many events will be enough. The draw does not depend on the guess."""
        rate = beta * self._area
        slowdown = 1 + min(self._crowding(beta, gamma), 5) * (0.1 + gamma) / 3
        lifetimes = (math.log1p(rate) + 1.5) * slowdown
        return 16 + int(2 * rate * lifetimes)

    def _limit(self, beta: float, gamma: float, event_cost: float) -> float:
        """Return the longest history allowed. A large pattern gets more, unless it has no hope."""
        if self.max_events is not None:
            return self.max_events
        limit = _HISTORY_BUDGET / event_cost
        if self._crowding(beta, gamma) < _HOPELESS_CROWDING:
            limit = max(limit, 16 * self._first_depth(beta, gamma))
        return min(limit, _DEFAULT_MOST_EVENTS)


class _History:
    """The past of the dominating process, which only ever grows further back.

    It is kept in pieces of at most `piece` events, each the work of one call of a kernel.
    """

    def __init__(self, rng: Generator, n: int, rate: float, piece: int) -> None:
        self._event_seed, self._point_seed = new_seed(rng), new_seed(rng)
        self._first_label, self._rate, self._piece = n, rate, piece
        self._alive = np.arange(n, dtype=np.int32)
        self._peak = n
        self._pieces: list[np.ndarray] = []
        self.length = 0

    def extend(self, length: int) -> None:
        while self.length < length:
            count = min(self._piece, length - self.length)
            events, self._alive, peak = kernels.extend_history(
                self._event_seed, self._alive, self._first_label + self.length, count, self._rate
            )
            self._pieces.append(events)
            self._peak = max(self._peak, peak)
            self.length += count

    def coalesce(self, gamma: float, geometry: kernels.Geometry) -> np.ndarray | None:
        """Return the pattern at time 0, if it is the same from every start."""
        grid, heads = kernels.make_grid(geometry, self._rate)
        links = np.arange(1, self._peak + 1, dtype=np.int32)
        points, sure = np.empty((self._peak, 2)), np.zeros(self._peak, bool)
        labels = np.full(self._peak, -1, np.int32)
        state = (gamma, geometry, grid, heads, links, points, labels, sure)
        free = kernels.replay(self._point_seed, self._alive, True, *state, 0)
        for events in reversed(self._pieces):
            free = kernels.replay(self._point_seed, events, False, *state, free)
        rows = np.flatnonzero(labels >= 0)
        # The order of the rows depends on the starting time, but that of the labels does not.
        return points[rows[labels[rows].argsort()]] if sure[rows].all() else None


def _read_window(window: Any) -> tuple[tuple[float, float], tuple[float, float]]:
    cure = "Give ((x0, x1), (y0, y1)), all finite, with x0 < x1 and y0 < y1."
    bounds = read_numbers(window, "window", cure)
    if bounds.shape == (2, 2):
        (x0, x1), (y0, y1) = bounds.tolist()
        if x0 < x1 and 0 < (x1 - x0) * (y1 - y0) < math.inf:
            return (x0, x1), (y0, y1)
    raise ValueError(f"window is {window!r}, which is no rectangle. {cure}")


def _refuse_points(bad: np.ndarray, points: np.ndarray, name: str, problem: str) -> None:
    if bad.any():
        index = int(bad.argmax())
        point = tuple(points[index].tolist())
        raise ValueError(f"{name} has the point {point} at index {index}, {problem}")


def _warn_of_repeats(points: np.ndarray) -> None:
    _, first, place = np.unique(points @ [1, 1j], return_index=True, return_inverse=True)
    if len(repeats := np.flatnonzero(first[place] != np.arange(len(points)))):
        warn(
            f"The pattern has {len(repeats)} coincident points, the first at the indices "
            f"{first[place[repeats[0]]]} and {repeats[0]}. They have probability 0 under the "
            "model, and count as close pairs, which raises gamma. Drop rows that were recorded "
            "twice, or jitter coordinates that were rounded."
        )
