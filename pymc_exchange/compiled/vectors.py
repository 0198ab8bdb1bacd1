"""Fixed-width vectors for numba.

They are LLVM's portable vector types, with no instruction of any one CPU in them. LLVM lowers
them to AVX-512, AVX2, SSE or NEON, or to scalar code, and every target gives the same integers.
"""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.types import Array, Integer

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


_FLOATS, _INTS, _SHORTS = Vector(32, LANES, is_float=True), Vector(32, LANES), Vector(16, LANES)
_Instruction = Callable[..., Value]


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm())


def _vector_of(array: Array) -> Vector:
    # Eight 64-bit words hold as many bits as one 16-bit random number for each lane.
    width = array.dtype.bitwidth
    return Vector(width, LANES // 4 if width == 64 else LANES, isinstance(array.dtype, types.Float))


def _address(
    context: BaseContext, builder: IRBuilder, kind: Array, array: Value, index: Value
) -> Value:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _vector_of(kind).llvm().as_pointer())


def _splat(builder: IRBuilder, scalar: Value, vector: Vector) -> Value:
    """Repeat an int64, or a float64, in every lane."""
    if vector.is_float:
        scalar = builder.fptrunc(scalar, ir.FloatType())
    elif vector.width < 64:
        scalar = builder.trunc(scalar, ir.IntType(vector.width))
    blank = ir.Constant(vector.llvm(), ir.Undefined)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    return builder.shuffle_vector(first, blank, lane_zero)


def _is_set(builder: IRBuilder, value: Value) -> Value:
    return builder.icmp_unsigned("!=", value, ir.Constant(value.type, None))


# An intrinsic is given its arguments' types. The function that it returns writes the code, given
# numba's context c, LLVM's builder b, the signature, and the arguments' values v.


@intrinsic
def load(_: object, array: Array, index: Integer) -> Typed:
    """Read a vector that starts at any index of a flat array. Bounds are not checked."""
    signature = _vector_of(array)(array, types.int64)
    return signature, lambda c, b, _, v: b.load(_address(c, b, array, *v), align=1)


@intrinsic
def store(_: object, array: Array, index: Integer, vector: Vector) -> Typed:
    """Write a vector at any index of a flat array. Bounds are not checked."""

    def write(c: BaseContext, b: IRBuilder, _: object, v: list[Value]) -> None:
        b.store(v[2], _address(c, b, array, *v[:2]), align=1)

    return types.void(array, types.int64, vector), write


@intrinsic
def zeros(_: object, array: Array) -> Typed:
    """Return a zero of the type that `load` gives for this array."""
    vector = _vector_of(array)
    return vector(array), lambda *_: ir.Constant(vector.llvm(), None)


@intrinsic
def any_set(_: object, vector: Vector) -> Typed:
    """Return whether any lane is not zero."""
    mask = ir.IntType(vector.lanes)
    return types.boolean(vector), lambda c, b, _, v: _is_set(b, b.bitcast(_is_set(b, *v), mask))


@intrinsic
def total(_: object, vector: Vector) -> Typed:
    """Return the sum of signed 8-bit lanes."""

    def write(c: BaseContext, b: IRBuilder, _: object, v: list[Value]) -> Value:
        wide, name = _SHORTS.llvm(), f"llvm.vector.reduce.add.v{LANES}i16"
        add = b.module.declare_intrinsic(name, (), ir.FunctionType(wide.element, [wide]))
        return b.sext(b.call(add, [b.sext(v[0], wide)]), ir.IntType(64))

    return types.int64(vector), write


@intrinsic
def where(_: object, flags: Vector, yes: Vector, no: Vector) -> Typed:
    """Choose lane by lane."""
    return yes(flags, yes, no), lambda c, b, _, v: b.select(_is_set(b, v[0]), *v[1:])


@intrinsic
def _count_from(_: object, first: Integer) -> Typed:
    """Return eight 64-bit lanes that count up from a number."""
    words = Vector(64, LANES // 4)
    steps = ir.Constant(words.llvm(), list(range(words.lanes)))
    return words(types.int64), lambda c, b, _, v: b.add(_splat(b, v[0], words), steps)


def _conversion(instruction: _Instruction, to: Vector | None) -> Callable[[Word], Word]:
    """Return an intrinsic that converts each lane.

    Without a type to convert to, the lanes' width is halved.
    """

    @intrinsic
    def convert(_: object, vector: Vector) -> Typed:
        result = to or Vector(vector.width // 2, LANES)
        return result(vector), lambda c, b, _, v: instruction(b, v[0], result.llvm())

    return convert


#: These keep each lane's value, or its low half.
widen, to_floats = _conversion(IRBuilder.zext, _SHORTS), _conversion(IRBuilder.sitofp, _FLOATS)
narrow = _conversion(IRBuilder.trunc, None)
#: These read the same bits as another type.
as_shorts, as_ints, as_floats = (
    _conversion(IRBuilder.bitcast, v) for v in (_SHORTS, _INTS, _FLOATS)
)


def _define(symbol: object, on_ints: _Instruction, on_floats: _Instruction | None = None) -> None:
    """Give vectors an operator. Its right side is a vector of the same type, or a number."""

    def result(left, right):  # type: ignore[no-untyped-def]  # numba reads this signature
        if isinstance(left, Vector) and (right == left or isinstance(right, types.Number)):
            return _INTS if left.is_float and symbol is operator.gt else left

    type_callable(symbol)(lambda context: result)

    @lower_builtin(symbol, Vector, Vector)
    @lower_builtin(symbol, Vector, types.Number)
    def write(c: BaseContext, b: IRBuilder, signature: Signature, v: list[Value]) -> Value:
        (left, right), other = signature.args, v[1]
        if right != left:
            number = types.float64 if left.is_float else types.int64
            other = _splat(b, c.cast(b, other, right, number), left)
        return (on_floats if left.is_float and on_floats else on_ints)(b, v[0], other)


def _comparison(relation: str) -> _Instruction:
    """Compare signed lanes, giving -1 where true and 0 where false."""
    return lambda b, x, y: b.sext(b.icmp_signed(relation, x, y), x.type)


_define(operator.add, IRBuilder.add, partial(IRBuilder.fadd, flags=["contract"]))
_define(operator.sub, IRBuilder.sub, IRBuilder.fsub)
_define(operator.mul, IRBuilder.mul, partial(IRBuilder.fmul, flags=["contract"]))
_define(operator.truediv, IRBuilder.sdiv, IRBuilder.fdiv)
_define(operator.and_, IRBuilder.and_)
_define(operator.or_, IRBuilder.or_)
_define(operator.xor, IRBuilder.xor)
_define(operator.lshift, IRBuilder.shl)
_define(operator.rshift, IRBuilder.lshr)
_define(operator.gt, _comparison(">"), lambda b, *v: b.sext(b.fcmp_ordered(">", *v), _INTS.llvm()))
_define(operator.eq, _comparison("=="))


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
