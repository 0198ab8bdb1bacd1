"""The log likelihood of each independent observation of a user's own distribution.

log Z(theta) = log Z(known) + log Z(centre) / Z(known) + log Z(theta) / Z(centre), for each
observation. Its own parameters vary little over the posterior, so one pool of draws at the centre
gives the last part by importance sampling. The middle part is the integral, along the line between
its ends, of the mean slope of log f under exact draws (Gelman and Meng 1998).
"""

import itertools
import math
import time
from collections.abc import Iterator
from typing import NoReturn

import numpy as np
from scipy.special import logsumexp

from pymc_exchange.errors import NormaliserError
from pymc_exchange.families.custom.callables import CallableFamily, is_real
from pymc_exchange.steps.bridge import between, same_params
from pymc_exchange.types import Array, Generator, Params

#: The standard errors that the line and the pool may give, which makes under 0.5 in all.
_LINE_ERROR, _POOL_ERROR = 0.25, 0.4
#: The line's strata, each with one random point; and the least passes that show their variance.
_STRATA, _LEAST_PASSES = 32, 16
#: The pool's parts, whose spread shows its error; the least draws in one; and in a call.
_PARTS, _LEAST_EACH, _CALL_ROWS = 8, 8, 2000
#: The effective draws that the pool must have at nearly every posterior draw.
_LEAST_EFFECTIVE = 20.0


