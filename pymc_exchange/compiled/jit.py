"""The decorators that compile every kernel."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.registry import CPUDispatcher
from numba.core.typing import Signature

from pymc_exchange.compiled.cache import KernelCache
from pymc_exchange.errors import interruptible

#: What an intrinsic returns for the types of its arguments: a signature, and what writes the code.
Typed = tuple[Signature, Callable[..., object]]


class _Kernel(CPUDispatcher):
    __call__ = interruptible(CPUDispatcher.__call__)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    if "ndarray" in str(function.__annotations__["return"]) and not numba.config.DISABLE_JIT:
        compiled.__class__ = _Kernel
    return compiled


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that makes no arrays, without reference counts in its inner loops."""
    return kernel(function, _nrt=False)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums may be taken in any order, and so in vectors."""
    return kernel(function, fastmath={"reassoc", "nsz"})


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that makes no arrays, and that only kernels call: Python must not."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", **options)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each kernel that calls it."""
    return numba.njit(inline="always", error_model="numpy")(function)
