"""Checks that a user's function means the same on tensors as it does on arrays."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_exchange.families.custom.callables import BadReturn
from pymc_exchange.guards.routes import as_tensor
from pymc_exchange.types import Array

_Function = Callable[..., Any]
Graph = tuple[list[TensorVariable], TensorVariable]
CURE = "Write all of it with pm.math or pytensor.tensor, or all of it with NumPy."
_AS_WRITTEN = Mode(linker="py", optimizer=None)
_REWRITTEN = Mode(linker="py", optimizer="fast_run").excluding("fusion", "cxx_only")


def name_of(function: _Function) -> str:
    return f"The function {getattr(function, '__name__', type(function).__name__)}"


def require_same_value(
    function: _Function, arrays: list[Array], compiled: Array, trace: Callable[[], Graph]
) -> None:
    """Refuse a function whose `compiled` value is not what a plain call on these arrays gives.

    The two may differ where PyTensor has only rewritten the graph to round or overflow less.
    """
    with np.errstate(all="ignore"):
        try:
            plain = function(*(array.copy() for array in arrays))
        except Exception:
            return  # It uses a method that only tensors have.
        if isinstance(plain, Variable):
            plain = as_tensor(plain).eval(mode=_AS_WRITTEN)
        if not np.ndim(compiled):
            plain = np.sum(plain)
        if _agree(plain, compiled):
            return
        inputs, output = trace()
        written, rewritten = (
            pytensor.function(inputs, output, mode=mode, on_unused_input="ignore")(*arrays)
            for mode in (_AS_WRITTEN, _REWRITTEN)
        )
        if _agree(plain, written) and _agree(rewritten, compiled):
            return
    with np.printoptions(threshold=8):
        raise BadReturn(
            f"{name_of(function)} returns a tensor, so it is compiled, but it gives {plain} on "
            f"arrays and {compiled} on tensors. Some NumPy functions, such as np.dot, misread a "
            f"tensor, and Booleans should be cast to integers before any arithmetic. {CURE}"
        )


def _agree(a: Array, b: Array) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=1e-6, equal_nan=True)


def refuse_equality(function: _Function, arrays: list[Array]) -> None:
    """Refuse a function that applies == or != to its arguments, or to what it makes of them.

    For a tensor those only say whether two objects are the same one. Values alone might not show
    that: the state or the parameter that is tested for may be rare.
    """
    comparisons = []

    class Watched(np.ndarray):
        def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kw: Any) -> Any:
            if ufunc in (np.equal, np.not_equal):
                comparisons.append(ufunc)
            kw.pop("out", None)
            result = getattr(ufunc, method)(*map(np.asarray, inputs), **kw)
            return np.asarray(result).view(Watched)

        def __getitem__(self, index: Any) -> Any:
            return np.asarray(super().__getitem__(index)).view(Watched)

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or not callable(getattr(TensorVariable, name, None)):
                raise AttributeError(name)
            return getattr(pt.constant(np.asarray(self)), name)

    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        function(*(array.copy().view(Watched) for array in arrays))
    if comparisons:
        raise BadReturn(
            f"{name_of(function)} returns a tensor, so it is compiled, but it uses == or !=, which "
            "do not compare a tensor's values. Use pm.math.eq or pm.math.neq, with pm.math.switch "
            "in place of an if; or write all of it with NumPy."
        )
