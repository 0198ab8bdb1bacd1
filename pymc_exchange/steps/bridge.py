"""The one bridge behind equations 18 and 24."""

import math
from collections.abc import Container

import numpy as np

from pymc_exchange.families.base import LEVEL_COST, Effort
from pymc_exchange.posterior.compiled import Posterior, State
from pymc_exchange.posterior.terms import Term
from pymc_exchange.types import Array, Data, Generator, Params


def log_exchange_ratio(
    rng: Generator,
    posterior: Posterior,
    effort: Effort,
    old: State,
    new: State,
    K: int,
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
    for k in posterior.normalised:
        term, y, theta, theta_new = posterior.terms[k], new.data[k], old.params[k], new.params[k]
        if k in computed:
            log_ratio += old.log_z[k].value - new.log_z[k].value
        elif len(posterior.terms) == 1 or not same_params(theta, theta_new):
            log_ratio += log_weight(rng, term, y, theta_new, theta, K, effort)
    return log_ratio


def log_weight(
    rng: Generator, term: Term, y: Data, start: Params, end: Params, bridges: int, effort: Effort
) -> float:
    """Return the log of an unbiased estimate of Z(end) / Z(start), for data in the shape of y.

    This is annealed importance sampling: the product over k = 0..K of f_{k+1}(x_k) / f_k(x_k),
    where x_0 is an exact draw at `start` and x_k comes from a reversible move under f_k. The f_k
    lie evenly on the straight line between the parameters, which is the geometric bridge of
    equation 14 wherever log f is linear in them.
    """
    family = term.family
    x = term.draw(rng, start, y, effort) if term.approximate else None
    if not term.transition:
        log_w = family.log_weight(rng, start, end, bridges, family.size_of(y), effort, x)
        if log_w is not None:
            return log_w
    x, here = x if term.approximate else term.draw(rng, start, y, effort), start
    log_w, cost = 0.0, effort.cost
    for k in range(1, bridges + 2):
        there = end if k > bridges else between(start, end, k / (bridges + 1))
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


def between(start: Params, end: Params, along: float) -> Params:
    def mix(a: float | Array, b: float | Array) -> float | Array:
        # What stays put keeps its exact value and its type, and an infinite end stays infinite.
        if isinstance(a, float):
            return a if a == b else (1 - along) * a + along * b
        return a if np.array_equal(a, b) else np.where(a == b, a, (1 - along) * a + along * b)[()]

    return tuple(map(mix, start, end))
