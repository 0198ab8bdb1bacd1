"""Summing the COM-Poisson series, in a bounded time at any parameters.

The terms are f(y) = exp(log_rate y - nu log y!). A short stretch is summed term by term. A long one
is smooth, so away from its ends the sum equals the integral of f to within rounding (Poisson's
summation formula). Smooth windows hand the ends to the terms and the middle to the trapezoid rule.
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import inline, kernel
from pymc_exchange.families.counts.rejection import COUNT_LIMIT, log_factorial, log_term
from pymc_exchange.types import Array

#: log f is concave, so what lies beyond a fall of this much is less than rounding.
_DROP = 40.0
#: Stretches up to this long are summed term by term, which is then the cheaper way.
_SHORT = 600
#: Each window falls from 1 to 0 as erfc((distance - _MIDDLE) / _WIDTH), with an error of
#: exp(-(pi _WIDTH)^2). The rule's step, in the logit of the place, resolves that fall.
_MIDDLE, _WIDTH, _STEP = 14.0, 2.0, 0.07
#: Nominal nanoseconds for the longest sum.
_SUM_COST = 16_000
#: At nu = 0 the counts are geometric, as they are to every digit at this nu.
LEAST_NU = 1e-200


@inline
def _window(distance: float) -> float:
    return 0.5 * math.erfc((distance - _MIDDLE) / _WIDTH) if distance < 2 * _MIDDLE else 0.0


@kernel
def _height(y: float, base: float, mu: float, log_mu: float, nu: float) -> float:
    """Return log f(y) - log f(base)."""
    return nu * (log_term(y, mu, log_mu, base) - log_term(base, mu, log_mu, base))


@kernel
def _edge(top: float, limit: float, mu: float, log_mu: float, nu: float) -> float:
    """Go from `top` toward `limit`, and return a count just past where log f has fallen far."""
    sign, room = math.copysign(1.0, limit - top), abs(limit - top)
    near, far = 0.0, 8.0
    while far < room and _height(top + sign * far, top, mu, log_mu, nu) > -_DROP:
        near, far = far, 2 * far
    far = min(far, room)
    for _ in range(2):
        middle = np.ceil(0.5 * (near + far))
        is_past = _height(top + sign * middle, top, mu, log_mu, nu) <= -_DROP
        near, far = (near, middle) if is_past else (middle, far)
    return top + sign * far


@inline
def _add(sums: tuple[float, ...], weight: float, dy: float, dl: float) -> tuple[float, ...]:
    s, y, log_y, yy, y_log = sums
    return (
        s + weight,
        y + weight * dy,
        log_y + weight * dl,
        yy + weight * dy**2,
        y_log + weight * dy * dl,
    )


@kernel
def _stretch(low: float, high: float, log_rate: float, nu: float) -> tuple[float, ...]:
    """Sum the terms from `low` to `high`.

    Returns the log of the sum over f(mode), the means of y and of log y!, the variance of y, and
    its covariance with log y!.
    """
    log_mu = log_rate / nu
    mu = math.exp(log_mu)
    mode = np.floor(mu)
    top = min(max(mode, low), high)
    top_factorial = log_factorial(top)
    first = _edge(top, low, mu, log_mu, nu)
    last = _edge(top, min(high, 1e300), mu, log_mu, nu)
    sums, length = (0.0, 0.0, 0.0, 0.0, 0.0), last - first
    if length <= _SHORT:
        for k in range(int(length) + 1):
            dy, dl = first + k - top, log_factorial(first + k) - top_factorial
            is_small = last < 1e4 and dy != 0  # Then nothing cancels.
            height = (
                log_rate * dy - nu * dl if is_small else _height(first + k, top, mu, log_mu, nu)
            )
            sums = _add(sums, math.exp(height), dy, dl)
    else:
        ends, steps = int(2 * _MIDDLE), int(math.log(length) / _STEP)
        for k in range(2 * ends + 2 * steps + 1):
            if k < 2 * ends:
                y, weight = last - k // 2 if k % 2 else first + k // 2, _window(k // 2)
            else:
                odds = math.exp((k - 2 * ends - steps) * _STEP)
                from_first, from_last = length * odds / (1 + odds), length / (1 + odds)
                y, weight = first + from_first, _STEP * from_first * from_last / length
                weight *= 1 - _window(from_first) - _window(from_last)
            weight *= math.exp(_height(y, top, mu, log_mu, nu))
            sums = _add(sums, weight, y - top, log_factorial(y) - top_factorial)
    total, dy, dl = sums[0], sums[1] / sums[0], sums[2] / sums[0]
    log_sum = math.log(total) + _height(top, mode, mu, log_mu, nu)
    return log_sum, top + dy, top_factorial + dl, sums[3] / total - dy**2, sums[4] / total - dy * dl


@inline
def _is_summable(log_rate: float, nu: float) -> bool:
    is_bounded = log_rate / nu < math.log(COUNT_LIMIT) and max(-log_rate, nu) > 1 / COUNT_LIMIT
    return 0 < nu < math.inf and is_bounded


@kernel
def log_normalisers(log_rates: Array, nus: Array) -> tuple[Array, ...]:
    """Return log Z, and the means of y and of log y!. log Z is infinite where counts pass 2^53."""
    log_z, means, factorials = np.full(len(nus), np.inf), np.zeros(len(nus)), np.zeros(len(nus))
    for i, (log_rate, nu) in enumerate(zip(log_rates, nus)):  # noqa: B905
        allow_interrupt(i, _SUM_COST)
        if i and log_rate == log_rates[i - 1] and nu == nus[i - 1]:
            log_z[i], means[i], factorials[i] = log_z[i - 1], means[i - 1], factorials[i - 1]
        elif _is_summable(log_rate, nu):
            log_sum, means[i], factorials[i], _, _ = _stretch(0.0, math.inf, log_rate, nu)
            mu = math.exp(log_rate / nu)
            log_z[i] = log_sum + nu * log_term(np.floor(mu), mu, log_rate / nu, 0.0)
    return log_z, means, factorials


@kernel
def log_probabilities(lows: Array, highs: Array, log_rates: Array, nus: Array) -> tuple[Array, ...]:
    """Return log P(low <= y <= high), and its derivatives by the log rate and by nu."""
    log_p, by_rate, by_nu = np.full(len(nus), -np.inf), np.zeros(len(nus)), np.zeros(len(nus))
    whole, known = (0.0, 0.0, 0.0, 0.0, 0.0), (math.nan, math.nan)
    for i, (log_rate, nu) in enumerate(zip(log_rates, nus)):  # noqa: B905
        allow_interrupt(i, _SUM_COST)
        nu = LEAST_NU if nu == 0 else nu
        low, high = max(np.ceil(lows[i]), 0.0), np.floor(highs[i])
        is_possible = low <= high and low < math.inf and (low == 0 or log_rate > -math.inf)
        if not (is_possible and _is_summable(log_rate, nu)):
            continue
        if (log_rate, nu) != known:
            whole, known = _stretch(0.0, math.inf, log_rate, nu), (log_rate, nu)
        if low == high:
            mu = math.exp(log_rate / nu)
            height = _height(low, np.floor(mu), mu, log_rate / nu, nu)
            part = height, low, log_factorial(low), 0.0, 0.0
        else:
            part = _stretch(low, high, log_rate, nu)
        log_p[i] = min(part[0] - whole[0], 0.0)
        by_rate[i], by_nu[i] = part[1] - whole[1], whole[2] - part[2]
    return log_p, by_rate, by_nu


@kernel
def log_rates_of(means: Array, nus: Array) -> tuple[Array, ...]:
    """Return the log rate that gives each mean, and its derivatives by the mean and by nu.

    Newton's method finds it, between the geometric distribution's and that of mu = mean + 1. It is
    NaN where there is none.
    """
    rates, by_mean, by_nu = np.full(len(nus), np.nan), np.zeros(len(nus)), np.zeros(len(nus))
    for i, (mean, nu) in enumerate(zip(means, nus)):  # noqa: B905
        allow_interrupt(i, 4 * _SUM_COST)
        if i and mean == means[i - 1] and nu == nus[i - 1]:
            rates[i], by_mean[i], by_nu[i] = rates[i - 1], by_mean[i - 1], by_nu[i - 1]
        elif 0 <= mean < 1e-150:  # The mean is the rate.
            rates[i], by_mean[i] = math.log(mean), 1 / mean if mean > 1e-300 else 0.0
        elif 0 < mean < COUNT_LIMIT - 2 and 0 <= nu < math.inf:
            nu = max(nu, LEAST_NU)
            low, high = -math.log1p(1 / mean), nu * math.log1p(mean)
            mu = mean + 0.5 - 0.5 / nu
            rate = nu * math.log(mu) if mu > 0.5 * mean > 0.25 else low + nu * math.log1p(mean) / 2
            rate = min(rate, math.log(mean)) if mean < 0.5 else rate
            for _ in range(200):
                _, found, _, variance, covariance = _stretch(0.0, math.inf, rate, nu)
                rates[i], by_mean[i], by_nu[i] = rate, 1 / variance, covariance / variance
                error = math.log(found / mean)
                low, high = (low, rate) if error > 0 else (rate, high)
                rate -= error * found / variance
                if abs(error) < 1e-8 and abs(rate - rates[i]) < 1e-6:  # The last step squares it.
                    rates[i] = rate
                    break
                rate = rate if low < rate < high else 0.5 * (low + high)
                if rate == rates[i]:
                    break
    return rates, by_mean, by_nu
