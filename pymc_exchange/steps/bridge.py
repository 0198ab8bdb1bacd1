"""The one bridge behind equations 18 and 24."""

import math
from collections.abc import Container

import numpy as np

from pymc_exchange.families.simulator import Simulator, Workload
from pymc_exchange.families.transition import LEVEL_COST
from pymc_exchange.posterior.chain import Chain
from pymc_exchange.posterior.compiled import State
from pymc_exchange.types import Array, Data, Generator, Params


def log_exchange_ratio(
    rng: Generator,
    chain: Chain,
    old: State,
    new: State,
    workload: Workload,
    computed: Container[int] = (),
) -> float:
    """Return the last factor of equation 24, which stands in for Z(theta) / Z(theta').

    Draw w exactly at theta', and offer it to theta in exchange for the data. With no bridges the
    factor is f(w; theta) / f(w; theta'), as in equation 22. With K bridges, w passes through the
    densities f_1 to f_K between the two, and it is the product of f_{k+1}(x_k) / f_k(x_k).
    As K grows it tends to the ratio itself, which is `computed` where that is cheaper.
    Independent terms each make an exchange of their own.
    """
    log_ratio = 0.0
    for k in chain.posterior.normalised:
        y, theta, theta_new = new.data[k], old.params[k], new.params[k]
        if k in computed:
            log_ratio += old.log_z[k].value - new.log_z[k].value
        elif len(chain.simulators) == 1 or not same_params(theta, theta_new):
            log_ratio += log_weight(rng, chain.simulators[k], y, theta_new, theta, workload)
    return log_ratio


def log_weight(
    rng: Generator, simulator: Simulator, y: Data, start: Params, end: Params, workload: Workload
) -> float:
    """Return the log of an unbiased estimate of Z(end) / Z(start), for data in the shape of y.

    This is annealed importance sampling: the product over k = 0..K of f_{k+1}(x_k) / f_k(x_k),
    where x_0 is an exact draw at `start` and x_k comes from a reversible move under f_k. The f_k
    lie evenly on the straight line between the parameters, which is the geometric bridge of
    equation 14 wherever log f is linear in them.
    """
    if (log_w := simulator.quicker_log_weight(rng, y, start, end, workload)) is not None:
        return log_w
    K, effort = workload.levels, simulator.effort
    x, here = simulator.draw(rng, start, y), start
    log_w, cost = 0.0, effort.cost
    for k in range(1, K + 2):
        there = end if k > K else between(start, end, k / (K + 1))
        log_w += simulator.family.log_ratio(x, here, there)
        if k > K or not math.isfinite(log_w):
            break
        x, here = simulator.transition.run(rng, x, there, 1), there
        effort.add(0, LEVEL_COST)
    effort.bridge_cost += effort.cost - cost
    return log_w


def same_params(a: Params, b: Params) -> bool:
    return all(
        x == y if isinstance(x, float) else np.array_equal(x, y) for x, y in zip(a, b, strict=True)
    )


def between(start: Params, end: Params, along: float) -> Params:
    def mix(a: float | Array, b: float | Array) -> float | Array:
        # What stays put keeps its exact value and its type, and an infinite end stays infinite.
        if isinstance(a, float):
            return a if a == b else (1 - along) * a + along * b
        return a if np.array_equal(a, b) else np.where(a == b, a, (1 - along) * a + along * b)[()]

    return tuple(map(mix, start, end))
