"""Answering Ctrl-C from compiled code."""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from pymc_exchange.compiled.jit import Typed, inline

#: A kernel looks for Ctrl-C once in this many nominal nanoseconds, since looking takes the GIL.
_PERIOD_BITS = 25


@intrinsic
def check_signals(_: object) -> Typed:
    """Run Python's signal handlers, and pass on what they raise."""

    def build(context: BaseContext, builder: ir.IRBuilder, *_: object) -> None:
        python, flag = context.get_python_api(builder), ir.IntType(32)
        check = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(flag, []), "PyErr_CheckSignals"
        )
        gil = python.gil_ensure()
        status = builder.call(check, [])
        python.gil_release(gil)
        with cgutils.if_unlikely(builder, builder.icmp_signed("<", status, flag(0))):
            context.call_conv.return_exc(builder)

    return types.void(), build


@inline
def allow_interrupt(turn: int, cost: int) -> None:
    """Call this at each turn of a long loop, with the nominal nanoseconds that a turn takes."""
    before = types.int64(turn) * types.int64(cost)
    if (before + types.int64(cost)) >> _PERIOD_BITS != before >> _PERIOD_BITS:
        check_signals()
