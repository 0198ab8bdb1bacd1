"""Fixed-width vectors for numba.

They are LLVM's portable vector types, with no instruction of any one CPU in them. LLVM lowers
them to AVX-512, AVX2, SSE or NEON, or to scalar code, and every target gives the same integers.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_exchange.compiled.jit import Typed, helper
from pymc_exchange.compiled.random import STRIDE, Word, mix

LANES = 32


class Vector(types.Type):
    """The numba type of `lanes` integers of `width` bits each, or of as many singles."""

    def __init__(self, width: int, lanes: int, is_float: bool = False) -> None:
        self.width, self.lanes, self.is_float = width, lanes, is_float
        super().__init__(name=f"Vector({lanes} x {'f' if is_float else 'i'}{width})")

    def llvm(self) -> ir.VectorType:
        return ir.VectorType(
            ir.FloatType() if self.is_float else ir.IntType(self.width), self.lanes
        )


_FLOATS, _INTS = Vector(32, LANES, is_float=True), Vector(32, LANES)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm())


def _vector_of(array: types.Type) -> Vector:
    # Eight 64-bit words hold as many bits as one 16-bit random number for each lane.
    width = array.dtype.bitwidth
    return Vector(width, LANES // 4 if width == 64 else LANES, isinstance(array.dtype, types.Float))


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_type: types.Type,
    array: types.Type,
    index: types.Type,
) -> ir.Value:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _vector_of(array_type).llvm().as_pointer())


def _splat(builder: ir.IRBuilder, scalar: types.Type, vector: Vector) -> ir.Value:
    """Repeat an int64, or a float64, in every lane."""
    if vector.is_float:
        scalar = builder.fptrunc(scalar, ir.FloatType())
    elif vector.width < 64:
        scalar = builder.trunc(scalar, ir.IntType(vector.width))
    blank = ir.Constant(vector.llvm(), ir.Undefined)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    return builder.shuffle_vector(first, blank, lane_zero)


@intrinsic
def load(_: object, array: types.Type, index: types.Type) -> Typed:
    """Read a vector that starts at any index of a flat array. Bounds are not checked."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, array, *args), align=1)

    return _vector_of(array)(array, types.int64), build


@intrinsic
def store(_: object, array: types.Type, index: types.Type, vector: types.Type) -> Typed:
    """Write a vector at any index of a flat array. Bounds are not checked."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)

    return types.void(array, types.int64, vector), build


@intrinsic
def zeros(_: object, array: types.Type) -> Typed:
    """Return a zero of the type that `load` gives for this array."""
    vector = _vector_of(array)
    return vector(array), lambda *_: ir.Constant(vector.llvm(), None)


@intrinsic
def any_set(_: object, vector: types.Type) -> Typed:
    """Return whether any lane is not zero."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        flags = builder.icmp_unsigned("!=", args[0], ir.Constant(vector.llvm(), None))
        packed = ir.IntType(vector.lanes)
        return builder.icmp_unsigned("!=", builder.bitcast(flags, packed), packed(0))

    return types.boolean(vector), build


