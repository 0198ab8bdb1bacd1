"""A family of a user's functions, which may be written in PyTensor."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba.extending import is_jitted
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_exchange.distributions.tracing import (
    CURE,
    Graph,
    name_of,
    refuse_equality,
    require_same_value,
)
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.custom.callables import BadReturn, CallableFamily
from pymc_exchange.families.custom.signatures import Signature
from pymc_exchange.families.custom.statistics import StatisticsFamily
from pymc_exchange.guards.routes import as_tensor, refuse_random
from pymc_exchange.types import Array, Params

_Function = Callable[..., Any]
#: A function may need to know its arguments' lengths, so it is compiled for each, up to so often.
_MOST_SHAPES = 8


def family_of(
    count: int,
    log_density: _Function | None,
    sampler: _Function | None,
    transition: _Function | None,
    gradient: _Function | None,
    statistics: _Function | None = None,
    signature: str | None = None,
) -> CallableFamily:
    """Return the family of a user's functions of so many parameters."""
    if (log_density is None) == (statistics is None):
        raise TypeError("Give either log_density, or statistics for an exponential family.")
    if statistics is not None and (count != 1 or gradient is not None):
        raise TypeError(
            "With statistics, log f is one parameter vector dotted with them, and it needs no "
            "gradient. Give that vector alone, joining any parts by pm.math.concatenate or stack."
        )
    rows = None if signature is None else Signature.read(signature, count)
    function: Any = log_density if statistics is None else statistics
    if callable(function) and not is_jitted(function):
        function = MaybeSymbolic(function, is_summed=rows is None and statistics is None)
    kind = CallableFamily if statistics is None else StatisticsFamily
    return kind(function, sampler, transition, gradient, rows)


class MaybeSymbolic:
    """A function of arrays, which is compiled if its first call shows that it works on tensors.

    Tracing can change what a function means, so the result is compared with the plain call: for
    each new shape, and at ever longer intervals.
    """

    _calls, _next_check = 0, 0.0

    def __init__(self, function: _Function, is_summed: bool) -> None:
        self.function, self.is_summed = function, is_summed
        self.is_symbolic: bool | None = None
        self.is_differentiable = False
        self._compiled: dict[tuple[Any, ...], _Function] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def __call__(self, *values: Any) -> Any:
        if self.is_symbolic is None:
            return self._first_call(values)
        if not self.is_symbolic:
            return self.function(*values)
        [value] = self._evaluate(values, False)
        if self._calls >= self._next_check:
            arrays = _arrays(values)
            require_same_value(self.function, arrays, value, partial(self._graph, _types(arrays)))
            self._next_check = 1.5 * self._calls
        self._calls += 1
        return value[()]

    @property
    def derivative(self) -> _Function | None:
        """The derivative of the sum by each argument but the first, if PyTensor can find it."""
        return (
            (lambda *values: tuple(self._evaluate(values, True)))
            if self.is_differentiable
            else None
        )

    def _first_call(self, values: Params) -> Any:
        try:
            result = self.function(*values)
            if not isinstance(result, Variable):
                self.is_symbolic = False
                return result
        except ExactSamplingError:
            raise
        except Exception as error:  # Tensors have methods that arrays lack.
            try:
                self._graph(_types(_arrays(values)))
            except Exception:
                raise error from None
        refuse_equality(self.function, _arrays(values))
        try:
            inputs, output = self._graph(_types(_arrays(values)))
        except (TypeError, AttributeError, IndexError) as error:
            raise BadReturn(
                f"{name_of(self.function)} returns a tensor, so it is compiled, but it fails on "
                f"tensors: {error}. {CURE}"
            ) from error
        self.is_symbolic, self.is_differentiable = True, True
        try:
            _slopes(inputs, output)
        except (NotImplementedError, NullTypeGradError):
            self.is_differentiable = False
        return self(*values)

    def _graph(self, types: tuple[Any, ...]) -> Graph:
        inputs = [pt.tensor(dtype=dtype.name, shape=shape) for dtype, shape in types]
        output = as_tensor(self.function(*inputs))
        refuse_random([output], "Something that the function uses, and was not given,")
        return inputs, output.sum() if self.is_summed else output

    def _evaluate(self, values: Params, wants_slopes: bool) -> list[Array]:
        arrays = _arrays(values)
        key = wants_slopes, _types(arrays)
        if key not in self._compiled and len(self._compiled) >= _MOST_SHAPES:
            key = (
                wants_slopes,
                tuple((t, tuple(1 if n == 1 else None for n in s)) for t, s in key[1]),
            )
        if key not in self._compiled:
            self._next_check = 0.0
            inputs, output = self._graph(key[1])
            outputs = _slopes(inputs, output) if wants_slopes else [output]
            self._compiled[key] = pm.compile(
                inputs, outputs, on_unused_input="ignore", trust_input=True
            )
        return self._compiled[key](*arrays)


def _arrays(values: Params) -> list[Array]:
    wide: dict[str, Any] = {"f": np.float64, "i": np.int64, "u": np.int64}
    return [np.array(a, wide.get(a.dtype.kind), order="C") for a in map(np.asarray, values)]


def _types(arrays: list[Array]) -> tuple[Any, ...]:
    return tuple((a.dtype, a.shape) for a in arrays)


def _slopes(inputs: list[TensorVariable], output: TensorVariable) -> list[TensorVariable]:
    total = rewrite_pregrad(output.sum().astype("float64"))
    return [
        pt.grad(total, p, disconnected_inputs="ignore")
        if p.dtype == "float64"
        else pt.zeros_like(p)
        for p in inputs[1:]
    ]
