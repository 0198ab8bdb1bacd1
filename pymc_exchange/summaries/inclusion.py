"""The evidence for each edge, from the draws of its indicator and from that indicator's prior."""

import warnings

import arviz as az
import numpy as np

from pymc_exchange.types import Array

#: The Bayes factor that decides either way, as in bgms and JASP.
DECISIVE = 10.0


def verdicts(bayes_factor: Array) -> Array:
    cases = [np.isnan(bayes_factor), bayes_factor > DECISIVE, bayes_factor < 1 / DECISIVE]
    return np.select(cases, ["fixed", "present", "absent"], "undecided")


def effective_draws(on: Array) -> Array:
    """Return the effective size of each indicator, given (chain, draw, ...) draws.

    One that never changed says nothing of its own mixing, and is given that of a typical other.
    """
    columns, total = on.reshape(*on.shape[:2], -1).astype(float), on.shape[0] * on.shape[1]
    sizes, has_changed = np.full(columns.shape[2], float(total)), np.ptp(columns, axis=(0, 1)) > 0
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for k in np.flatnonzero(has_changed):
            sizes[k] = np.asarray(az.ess(columns[..., k], method="mean")).item()
    sizes = np.nan_to_num(sizes, nan=len(on))
    if has_changed.any():
        sizes[~has_changed] = min(np.median(sizes[has_changed]), total)
    return sizes.reshape(on.shape[2:])


def is_fixed(prior: Array) -> Array:
    """Say which edges the prior puts in or leaves out, so that the data never test them."""
    return (prior == 0) | (prior == 1)


def is_bound(share: Array, prior: Array) -> Array:
    """Say which indicators never changed, though they could have."""
    return ((share == 0) | (share == 1)) & ~is_fixed(prior)


def bayes_factors(share: Array, size: Array, prior: Array) -> Array:
    """Return the posterior odds over the prior odds, or NaN for a fixed edge.

    An indicator that never changed gets the odds that one more effective draw could refute, or
    just more than those of any that did change, since the same draws favour it over them all.
    """
    inner = np.where((share > 0) & (share < 1), share, np.nan)
    odds = inner / (1 - inner)
    always_on = np.maximum(size, np.nanmax(odds, initial=0) + 1)
    never_on = 1 / np.maximum(size, np.nanmax(1 / odds, initial=0) + 1)
    odds = np.select([share == 1, share == 0], [always_on, never_on], odds)
    return odds / _odds(prior)


def is_in_doubt(share: Array, size: Array, prior: Array) -> Array:
    """Say where a verdict's threshold is within two standard errors, its own or the share's."""
    odds = np.multiply.outer([1 / DECISIVE, DECISIVE], _odds(prior))
    limits = odds / (1 + odds)
    variances = np.maximum(limits * (1 - limits), share * (1 - share)) / size
    return np.any((share - limits) ** 2 < 4 * variances, axis=0)


def _odds(prior: Array) -> Array:
    prior = np.where(is_fixed(prior), np.nan, prior)
    return prior / (1 - prior)
