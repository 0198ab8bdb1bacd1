"""Counts with extra zeros, as one distribution. PyMC cannot truncate a mixture."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob
from pytensor.tensor import TensorVariable

from pymc_exchange.distributions.kernel_op import entry_by_entry
from pymc_exchange.distributions.tractable import CountRV
from pymc_exchange.families.counts import series
from pymc_exchange.types import Array, Generator


class ZeroInflatedRV(CountRV):
    """With the chance psi a count, given its log rate and nu, and otherwise 0."""

    def family_params(self, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return list(inputs[-2:])

    def rng_fn(self, rng: Generator, *params_and_size: Any) -> Array:
        psi, log_rate, nu, size = params_and_size
        shape = np.broadcast(psi, log_rate, nu).shape if size is None else tuple(size)
        return np.where(rng.random(shape) < psi, super().rng_fn(rng, log_rate, nu, shape), 0)


def _log_between(
    low: TensorVariable, high: TensorVariable, inputs: tuple[TensorVariable, ...]
) -> TensorVariable:
    """Return the log probability of the counts from `low` to `high`."""
    psi, log_rate, nu = inputs[-3:]
    log_p = pt.log(psi) + entry_by_entry(series.log_probabilities, low, high, log_rate, nu)
    log_p = pt.switch(pt.le(low, 0) & pt.ge(high, 0), pt.logaddexp(pt.log1p(-psi), log_p), log_p)
    return check_parameters(log_p, psi >= 0, psi <= 1, msg="0 <= psi <= 1")


@_logprob.register(ZeroInflatedRV)
def _logp(
    op: ZeroInflatedRV, values: list[TensorVariable], *inputs: TensorVariable, **_: object
) -> TensorVariable:
    return _log_between(values[0], values[0], inputs)


@_logcdf.register(ZeroInflatedRV)
def _log_cdf(
    op: ZeroInflatedRV, value: TensorVariable, *inputs: TensorVariable, **_: object
) -> TensorVariable:
    return _log_between(0.0, value, inputs)


@_logccdf.register(ZeroInflatedRV)
def _log_ccdf(
    op: ZeroInflatedRV, value: TensorVariable, *inputs: TensorVariable, **_: object
) -> TensorVariable:
    return _log_between(pt.floor(value) + 1, math.inf, inputs)
