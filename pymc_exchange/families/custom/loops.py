"""Loops over a user's numba functions, compiled so that each loop is one call from Python.

They do what `steps.bridge.log_weight`, `Transition.run` and `Transition.mean_gradient` do, and
take the same random numbers. Each call of a user's function still gets copies, in the same types.
"""

# ruff: noqa: RUF005
# numba can join tuples, but cannot unpack one into another.

import inspect
import itertools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted, overload
from numba.np.numpy_support import as_dtype

from pymc_exchange.compiled.interrupts import check_signals
from pymc_exchange.errors import interruptible
from pymc_exchange.families.custom.arrays import wide_type
from pymc_exchange.types import Data, Generator, Params

_Function = Callable[..., Any]


class Loops:
    """The loops for one set of functions. Each returns None if numba cannot compile it.

    `extra` is what the sampler takes after the parameters: nothing, or the size. `dtype` is the
    data's.
    """

    def __init__(
        self,
        has_statistics: bool,
        dtype: np.dtype | None,
        density: _Function | None,
        sampler: _Function | None,
        transition: _Function | None,
        gradient: _Function | None,
    ) -> None:
        functions: Any = [
            f if _can_join(f) else None for f in (density, sampler, transition, gradient)
        ]
        (log_f, sample, move, slope), T = functions, functions[0]
        has_transition = transition is not None
        zero = None if dtype is None else dtype.type(0)

        @numba.njit
        def draw(rng: Generator, params: Params, extra: Params) -> Data:
            return _promoted(sample(rng, *(_copy(params) + extra)), zero)

        if has_statistics:

            def log_ratio(x: Data, here: Params, there: Params) -> float:
                return _total(T(_copy(x)) * (there[0] - here[0]))

            def slopes(x: Data, params: Params) -> Params:
                return (T(_copy(x)),)
        else:

            def log_ratio(x: Data, here: Params, there: Params) -> float:
                after = _total(log_f(_copy(x), *_copy(there)))
                return after - _total(log_f(_copy(x), *_copy(here)))

            def slopes(x: Data, params: Params) -> Params:
                return slope(_copy(x), *_copy(params))

        if has_transition:

            def step(rng: Generator, x: Data, params: Params, extra: Params) -> Data:
                return _promoted(move(rng, x, *_copy(params)), zero)
        else:

            def step(rng: Generator, x: Data, params: Params, extra: Params) -> Data:
                return draw(rng, params, extra)

        log_ratio, slopes, step = map(numba.njit, (log_ratio, slopes, step))

        @numba.njit
        def bridge(
            rng: Generator, x: Data, start: Params, end: Params, K: int, extra: Params
        ) -> tuple[float, int]:
            """Return the log weight, and the size of x."""
            here, log_w, x = start, 0.0, _copy(x)
            for k in range(1, K + 1):
                there = _between(start, end, k / (K + 1))
                log_w += log_ratio(x, here, there)
                if not np.isfinite(log_w):
                    return log_w, np.size(x)

                x, here = step(rng, x, there, extra), there
                check_signals()
            return log_w + log_ratio(x, here, end), np.size(x)

        @numba.njit
        def exchange(
            rng: Generator, start: Params, end: Params, K: int, extra: Params
        ) -> tuple[float, int]:
            return bridge(rng, draw(rng, start, extra), start, end, K, extra)

        @numba.njit
        def run(rng: Generator, x: Data, params: Params, moves: int, extra: Params) -> Data:
            x = step(rng, _copy(x), params, extra)
            for _ in range(moves - 1):
                x = step(rng, x, params, extra)
                check_signals()
            return x

        @numba.njit
        def total_slopes(
            rng: Generator, y: Data, params: Params, skipped: int, moves: int, extra: Params
        ) -> Params:
            x = run(rng, y, params, skipped + 1, extra)
            totals = _floats(slopes(x, params))
            for _ in range(moves - skipped - 1):
                x = step(rng, x, params, extra)
                totals = _add(totals, slopes(x, params))
                check_signals()
            return totals

        can_step = (move if has_transition else sample) is not None
        can_score = can_step and log_f is not None
        self.bridge = _Attempt(bridge, can_score)
        self.exchange = _Attempt(exchange, can_score and sample is not None)
        self.run = _Attempt(run, can_step)
        self.total_slopes = _Attempt(
            total_slopes, can_step and (T if has_statistics else slope) is not None
        )


