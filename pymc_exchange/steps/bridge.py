"""The one bridge behind equations 18 and 24."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_exchange.families.base import Effort, Params
from pymc_exchange.families.exponential import HasCompiledBridge
from pymc_exchange.families.protocols import LEVEL_COST
from pymc_exchange.posterior.terms import Term


def log_weight(
    rng: Generator, term: Term, y: Any, start: Params, end: Params, bridges: int, effort: Effort
) -> float:
    """Return the log of an unbiased estimate of Z(end) / Z(start), for data in the shape of y.

    This is annealed importance sampling: the product over k = 0..K of f_{k+1}(x_k) / f_k(x_k),
    where x_0 is an exact draw at `start` and x_k comes from a reversible move under f_k. The f_k
    lie evenly on the straight line between the parameters, which is the geometric bridge of
    equation 14 wherever log f is linear in them.
    """
    family = term.family
    if isinstance(family, HasCompiledBridge) and not (term.approximate or term.transition):
        return family.log_weight(rng, start, end, bridges, family.size_of(y), effort)
    x, here = term.draw(rng, start, y, effort), start
    log_w, cost = 0.0, effort.cost
    for k in range(1, bridges + 2):
        there = end if k > bridges else _between(start, end, k / (bridges + 1))
        log_w += family.log_ratio(x, here, there)
        if k > bridges or not math.isfinite(log_w):
            break
        x, here = term.run(rng, x, there, 1, effort), there
        effort.add(0, LEVEL_COST)
    effort.bridge_cost += effort.cost - cost
    return log_w


def same_params(a: Params, b: Params) -> bool:
    return all(
        x == y if isinstance(x, float) else np.array_equal(x, y) for x, y in zip(a, b, strict=True)
    )


def _between(start: Params, end: Params, along: float) -> Params:
    def mix(a: Any, b: Any) -> Any:
        # What stays put keeps its exact value and its type, and an infinite end stays infinite.
        if isinstance(a, float):
            return a if a == b else (1 - along) * a + along * b
        return a if np.array_equal(a, b) else np.where(a == b, a, (1 - along) * a + along * b)[()]

    return tuple(map(mix, start, end))
