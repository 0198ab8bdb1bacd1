"""Bounding chains that keep an interval of categories for each site.

A Gibbs update inverts the site's distribution function, so its result rises with the field that
the neighbours put on it. The lowest and the highest field therefore bound it, for any couplings.
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, lean_kernel
from pymc_exchange.compiled.random import bits, uniform
from pymc_exchange.data.topology import Neighbours
from pymc_exchange.families.fields.site_by_site import Pairwise, at
from pymc_exchange.types import Array


@helper
def _quantile(model: Pairwise, i: int, field: float, u: float, totals: Array) -> int:
    table, scores = model.table[0, at(model.table, 1, i)], model.scores[at(model.scores, 0, i)]
    top, running, chosen = -np.inf, 0.0, 0
    for a in range(len(totals)):
        top = max(top, table[a] + field * scores[a])
    for a in range(len(totals)):
        running += math.exp(table[a] + field * scores[a] - top)
        totals[a] = running
    for a in range(len(totals) - 1):
        chosen += totals[a] < u * running
    return chosen


@lean_kernel
def run_bounding_chains(
    graph: Neighbours,
    model: Pairwise,
    room: tuple[Array, Array, Array],
    seed: int,
    start: int,
    stop: int,
    fresh: bool,
) -> tuple[int, int]:
    """Run as `from_the_past.Run` says. `room` holds the low ends, the high ends, and q floats."""
    (low, high, totals), scores, met = room, model.scores, -1
    if fresh:
        for i in range(len(low)):
            low[i], high[i] = 0, len(totals) - 1
    for time in range(start, stop, -1):
        key, unknown = bits(seed, time), 0
        for i in range(len(low)):
            allow_interrupt(i, 20 * len(totals))
            least = most = 0.0
            for slot in range(graph.start[i], graph.start[i + 1]):
                j, J = graph.site[slot], model.coupling[0, at(model.coupling, 1, graph.edge[slot])]
                a, b = J * scores[at(scores, 0, j), low[j]], J * scores[at(scores, 0, j), high[j]]
                least, most = least + min(a, b), most + max(a, b)
            u = uniform(key, i)
            low[i] = _quantile(model, i, least, u, totals)
            high[i] = low[i] if least == most else _quantile(model, i, most, u, totals)
            unknown += low[i] != high[i]
        if unknown == 0:
            met = max(met, time - 1)
    return met, (start - stop) * len(low)
