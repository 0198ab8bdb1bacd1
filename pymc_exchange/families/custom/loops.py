"""Loops over a user's numba functions, compiled so that each loop is one call from Python.

They do what `steps.bridge.log_weight`, `Family.run` and `Family.mean_gradient` do, and take the
same random numbers. Each call of a user's function still gets copies.
"""

# ruff: noqa: RUF005
# numba can join tuples, but cannot unpack one into another.

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted, overload

from pymc_exchange.compiled.interrupts import check_signals
from pymc_exchange.errors import interruptible
from pymc_exchange.types import Data, Generator, Params

_Function = Callable[..., Any]


class Loops:
    """The loops for one set of functions. Each returns None if numba cannot compile it.

    `extra` is what the sampler takes after the parameters: nothing, or the size.
    """

    def __init__(
        self,
        has_statistics: bool,
        density: _Function | None,
        sampler: _Function | None,
        transition: _Function | None,
        gradient: _Function | None,
    ) -> None:
        functions: Any = [
            f if is_jitted(f) else None for f in (density, sampler, transition, gradient)
        ]
        (log_f, sample, move, slope), T = functions, functions[0]
        has_transition = transition is not None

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
                return move(rng, x, *_copy(params))
        else:

            def step(rng: Generator, x: Data, params: Params, extra: Params) -> Data:
                return sample(rng, *(_copy(params) + extra))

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
            return bridge(rng, sample(rng, *(_copy(start) + extra)), start, end, K, extra)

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


class _Attempt:
    """A loop that is given up for good if it does not compile, as when the states' types vary."""

    def __init__(self, loop: _Function, is_possible: bool) -> None:
        self._loop = interruptible(loop) if is_possible else None

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._loop and self._loop(*arguments)
        except NumbaError:
            self._loop = None
            return None


def _copy(a: Any) -> Any:
    """Copy an array, a number or a tuple of them. Only numba calls this and the next few."""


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
    if isinstance(a, types.Array):
        return lambda a: a.copy()
    return (lambda a: a) if isinstance(a, types.Number | types.Boolean) else None


@overload(_total, strict=False)
def _(a: Any) -> _Function:
    return (lambda a: float(a.sum())) if isinstance(a, types.Array) else lambda a: float(a)


@overload(_between, strict=False)
def _(a: Any, b: Any, t: Any) -> _Function:
    if isinstance(a, types.BaseTuple) and not len(a):
        return lambda a, b, t: ()
    if isinstance(a, types.BaseTuple):
        return lambda a, b, t: (_between(a[0], b[0], t),) + _between(a[1:], b[1:], t)
    if not isinstance(getattr(a, "dtype", a), types.Float):
        return lambda a, b, t: a
    if isinstance(a, types.Array):
        return lambda a, b, t: np.where(a == b, a, (1 - t) * a + t * b)
    return lambda a, b, t: a if a == b else (1 - t) * a + t * b


@overload(_floats, strict=False)
def _(a: Any) -> _Function:
    return (lambda a: (a[0] * 1.0,) + _floats(a[1:])) if len(a) else lambda a: ()


@overload(_add, strict=False)
def _(a: Any, b: Any) -> _Function:
    return (lambda a, b: (a[0] + b[0],) + _add(a[1:], b[1:])) if len(a) else lambda a, b: ()
