"""The COM-Poisson density and its rejection sampler.

Arrays are flat. A parameter has either one entry for each count or a single entry for all. mu comes
with its logarithm, which stays finite where mu underflows.
"""

import math

import numpy as np
from scipy.special import gammaln

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import inline, kernel
from pymc_exchange.compiled.random import uniform
from pymc_exchange.types import Array

#: Floats hold every whole number below this one.
COUNT_LIMIT = 2.0**53

_TABLE_SIZE = 256
_LOG_FACTORIALS = gammaln(np.arange(_TABLE_SIZE) + 1.0)
# No value of -log(uniform(...)) is larger.
_LARGEST_EXPONENTIAL = 37.0


@inline
def _entry(parameter: Array, index: int) -> float:
    return parameter[min(index, parameter.size - 1)]


@inline
def log_factorial(y: float) -> float:
    return _LOG_FACTORIALS[int(y)] if y < _TABLE_SIZE and y == int(y) else math.lgamma(y + 1.0)


@kernel
def _log_ratio(y: float, mu: float, log_mu: float) -> float:
    """Return log(y / mu), to full relative precision even where y is close to mu."""
    if abs(y - mu) < 0.01 * mu:
        return math.log1p((y - mu) / mu)
    return math.log(y) - log_mu


@kernel
def log_term(y: float, mu: float, log_mu: float, shift: float) -> float:
    """Return y log mu - log y! - shift.

    For large y the first two terms nearly cancel, so Stirling's series cancels them on paper.
    What is left is about mu, and a shift of that size removes it before anything is rounded.
    """
    if y == 0:  # mu may be 0 too.
        return -shift
    if y < _TABLE_SIZE:
        return y * log_mu - log_factorial(y) - shift
    stirling = 0.5 * math.log(2.0 * math.pi * y) + (1.0 - 1.0 / (30.0 * y * y)) / (12.0 * y)
    return (y - shift) - y * _log_ratio(y, mu, log_mu) - stirling


@kernel
def _half_width(mu: float, log_mu: float, nu: float) -> float:
    """Guess how far above the mode log f has fallen by about 1. Only speed depends on it.

    The first term suits a bell shape, and the second the long slope that a small nu gives.
    """
    slope = 2.0 if mu * nu > 1.0 else 2.0 - math.log(nu) - log_mu
    return 1.0 + np.floor(math.sqrt(mu / nu) + 0.5 / (nu * slope))


@kernel
def draw_counts(seed: int, mus: Array, log_mus: Array, nus: Array, counts: Array) -> int:
    """Fill `counts` with exact draws. Return -1, or the first index whose count could overflow.

    log f is concave with its top at floor(mu). So it lies below an envelope that is flat
    strictly between two counts on either side of the top, and from each of them outwards
    follows the slope of the next step. Heights are logarithms, relative to the top.
    """
    used = 0
    for i in range(counts.size):
        allow_interrupt(i, 128)
        if _entry(log_mus, i) == -math.inf:
            counts[i] = 0
            continue
        if i == 0 or mus.size > 1 or nus.size > 1:
            mu, nu = _entry(mus, i), _entry(nus, i)
            log_mu, mode = _entry(log_mus, i), np.floor(mu)
            half_width = _half_width(mu, log_mu, nu)
            left, right = max(mode - half_width, -1.0), mode + half_width
            right_decay = nu * _log_ratio(right + 1.0, mu, log_mu)
            if not (right_decay > 0 and right + _LARGEST_EXPONENTIAL / right_decay < COUNT_LIMIT):
                return i
            top = log_term(mode, mu, log_mu, mode)
            right_height = min(nu * (log_term(right, mu, log_mu, mode) - top), 0.0)
            right_mass = math.exp(right_height) / -math.expm1(-right_decay)
            left_decay = left_height = left_mass = 0.0
            if left >= 0:
                left_decay = -nu * _log_ratio(left, mu, log_mu)
                left_height = min(nu * (log_term(left, mu, log_mu, mode) - top), 0.0)
                left_mass = math.exp(left_height) / -math.expm1(-left_decay)
            flat_mass = right - left - 1.0

        while True:
            place = uniform(seed, used) * (flat_mass + left_mass + right_mass)
            log_u = math.log(uniform(seed, used + 1))
            used += 2
            if place < flat_mass:
                y, envelope = left + 1.0 + np.floor(place), 0.0
            else:
                if place < flat_mass + left_mass:
                    y, envelope, decay, outwards = left, left_height, left_decay, -1.0
                else:
                    y, envelope, decay, outwards = right, right_height, right_decay, 1.0
                steps = np.floor(-math.log(uniform(seed, used)) / decay)
                used += 1
                if steps > 0:  # The decay may be infinite.
                    y += outwards * steps
                    envelope -= steps * decay
            if y >= 0 and log_u + envelope <= nu * (log_term(y, mu, log_mu, mode) - top):
                counts[i] = int(y)
                break
    return -1


@kernel
def log_density(counts: Array, mus: Array, log_mus: Array, nus: Array) -> float:
    """Return the sum of nu (y log mu - log y!), with Kahan's compensation for rounding."""
    total = lost = 0.0
    for i in range(counts.size):
        mu, log_mu = _entry(mus, i), _entry(log_mus, i)
        term = _entry(nus, i) * log_term(float(counts[i]), mu, log_mu, 0.0) - lost
        larger = total + term
        if math.isinf(larger):
            return larger
        lost = (larger - total) - term
        total = larger
    return total


@kernel
def log_double_poisson(counts: Array, mus: Array, log_mus: Array, nus: Array) -> float:
    """Return Efron's double Poisson log likelihood, less the terms free of mu and nu."""
    total = 0.0
    for i in range(counts.size):
        y, mu, nu = float(counts[i]), _entry(mus, i), _entry(nus, i)
        half_deviance = mu if y == 0 else y * _log_ratio(y, mu, _entry(log_mus, i)) - (y - mu)
        total += 0.5 * math.log(nu) - nu * half_deviance
    return total


@kernel
def first_invalid(values: Array, least: float) -> int:
    """Return the first index of a value that is below `least` or not finite, or -1."""
    for i in range(values.size):
        if not least <= values[i] < math.inf:
            return i
    return -1
