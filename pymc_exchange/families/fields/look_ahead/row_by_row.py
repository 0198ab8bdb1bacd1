"""Exact draws for many rows that each need their own plans, in one compiled call.

The rows borrow one cut, and bring its moments up to date for themselves. A row for which that is
too poor is left without a draw, which is harmless: what rejection accepts does not depend on when.
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, kernel
from pymc_exchange.compiled.random import Word, bits, choose, uniform
from pymc_exchange.compiled.vectors import LANES
from pymc_exchange.families.fields.look_ahead.plans import (
    Cut,
    Moments,
    Network,
    Plans,
    look_back,
    look_forward,
)
from pymc_exchange.families.fields.look_ahead.trials import Batch, fill, new_batch, run_batch
from pymc_exchange.types import Array

#: The forward passes by which a row refines the borrowed moments.
_PASSES = 2
#: For Python's own True and False, numba would compile each kernel again.
_YES, _NO = np.bool_(True), np.bool_(False)


@kernel
def accept_by_row(
    rows: Network, cut: Cut, borrowed: Moments, starts: Array, draws: Array, most: Array, seed: int
) -> tuple[Array, int]:
    """Fill ``draws[starts[r] : starts[r + 1]]`` for each row r, with ``most[r]`` trials a draw.

    The rows' J and table have a leading axis. Return how many each found, and the trials made.
    """
    count, n, q = rows.table.shape
    found, made, batch = np.zeros(count, np.int64), 0, new_batch(n, q, _NO)
    for r in range(count):
        allow_interrupt(r, 10_000 * n)
        network = Network(rows.J[r], rows.table[r], rows.scores, rows.counts, rows.fields)
        moments, own = borrowed, draws[starts[r] : starts[r + 1]]
        for _ in range(_PASSES):
            moments = look_forward(look_back(network, cut, moments, _NO), _NO)
            _mend(moments, borrowed)
        bound = look_back(network, cut, moments, _YES)
        found[r], tried = _accept(bound, batch, own, most[r] * len(own), bits(seed, r))
        made += tried
    return found, made


@helper
def _mend(moments: Moments, borrowed: Moments) -> None:
    """Put the borrowed moments back in the slices whose own have overflowed."""
    n = len(moments.mean)
    for g in range(LANES):
        size = 0.0
        for k in range(n):
            size += abs(moments.mean[k, g]) + abs(moments.covariance[k, k, g])
        for k in range(0 if size < 1e12 else n):
            moments.mean[k, g] = borrowed.mean[k, g]
            for j in range(n):
                moments.covariance[k, j, g] = borrowed.covariance[k, j, g]


@helper
def _accept(bound: Plans, batch: Batch, draws: Array, most: int, seed: Word) -> tuple[int, int]:
    """Make one trial at a time, and return the draws that were found and the trials made.

    It turns the bound's log scales into their running totals.
    """
    totals, top, total, found = bound.log_scales, -np.inf, 0.0, 0
    for g in range(LANES):
        top = max(top, totals[g])
    if not math.isfinite(top):
        return 0, 0
    for g in range(LANES):
        totals[g] = total = total + math.exp(totals[g] - top)
    for trial in range(most):
        allow_interrupt(trial, 100 * draws.shape[1])
        g = choose(totals, uniform(seed, 3 * trial))
        fill(batch.keys[: draws.shape[1] * LANES], bits(seed, 3 * trial + 1))
        run_batch(bound, g, batch, LANES)
        if uniform(seed, 3 * trial + 2) < math.exp(batch.log_w[0]):
            for k in range(draws.shape[1]):
                draws[found, bound.cut.order[k]] = np.int8(np.int32(batch.labels[k * LANES]))
            found += 1
            if found == len(draws):
                return found, trial + 1
    return found, most