def _can_join(function: _Function | None) -> bool:
    """Return whether a function is numba's, and would get any `size` in its place by position."""
    if function is None or not is_jitted(function):
        return False
    arguments = inspect.signature(function).parameters
    before = itertools.takewhile(lambda argument: argument.name != "size", arguments.values())
    return "size" not in arguments or all(a.default is a.empty for a in before)


class _Attempt:
    """A loop that is given up for good if it does not compile, as when the states' types vary."""

    def __init__(self, loop: Any, is_possible: bool) -> None:
        self._loop, self._call, self.is_possible = loop, interruptible(loop), is_possible

    def __call__(self, *arguments: Any) -> Any:
        if not self.is_possible:
            return None
        try:
            return self._call(*arguments)
        except Exception as error:
            if self._loop.signatures and not isinstance(error, NumbaError):
                raise  # It was compiled, so the error is a user's function's own.
            self.is_possible = False
            return None


def _copy(a: Any) -> Any:
    """Copy and widen an array, a number or a tuple of them. Only numba calls these functions."""


def _promoted(x: Any, zero: Any) -> Any:
    """Do as `arrays.promoted` does, for the type of `zero`. An array may come back as it is."""


def _total(a: Any) -> Any:
    """Sum an array, or take a number."""


def _between(a: Any, b: Any, t: float) -> Any:
    """Return the point at t on the line between two tuples. Integers stay as they are in a."""


def _floats(a: Any) -> Any:
    """Return a tuple of new floats and arrays of them."""


def _add(a: Any, b: Any) -> Any:
    """Add two tuples entry by entry."""


@overload(_copy, strict=False)
def _(a: Any) -> _Function | None:
    if isinstance(a, types.BaseTuple):
        return (lambda a: (_copy(a[0]),) + _copy(a[1:])) if len(a) else lambda a: ()
    if (wide := _wide(a, None)) is None:
        return None
    return (lambda a: a.astype(wide)) if isinstance(a, types.Array) else lambda a: wide(a)


@overload(_promoted, strict=False)
def _(x: Any, zero: Any) -> _Function | None:
    if isinstance(zero, types.NoneType):
        return lambda x, zero: _copy(x)
    if (wide := _wide(x, as_dtype(zero))) is None:
        return None
    if not isinstance(x, types.Array):
        return lambda x, zero: wide(x)
    return (lambda x, zero: x) if as_dtype(x.dtype) == wide else lambda x, zero: x.astype(wide)


def _wide(a: Any, least: np.dtype | None) -> Any:
    """Return the NumPy type to widen to; or None for uint64, whose values decide, and objects."""
    entry = a.dtype if isinstance(a, types.Array) else types.unliteral(a)
    if entry == types.uint64 or not isinstance(entry, types.Number | types.Boolean):
        return None
    return wide_type(as_dtype(entry), least).type


@overload(_total, strict=False)
def _(a: Any) -> _Function:
    if not isinstance(a, types.Array):
        return lambda a: float(a)
    if a.dtype == types.float32:
        return lambda a: a.astype(np.float64).sum()
    return lambda a: float(a.sum())


@overload(_between, strict=False)
def _(a: Any, b: Any, t: Any) -> _Function:
    if isinstance(a, types.BaseTuple) and not len(a):
        return lambda a, b, t: ()
    if isinstance(a, types.BaseTuple):
        return lambda a, b, t: (_between(a[0], b[0], t),) + _between(a[1:], b[1:], t)
    if not any(isinstance(getattr(end, "dtype", end), types.Float) for end in (a, b)):
        return lambda a, b, t: a
    if isinstance(a, types.Array):
        return lambda a, b, t: np.where(a == b, a, (1 - t) * a + t * b)
    return lambda a, b, t: a if a == b else (1 - t) * a + t * b


@overload(_floats, strict=False)
def _(a: Any) -> _Function | None:
    if not isinstance(a, types.BaseTuple):
        return None
    return (lambda a: (_copy(a[0]) * 1.0,) + _floats(a[1:])) if len(a) else lambda a: ()


@overload(_add, strict=False)
def _(a: Any, b: Any) -> _Function:
    return (lambda a, b: (a[0] + b[0],) + _add(a[1:], b[1:])) if len(a) else lambda a, b: ()
