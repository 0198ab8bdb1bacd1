"""The exact sampler and the transition of Strauss patterns."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.effort import Effort
from pymc_exchange.families.points import kernels
from pymc_exchange.families.points.history import Births, History, births_at
from pymc_exchange.families.sampler import Sampler
from pymc_exchange.families.transition import Transition
from pymc_exchange.types import Array, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.points.strauss import StraussFamily

# Nominal nanoseconds.
_DRAW_COST = 30_000.0
_MOVE_COST = 3000.0
_EVENT_COST = 55.0
_PROPOSAL_COST = 55.0
_NEIGHBOUR_COST = 4.0
_PIXEL_COST = 4.0
_CALL_BUDGET = 3e7  # For one call of a kernel, after which Python can answer Ctrl-C.
_HISTORY_BUDGET = 5e7  # For the longest history of a small pattern. The shorter ones double it.

_HOPELESS_CROWDING = 10
_MOST_POINTS = 1e7
_DEFAULT_MOST_EVENTS = 2**26


class DominatedFromThePast(Sampler["StraussFamily"]):
    """Dominated coupling from the past, on the birth-death-swap chain of Huber (2012)."""

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        family, effort = self.family.at_radius(params), self.effort
        births, gamma = _births(family, params, effort), params[1]
        effort.add(0, _DRAW_COST)
        n = rng.poisson(births.rate)
        if (gamma == 1 and not family.hard_core) or not births.rate:
            effort.add(n, n * _EVENT_COST)
            if births.source is None:
                return rng.uniform(family.region.lower, family.region.upper, (n, 2))
            return kernels.place_all(births.source, family.geometry, rng.random((n, 3)))[0]

        event_cost = _EVENT_COST + _search_cost(family, births)
        limit = int(budget_share * _most_events(family, births, gamma, event_cost))
        history = History(rng, n, births, int(_CALL_BUDGET / event_cost) + 1)
        depth = _first_depth(family, births, gamma)
        # No history that is too short for the first points to die can coalesce.
        while max(history.length, n) < limit:
            history.extend(depth if 1.5 * depth < limit else limit)
            effort.add(history.length, history.length * event_cost)
            pattern = history.coalesce(gamma, family.geometry)
            if pattern is not None:
                return pattern
            depth *= 2
        raise ExactSamplingError(
            f"No exact Strauss draw within {limit:,} births and deaths at {_describe(params)}, "
            f"radius = {family.radius:.4g}. The work grows steeply once beta * pi * radius**2 * "
            f"(1 - gamma), here {_crowding(family, np.max(params[0]), gamma):.3g}, passes "
            "about 8 at gamma = 0, 5 at gamma = 0.3, or 3 at gamma = 0.8. Raise max_events, narrow "
            "the prior, or ask for an approximation: give approximate='auto' to the distribution."
        )


class BirthsAndDeaths(Transition["StraussFamily"]):
    """Metropolis proposals, each a birth or a death."""

    def move(self, rng: Generator, x: Array, params: Params) -> Array:
        family = self.family.at_radius(params)
        births = _births(family, params, self.effort)
        # A number of proposals that depended on the pattern would not be reversible.
        proposals = 10 + int(3 * births.rate)
        cost = _PROPOSAL_COST + _search_cost(family, births)
        self.effort.add(proposals, _MOVE_COST + proposals * cost)
        arguments = births.source, births.rate, births.grid_points, params[1], family.geometry
        return kernels.birth_death(new_seed(rng), x, proposals, *arguments)

    def far_starts(self, rng: Generator, x: Array, params: Params) -> list[Array]:
        return [x[:0]]


def _births(family: "StraussFamily", params: Params, effort: Effort) -> Births:
    """Return the process at gamma = 1, refusing more points than memory can hold."""
    births = births_at(params[0], family.region)
    effort.add(0, _PIXEL_COST * getattr(params[0], "size", 0))
    if not births.rate <= _MOST_POINTS:
        raise ExactSamplingError(
            f"At {_describe(params)}, beta times the window's area is {births.rate:.3g}, and "
            f"the Strauss samplers hold at most {_MOST_POINTS:.0e} points. "
            "Narrow the prior: beta is a number of points per unit of area."
        )
    return births


def _search_cost(family: "StraussFamily", births: Births) -> float:
    """Return the nominal nanoseconds that it takes to find one point's neighbours."""
    area = math.prod(min(3 * family.radius, high - low) for low, high in family.region.bounds)
    return _NEIGHBOUR_COST * births.beta * area


def _crowding(family: "StraussFamily", beta: float, gamma: float) -> float:
    """Return the mean number of dominating points that would block a birth."""
    radii = family.radius, family.hard_core
    disc, core = (min(math.pi * r * r, family.region.area) for r in radii)
    return beta * ((1 - gamma) * disc + gamma * core)


def _first_depth(family: "StraussFamily", births: Births, gamma: float) -> int:
    """Guess how many events will be enough. The draw does not depend on the guess."""
    slowdown = 1 + min(_crowding(family, births.beta, gamma), 5) * (0.1 + gamma) / 3
    lifetimes = (math.log1p(births.rate) + 1.5) * slowdown
    return 16 + int(2 * births.rate * lifetimes)


def _most_events(family: "StraussFamily", births: Births, gamma: float, event_cost: float) -> float:
    """Return the longest history allowed. A large pattern gets more, unless it has no hope."""
    if family.max_events is not None:
        return family.max_events
    limit = _HISTORY_BUDGET / event_cost
    if _crowding(family, births.beta, gamma) < _HOPELESS_CROWDING:
        limit = max(limit, 16 * _first_depth(family, births, gamma))
    return min(limit, _DEFAULT_MOST_EVENTS)


def _describe(params: Params) -> str:
    beta, gamma = params[:2]
    return f"beta {'up to' if np.ndim(beta) else '='} {np.max(beta):.4g}, gamma = {gamma:.4g}"
