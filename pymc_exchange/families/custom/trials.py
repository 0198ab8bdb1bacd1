"""Trial calls of a user's functions, whose errors name the one at fault."""

import itertools
import math
import reprlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_exchange.data.padding import is_padded, without_padding
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.custom.arrays import type_of
from pymc_exchange.families.custom.callables import BadReturn, CallableFamily, is_real
from pymc_exchange.families.reader import sum_to
from pymc_exchange.types import Array, Data, Params

_ARGUMENTS = {
    "sampler": "rng, *params",
    "transition": "rng, x, *params",
    "proposal": "rng, z",
    "statistics": "x",
}


def trial_call(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function, and put its name on any error."""
    try:
        result = function(*args)
    except (ExactSamplingError, BadReturn):
        raise
    except Exception as error:
        raise ValueError(
            f"{name} raised {type(error).__name__} in a trial call with {len(args)} arguments: "
            f"{error}. It is called as {name}({_ARGUMENTS.get(name, 'x, *params')})."
            + (" With a signature it also gets size, a tuple." if name == "sampler" else "")
        ) from error
    if result is None:
        raise BadReturn(f"{name} returned None. Make it return its result.")
    return result


def try_out(family: CallableFamily, data: Data, params: Params, uses_sampler: bool) -> None:
    """Call each callable a few times, and raise an error that names any that misbehaves."""
    values = [try_log_density(family, data, params, "the observed data") for _ in range(3)]
    if not all(math.isclose(value, values[0], rel_tol=1e-6) for value in values):
        raise ValueError(
            f"{family.density_name} gave {values} for the same data and parameters. It must not be "
            "random: an estimate in place of log f gives a wrong posterior."
        )
    if uses_sampler and family.sampler is not None:
        try:
            _try_random(
                family,
                "sampler",
                partial(family.call_sampler, family.size_of(data)),
                [],
                data,
                params,
            )
        except ExactSamplingError:
            return  # Tuning may yet lead the chain to where draws succeed.
    if family.user_transition is not None:
        _try_random(family, "transition", family.call_transition, [data], data, params)


def try_log_density(family: CallableFamily, x: Data, params: Params, source: str) -> float:
    value = trial_call(family.density_name, family.total, x, *params)
    if not isinstance(value, float) and (
        np.ndim(value) or np.asarray(value).dtype.kind not in "iuf"
    ):
        found = f"an array of shape {np.shape(value)}" if np.ndim(value) else repr(value)
        raise BadReturn(
            f"log_density returned {found} for {source}. It must return one real number: "
            "sum over the data, or give Intractable a signature."
        )
    if not value < np.inf:
        raise ValueError(
            f"{family.density_name} returned {str(value).replace('nan', 'NaN')} for {source}, at "
            "the "
            f"parameters {params}. It must return a finite number, or -inf outside the support."
        )
    return float(value)


def _try_random(
    family: CallableFamily,
    name: str,
    function: Callable[..., Any],
    start: list[Any],
    data: Data,
    params: Params,
) -> None:
    def run(seed: int) -> tuple[Any, bool]:
        rng = np.random.default_rng(seed)
        x = trial_call(name, function, rng, *start, *params)
        return x, rng.random() != np.random.default_rng(seed).random()

    x, used_rng = run(0)
    filled = x
    if isinstance(data, np.ndarray) and (np.shape(x) != data.shape or is_padded(data)):
        _try_pattern(family, name, [x, *(run(seed)[0] for seed in range(1, 20))], data, params)
        filled = without_padding(x)
    if isinstance(filled, np.ndarray | float) and np.any(filled != filled):
        cure = " Padding must stay in whole rows at the end." if is_padded(data) else ""
        raise ValueError(f"{name} returned NaN at the parameters {params}.{cure}")
    log_f = try_log_density(family, x, params, f"what {name} returned")
    if log_f == -np.inf and not start:
        raise ValueError(
            f"{name} made a draw at which log_density is -inf, at the parameters {params}. "
            "The two must describe the same distribution."
        )
    _compare_types(family, name, data, x, params)

    def is_same(seed: int) -> bool:
        y = run(seed)[0]
        if isinstance(x, np.ndarray | float | int):
            return np.array_equal(x, y, equal_nan=is_padded(x))
        return math.isclose(family.log_f(y, params), log_f)

    if not all(is_same(0) for _ in range(5)) or (not used_rng and is_same(1)):
        raise ValueError(
            f"{name} ignores its rng, or has another source of randomness: one seed must give "
            "one result. Take all random numbers from the numpy.random.Generator it is given."
        )


def _try_pattern(
    family: CallableFamily, name: str, draws: list[Data], data: Array, params: Params
) -> None:
    """Refuse draws unlike the data in length, unless they are patterns that log f reads alike."""
    shapes = {np.shape(without_padding(x)) for x in draws}
    if is_padded(data) and shapes == {data.shape}:
        raise ValueError(
            f"The observed data ends in NaN, and {name} fills all of its {len(data)} rows. If "
            "those are missing observations, give a signature. If they are padding, add more."
        )
    is_same_form = all(np.shape(x) == data.shape for x in draws)
    if not is_same_form and (
        family.signature or np.ndim(draws[0]) != data.ndim or len(shapes) == 1
    ):
        raise ValueError(
            f"{name} returned shape {np.shape(draws[0])}, but the observed data has shape "
            f"{data.shape}. It must return one whole data set."
        )
    if is_same_form:
        return
    for x, at in itertools.product(filter(is_padded, [data, draws[0]]), (params, _nearby(params))):
        own, other = (
            float(trial_call(family.density_name, family.total, y, *at))
            for y in (x, without_padding(x))
        )
        if not math.isclose(own, other, rel_tol=1e-9, abs_tol=1e-9):
            raise ValueError(
                f"The data and what {name} returns are not padded alike, and {family.density_name} "
                f"minds: log f of one pattern is {own:.10g} with its rows of NaN, and {other:.10g} "
                "without. Pad both to one length; or neither, and give max_points."
            )


def _nearby(params: Params) -> Params:
    """Return parameters close by. One that starts at 0 would hide the statistic it multiplies."""
    rng = np.random.default_rng(0)
    return tuple(p + 1e-3 * rng.random(np.shape(p)) if is_real(p) else p for p in params)


def _compare_types(family: CallableFamily, name: str, data: Data, x: Data, params: Params) -> None:
    """Refuse a draw x that cannot take the data's type, if log f tells the two types apart."""
    if (dtype := type_of(x)) is None or (family.dtype is not None and dtype == family.dtype):
        return
    try:
        converted = np.asarray(data, dtype)[()]
    except (TypeError, ValueError):
        return
    for at in (params, _nearby(params)):
        own, other = (
            float(trial_call(family.density_name, family.total, y, *at)) for y in (data, converted)
        )
        if abs(own - other) > 1e-9 * (1 + min(abs(own), abs(other))):
            raise ValueError(
                f"The data is of type {family.dtype or type(data).__name__} and {name} returns "
                f"{dtype}, and {family.density_name} treats them differently: log f of the data is "
                f"{own:.10g} in one type and {other:.10g} in the other. Give the data and the "
                "draws as arrays of one type, the one that the function was written for."
            )


def gradient_problem(family: CallableFamily, x: Data, params: Params) -> str | None:
    """Compare a user's gradient with finite differences of log f. A malformed one raises."""
    if family.user_gradient is None:
        return None
    found, rng = trial_call("gradient", family.user_gradient, x, *params), np.random.default_rng(0)
    if not isinstance(found, tuple | list) or len(found) != len(params):
        raise ValueError(
            f"gradient returned {reprlib.repr(found)}. It must return a tuple, with the derivative "
            f"of log f by each of the {len(params)} parameters."
        )
    for k, (derivative, value) in enumerate(zip(found, params, strict=True)):
        if not is_real(value):
            continue
        if np.shape(derivative) == family.size_of(x) + np.shape(value):
            derivative = sum_to(derivative, np.shape(value))
        if np.shape(derivative) != np.shape(value) or np.isnan(derivative).any():
            raise ValueError(
                f"gradient returned {reprlib.repr(derivative)} for parameter {k}. It must return "
                f"numbers in that parameter's shape, {np.shape(value)}."
            )
        direction = rng.uniform(0.5, 1, np.shape(value)) * rng.choice([-1, 1], np.shape(value))
        direction = direction * np.where(value == np.zeros(1), 1.0, np.abs(value)).reshape(
            np.shape(value)
        )
        slope, quotients = float(np.vdot(derivative, direction)), []
        for step in (1e-3, 1e-5, 1e-7):  # One of these suits the curvature and the rounding.
            sides = ((*params[:k], value + s * direction, *params[k + 1 :]) for s in (step, -step))
            up, down = (family.log_f(x, side) for side in sides)
            quotients.append((up - down) / (2 * step))
            slack = 1e-3 * np.linalg.norm(derivative * direction) + 1e-6 + 1e-14 * abs(up) / step
            if not abs(quotients[-1] - slope) > slack:
                break
        else:
            return (
                f"gradient does not match log_density in parameter {k}: along one direction it "
                f"gives the slope {slope:.4g}, where log f has {quotients[1]:.4g}."
            )
    return None
