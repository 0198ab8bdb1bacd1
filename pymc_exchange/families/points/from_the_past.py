"""The exact sampler of pairwise repulsion."""

import math
from typing import TYPE_CHECKING

from pymc_exchange.compiled.jit import lean_kernel
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.points.births import place_all
from pymc_exchange.families.points.history import History
from pymc_exchange.families.sampler import Sampler
from pymc_exchange.types import Array, Generator, Params

if TYPE_CHECKING:
    from pymc_exchange.families.points.pairwise import PairwiseProcess

# Nominal nanoseconds.
_DRAW_COST = 30_000.0
_EVENT_COST = 55.0
_CALL_BUDGET = 3e7  # For one call of a kernel, after which Python can answer Ctrl-C.
_HISTORY_BUDGET = 5e7  # For the longest history of a small pattern. The shorter ones double it.

_HOPELESS_CROWDING = 10
_DEFAULT_MOST_EVENTS = 2**26


class DominatedFromThePast(Sampler["PairwiseProcess"]):
    """Dominated coupling from the past, on the birth-death-swap chain of Huber (2012)."""

    family: "PairwiseProcess"

    def draw(self, rng: Generator, params: Params, budget_share: float) -> Array:
        family, region, effort = self.family, self.family.region, self.effort
        births, table = family.births(params, effort), family.table(params)
        crowding, gamma = crowding_of(table, births.by_type, region.area)
        effort.add(0, _DRAW_COST)
        n = rng.poisson(births.rate)
        # Crowding counts no band beyond the window's area, so the table has the last word.
        if not crowding and (not births.rate or not table[..., 0][table[..., 1] < 1].any()):
            effort.add(n, n * _EVENT_COST)
            if births.source is None:
                return rng.uniform(region.lower, region.upper, (n, 2))
            return place_all(births.source, region.box, rng.random((n, 3)), family.columns)[0]

        event_cost = _EVENT_COST + family.search_cost(params, births)
        depth = _first_depth(births.rate, crowding, gamma)
        limit = int(budget_share * (family.max_events or _most_events(depth, crowding, event_cost)))
        history = History(rng, n, births, int(_CALL_BUDGET / event_cost) + 1)
        # No history that is too short for the first points to die can coalesce.
        while max(history.length, n) < limit:
            history.extend(depth if 1.5 * depth < limit else limit)
            effort.add(history.length, history.length * event_cost)
            pattern = history.coalesce(table, region.box, family.columns)
            if pattern is not None:
                return pattern
            depth *= 2
        raise ExactSamplingError(
            f"No exact Strauss draw within {limit:,} births and deaths at "
            f"{family.describe(params)}. The work grows steeply once beta * pi * radius**2 * "
            f"(1 - gamma), summed over any bands and types and here {crowding:.3g}, passes "
            "about 8 at gamma = 0, 5 at gamma = 0.3, or 3 at gamma = 0.8. Raise max_events, narrow "
            "the prior, or ask for an approximation: give approximate='auto' to the distribution."
        )


@lean_kernel
def crowding_of(table: Array, beta: Array, area: float) -> tuple[float, float]:
    """Return the mean number of dominating points that block a birth, and their mean factor.

    Both are for the type that has the most blockers.
    """
    crowding = gamma = 0.0
    for a in range(len(beta)):
        neighbours = blockers = 0.0
        for b in range(len(beta)):
            inner = 0.0
            for band in range(table.shape[2]):
                outer = max(inner, min(math.pi * table[a, b, band, 0], area))
                neighbours += beta[b] * (outer - inner)
                blockers += beta[b] * (outer - inner) * (1.0 - table[a, b, band, 1])
                inner = outer
        if beta[a] > 0 and blockers > crowding:
            crowding, gamma = blockers, 1.0 - blockers / neighbours
    return crowding, gamma


def _first_depth(rate: float, crowding: float, gamma: float) -> int:
    """Guess how many events will be enough. The draw does not depend on the guess."""
    slowdown = 1 + min(crowding, 5) * (0.1 + gamma) / 3
    lifetimes = (math.log1p(rate) + 1.5) * slowdown
    return 16 + int(2 * rate * lifetimes)


def _most_events(depth: int, crowding: float, event_cost: float) -> float:
    """Return the default for the longest history. A large pattern gets more, if it has hope."""
    limit = _HISTORY_BUDGET / event_cost
    if crowding < _HOPELESS_CROWDING:
        limit = max(limit, 16 * depth)
    return min(limit, _DEFAULT_MOST_EVENTS)
