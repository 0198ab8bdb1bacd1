"""Noticing that a chain has come near the end of floating point, where it would be cut off."""

import numpy as np

from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.simulator import Simulator
from pymc_exchange.types import Array, Generator, Parameter, Params

#: A parameter that gets this far has a logarithm on its way to underflow, or to the families' limit
#: of 1e100. No scale of measurement comes near either.
_TINY, _HUGE = 1e-100, 1e50

ROUNDING = (
    "A parameter came near the end of floating point (below 1e-100, above 1e50 or infinite), where "
    "underflow or overflow cuts off part of the posterior. Use a prior that keeps it away, or a "
    "large finite value in place of infinity. COMPoisson takes log_rate= for a tiny mu."
)


def overflows(params: Params) -> bool:
    return any(np.any(np.abs(value) > _HUGE) for value in params)


def rounding_matters(rng: Generator, simulator: Simulator, data: object, params: Params) -> bool:
    """Return whether a parameter is huge, or is tiny and yet does not act as 0 would."""
    if not any(map(_is_extreme, params)):
        return False
    family, rounded = simulator.family, tuple(map(_flushed_to_zero, params))
    if any(np.any(_is_huge(value)) for value in params) or family.domain_problem(rounded):
        return True
    try:
        samples = data, simulator.transition.move(rng, data, params)
    except ExactSamplingError:
        return True
    return not all(abs(family.log_ratio(x, params, rounded)) < 1e-6 for x in samples)


def _flushed_to_zero(value: Parameter) -> Parameter:
    if isinstance(value, float):
        return value if abs(value) > _TINY else 0.0
    return np.where(np.abs(value) > _TINY, value, 0)[()]


def _is_extreme(value: Parameter) -> bool:
    if isinstance(value, float):
        return bool(value) and not _TINY < abs(value) < _HUGE
    sizes = np.abs(value)
    return bool(np.any(_is_huge(value) | ((sizes <= _TINY) & (sizes > 0))))


def _is_huge(value: Array) -> Array:
    """Say which entries are huge but finite. An infinity that a family accepts is no accident."""
    return np.isfinite(value) & (np.abs(value) > _HUGE)