class Observations:
    """The flat observations `x`, with the parameters that they have at each posterior draw."""

    def __init__(
        self,
        rng: Generator,
        family: CallableFamily,
        name: str,
        x: Array,
        draws: list[Params],
        seconds: float,
    ) -> None:
        assert family.signature is not None
        self._rng, self._family, self._signature, self._name = rng, family, family.signature, name
        self._x, self._draws, self._deadline = x, draws, time.monotonic() + seconds
        #: The observations that have a normaliser of their own.
        self._count = math.prod(self._signature.broadcast(draws[0], None))
        columns = zip(*draws, strict=True)
        self.centre = tuple(sum(c) / len(c) if is_real(c[0]) else c[0] for c in columns)

    def log_likelihoods(self, known: Params, log_z: Array) -> tuple[Array, float]:
        """Return (draws, observations) values, and the standard error of a sum over the latter."""
        if self._family.sampler is None:
            self._refuse("it has no exact sampler")
        for theta in (known, *self._draws):
            if not all(
                is_real(a) or np.array_equal(a, b) for a, b in zip(self.centre, theta, strict=True)
            ):
                self._refuse("an integer parameter changes. Cast it to float, if that is safe")
        line, line_error = self._along(known)
        log_f = np.array([self._family.pointwise(self._x, *theta) for theta in self._draws])
        log_p, pool_error = self._by_pool(log_f)
        return log_p - log_z - line, math.hypot(line_error, pool_error)

    def _tiled(self, params: Params, copies: int) -> Params:
        return self._signature.take(params, (self._count,), np.tile(np.arange(self._count), copies))

    def _draw(self, params: Params, copies: int) -> Array:
        size = (copies * self._count,)
        return np.asarray(
            self._family.simulator(size).exact_draw(self._rng, self._tiled(params, copies))
        )

    def _log_f(self, x: Array, params: Params) -> Array:
        """Return (copies, normalisers) values."""
        values = self._family.pointwise(x, *self._tiled(params, len(x) // self._count))
        if not np.isfinite(values).all():
            self._refuse(
                "log f is not finite for some draws, between the known parameters and the "
                "posterior. The possible observations must not depend on the parameters"
            )
        return np.asarray(values, float).reshape(-1, self._count)

    def _passes(self, known: Params) -> Iterator[Array]:
        copies = max(_CALL_ROWS // self._count, 1)
        for here, there in itertools.permutations((known, self.centre)):
            self._log_f(self._draw(here, copies), there)
        while True:
            total = np.zeros(self._count)
            for t in (np.arange(_STRATA) + self._rng.random(_STRATA)) / _STRATA:
                step = min(1e-4, t, 1 - t)
                low, here, high = (between(known, self.centre, t + s) for s in (-step, 0, step))
                x = self._draw(here, copies)
                total += (self._log_f(x, high) - self._log_f(x, low)).mean(axis=0) / (2 * step)
            yield total / _STRATA

    def _along(self, known: Params) -> tuple[Array, float]:
        """Return log Z(centre) / Z(known), and the standard error of its sum."""
        if same_params(known, self.centre):
            return np.zeros(1), 0.0
        passes, start, source = [], time.monotonic(), self._passes(known)
        while True:
            passes.append(next(source))
            if len(passes) < _LEAST_PASSES // 4:
                continue
            error = len(self._x) * np.mean(passes, axis=1).std(ddof=1) / len(passes) ** 0.5
            if error < _LINE_ERROR and len(passes) >= _LEAST_PASSES:
                return np.mean(passes, axis=0), float(error)
            # A few passes give only a rough error, so they must show a clear excess.
            needed = (time.monotonic() - start) * (error / _LINE_ERROR) ** 2
            self._check_time(start, needed, 5 if len(passes) < _LEAST_PASSES else 1.5)

    def _by_pool(self, log_f: Array) -> tuple[Array, float]:
        """Return log f less log Z(theta) / Z(centre), and its error.

        That is the larger of the elpd's, and of one draw's summed log likelihood in root mean
        square. The second mostly cancels over the draws, so the first does not show it.
        """
        each = max(_CALL_ROWS // self._count // _PARTS, _LEAST_EACH)
        while True:
            start, pool = time.monotonic(), self._draw(self.centre, each * _PARTS)
            base, log_p, effective = self._log_f(pool, self.centre), np.empty_like(log_f), []
            harmonic = np.full((_PARTS, len(self._x)), -np.inf)
            variances = np.empty(len(self._draws))
            for s, theta in enumerate(self._draws):
                log_w = self._log_f(pool, theta) - base
                top = log_w.max(axis=0)
                w = np.exp(log_w - top)
                means = w.reshape(_PARTS, each, -1).mean(axis=1)
                log_p[s] = log_f[s] - top - np.log(means.mean(axis=0))
                others = (means.sum(axis=0) - means) / (_PARTS - 1)  # for the jackknife
                partial_log_p = log_f[s] - top - np.log(others + 1e-300)
                harmonic = np.logaddexp(harmonic, -partial_log_p)
                variances[s] = _squared_error(log_p[s].sum(), partial_log_p.sum(axis=1))
                effective.append(np.min(w.sum(axis=0) ** 2 / (w**2).sum(axis=0)))
                if s == len(self._draws) // 20:
                    self._check_time(start, 20 * (time.monotonic() - start), 1.5)
            elpds, elpd = -harmonic.sum(axis=1), -logsumexp(-log_p, axis=0).sum()
            error = math.sqrt(max(_squared_error(elpd, elpds), variances.mean()))
            if error < _POOL_ERROR and np.quantile(effective, 0.02) > _LEAST_EFFECTIVE:
                return log_p, error
            each *= 4
            if each * _PARTS * self._x[: self._count].size > 2**26:
                self._refuse("one observation's distribution varies too much over the posterior")

    def _check_time(self, start: float, needed: float, margin: float) -> None:
        if time.monotonic() > self._deadline or needed > margin * (self._deadline - start):
            self._refuse(
                f"an elpd good to 0.5 would take {needed / 60:.2g} minutes or more. Raise "
                "max_seconds, give known= parameters nearer to the posterior, or thin the trace"
            )

    def _refuse(self, reason: str) -> NoReturn:
        raise NormaliserError(
            f"The log likelihood of {self._name!r} cannot be estimated: {reason}."
        )


def _squared_error(estimate: float, leaving_one_out: Array) -> float:
    """Return the jackknife's variance plus its squared bias."""
    n = len(leaving_one_out) - 1
    return float(n * leaving_one_out.var() + (n * (leaving_one_out.mean() - estimate)) ** 2)