@intrinsic
def total(_: object, vector: types.Type) -> Typed:
    """Return the sum of signed 8-bit lanes."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        wide = Vector(16, vector.lanes).llvm()
        add = builder.module.declare_intrinsic(
            f"llvm.vector.reduce.add.v{vector.lanes}i16", (), ir.FunctionType(wide.element, [wide])
        )
        return builder.sext(builder.call(add, [builder.sext(args[0], wide)]), ir.IntType(64))

    return types.int64(vector), build


@intrinsic
def as_shorts(_: object, words: Any) -> Typed:
    """Read 64-bit lanes as four times as many 16-bit lanes."""
    shorts = Vector(16, LANES)
    return shorts(words), lambda _, builder, __, args: builder.bitcast(args[0], shorts.llvm())


@intrinsic
def narrow(_: object, wide: types.Type) -> Typed:
    """Keep the low half of each lane's bits."""
    small = Vector(wide.width // 2, LANES)
    return small(wide), lambda _, builder, __, args: builder.trunc(args[0], small.llvm())


@intrinsic
def widen(_: object, small: types.Type) -> Typed:
    """Extend 8-bit lanes to 16 bits."""
    shorts = Vector(16, LANES)
    return shorts(small), lambda _, builder, __, args: builder.zext(args[0], shorts.llvm())


@intrinsic
def to_floats(_: object, shorts: types.Type) -> Typed:
    """Convert signed lanes to singles."""
    return _FLOATS(shorts), lambda _, builder, __, args: builder.sitofp(args[0], _FLOATS.llvm())


@intrinsic
def as_ints(_: object, floats: types.Type) -> Typed:
    """Read the bits of singles as integers."""
    return _INTS(floats), lambda _, builder, __, args: builder.bitcast(args[0], _INTS.llvm())


@intrinsic
def as_floats(_: object, ints: types.Type) -> Typed:
    """Read the bits of 32-bit integers as singles."""
    return _FLOATS(ints), lambda _, builder, __, args: builder.bitcast(args[0], _FLOATS.llvm())


@intrinsic
def where(_: object, flags: types.Type, yes: types.Type, no: types.Type) -> Typed:
    """Choose lane by lane."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        is_set = builder.icmp_unsigned("!=", args[0], ir.Constant(flags.llvm(), None))
        return builder.select(is_set, *args[1:])

    return yes(flags, yes, no), build


def _define(python_operator: Any, on_ints: Any, on_floats: Any = None) -> None:
    """Give vectors an operator. Its right side is a vector of the same type, or a number."""

    @type_callable(python_operator)
    def _(context: BaseContext) -> object:
        def result(left, right):  # type: ignore[no-untyped-def]  # numba reads this signature
            if not (
                isinstance(left, Vector) and (right == left or isinstance(right, types.Number))
            ):
                return None
            return _INTS if left.is_float and python_operator is operator.gt else left

        return result

    @lower_builtin(python_operator, Vector, Vector)
    @lower_builtin(python_operator, Vector, types.Number)
    def _(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> object:
        (left, right), other = signature.args, args[1]
        if right != left:
            number = types.float64 if left.is_float else types.int64
            other = _splat(builder, context.cast(builder, other, right, number), left)
        return (on_floats if left.is_float else on_ints)(builder, args[0], other)


def _comparison(relation: str) -> Callable[[Any, Any, Any], Any]:
    """Compare signed lanes, giving -1 where true and 0 where false."""
    return lambda builder, a, b: builder.sext(builder.icmp_signed(relation, a, b), a.type)


def _is_greater(builder: ir.IRBuilder, a: types.Type, b: types.Type) -> Typed:
    return builder.sext(builder.fcmp_ordered(">", a, b), _INTS.llvm())


_define(operator.add, ir.IRBuilder.add, partial(ir.IRBuilder.fadd, flags=["contract"]))
_define(operator.sub, ir.IRBuilder.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.mul, partial(ir.IRBuilder.fmul, flags=["contract"]))
_define(operator.truediv, None, ir.IRBuilder.fdiv)
_define(operator.and_, ir.IRBuilder.and_)
_define(operator.or_, ir.IRBuilder.or_)
_define(operator.xor, ir.IRBuilder.xor)
_define(operator.lshift, ir.IRBuilder.shl)
_define(operator.rshift, ir.IRBuilder.lshr)
_define(operator.gt, _comparison(">"), _is_greater)
_define(operator.eq, _comparison("=="))


@intrinsic
def _count_from(_: object, first: types.Type) -> Typed:
    """Return eight 64-bit lanes that count up from a number."""
    words = Vector(64, LANES // 4)

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        steps = ir.Constant(words.llvm(), list(range(words.lanes)))
        return builder.add(_splat(builder, args[0], words), steps)

    return words(types.int64), build


@helper
def new_streams(key: Word) -> tuple[Word, ...]:
    """Seed the streams of `next_shorts` with ``bits(key, k)`` for k from 0 to 31."""
    first, gap = _count_from(1) * STRIDE + key, np.uint64(8) * STRIDE
    return mix(first), mix(first + gap), mix(first + gap + gap), mix(first + gap + gap + gap)


@helper
def next_shorts(streams: tuple[Word, ...]) -> tuple[Word, tuple[Word, ...]]:
    """Return 16 random bits a lane from eight xoshiro256++ streams (Blackman and Vigna 2021)."""
    s0, s1, s2, s3 = streams
    s, shifted = s0 + s3, s1 << 17
    random = as_shorts(((s << 23) | (s >> 41)) + s0)
    s2, s3 = s2 ^ s0, s3 ^ s1
    return random, (s0 ^ s3, s1 ^ s2, s2 ^ shifted, (s3 << 45) | (s3 >> 19))
