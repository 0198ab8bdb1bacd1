"""The one bridge behind equations 18 and 24."""

import math
from typing import Any

import numpy as np

from pymc_exchange.families.base import Effort, Family, Params, Size

#: Nominal nanoseconds that Python spends on a level of the bridge.
_LEVEL_COST = 12_000.0


def log_weight(
    family: Family,
    rng: np.random.Generator,
    start: Params,
    end: Params,
    bridges: int,
    size: Size,
    effort: Effort,
) -> float:
    """Return the log of an unbiased estimate of Z(end) / Z(start).

    This is annealed importance sampling: the product over k = 0..K of f_{k+1}(x_k) / f_k(x_k),
    where x_0 is an exact draw at `start` and x_k comes from a reversible move under f_k. The f_k
    lie evenly on the straight line between the parameters, which is the geometric bridge of
    equation 14 wherever log f is linear in them.
    """
    mean_summary = family.draw_and_walk(rng, start, end, bridges, size, effort)
    if mean_summary is not None:
        return family.score(mean_summary, end) - family.score(mean_summary, start)
    x = family.draw(rng, start, size, effort)
    return log_weight_from(x, family, rng, start, end, bridges, effort)


def log_weight_from(
    x: Any,
    family: Family,
    rng: np.random.Generator,
    start: Params,
    end: Params,
    bridges: int,
    effort: Effort,
) -> float:
    """Return `log_weight`, given x_0."""
    log_w, here, cost = 0.0, start, effort.cost
    for k in range(1, bridges + 2):
        there = end if k > bridges else _between(start, end, k / (bridges + 1))
        summary = family.summarise(x, here)
        log_w += family.score(summary, there) - family.score(summary, here)
        if k > bridges or not math.isfinite(log_w):
            break
        x, here = family.move(rng, x, there, effort), there
        effort.add(0, _LEVEL_COST)
    effort.bridge_cost += effort.cost - cost
    return log_w


def _between(start: Params, end: Params, along: float) -> Params:
    # A parameter that stays put keeps its type, which may be an integer.
    return tuple(
        a if _is_whole(a) and np.array_equal(a, b) else a + along * (b - a)
        for a, b in zip(start, end, strict=True)
    )


def _is_whole(value: Any) -> bool:
    return not isinstance(value, float) and np.asarray(value).dtype.kind != "f"
