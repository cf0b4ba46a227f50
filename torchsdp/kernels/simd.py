"""A one-cache-line vector type for Numba: 16 float32 or 8 float64 lanes.

Numba's loops over probes don't vectorize reliably, so the kernels spell their vectors out. LLVM splits
them into narrower registers on processors without AVX-512. Offsets count elements and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from .jit import intrinsic

# A vector is one cache line.
LINE_BYTES = 64
_INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 8 * LINE_BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def aligned(count: int, dtype: Any, allocate: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """A flat array that starts on a cache line, so that no vector straddles two."""
    size = count * np.dtype(dtype).itemsize
    raw = allocate(size + LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % LINE_BYTES
    return raw[start : start + size].view(dtype)


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _in_every_lane(context: Any, builder: Any, vector: Vector, value: Any) -> Any:
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, value, _INT32(0)), [0] * vector.lanes)


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """How many elements of `array` make one vector, as a compile-time constant."""
    count = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, args, vector), align=4)

    return Vector(array.dtype)(array, offset), build


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=4)
        return context.get_dummy_value()

    return (types.void(array, offset, vector), build) if vector == Vector(array.dtype) else None


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The flags mean: for reading, to be kept, in the data cache.
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.void(array, offset), build


@intrinsic
def splat(_: Any, like: Any, scalar: Any) -> Any:
    """`scalar` in every lane, converted to the element type of the array `like`."""
    vector = Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _in_every_lane(context, builder, vector, context.cast(builder, args[1], scalar, like.dtype))

    return vector(like, scalar), build


@intrinsic
def load_splat(_: Any, array: Any, offset: Any) -> Any:
    """One element in every lane."""
    vector = Vector(array.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, signature, args, context.get_value_type(array.dtype)))
        return _in_every_lane(context, builder, vector, value)

    return vector(array, offset), build


def _folded(builder: Any, value: Any, count: int, combine: Callable[[Any, Any], Any]) -> Any:
    """One number from `count` lanes, by combining the two halves until one lane is left."""
    half = count // 2
    while half:
        low = _shuffle(builder, value, list(range(half)))
        high = _shuffle(builder, value, list(range(half, 2 * half)))
        value = combine(low, high)
        half //= 2
    return builder.extract_element(value, _INT32(0))


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _folded(builder, args[0], vector.lanes, builder.fadd)

    return vector.dtype(vector), build


@intrinsic
def lane_max(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def larger(low: Any, high: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", low, high), low, high)

        return _folded(builder, args[0], vector.lanes, larger)

    return vector.dtype(vector), build


def _llvm_function(function: str, vector: Vector) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.{function}.v{vector.lanes}f{vector.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return vector(vector), build


@intrinsic
def root(_: Any, vector: Any) -> Any:
    return _llvm_function("sqrt", vector)


@intrinsic
def absolute(_: Any, vector: Any) -> Any:
    return _llvm_function("fabs", vector)


@intrinsic
def exp_above(_: Any, vector: Any, lowest: Any) -> Any:
    """exp where the exponent is above `lowest`, and otherwise 0. The result must be a normal number.

    With k the integer nearest to x / ln 2, exp(x) = 2^k exp(x − k ln 2). libm's exp would take one lane at a time.
    """
    bits = vector.dtype.bitwidth
    # Taylor's series of this degree is exact to rounding within ±ln 2 / 2.
    fraction_bits, bias, degree = (23, 127, 6) if bits == 32 else (52, 1023, 12)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        exponent = args[0]
        integers = ir.VectorType(ir.IntType(bits), vector.lanes)

        def constant(value: float) -> Any:
            return ir.Constant(exponent.type, [value] * vector.lanes)

        def multiply_add(left: Any, right: Any, added: Any) -> Any:
            return builder.fadd(builder.fmul(left, right, flags=["contract"]), added, flags=["contract"])

        # Adding this rounds to an integer, and leaves k plus the bias in the lowest bits.
        rounder = constant(1.5 * 2.0**fraction_bits + bias)
        shifted = multiply_add(exponent, constant(1 / math.log(2)), rounder)
        rest = multiply_add(builder.fsub(shifted, rounder), constant(-math.log(2)), exponent)
        series = constant(1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = multiply_add(series, rest, constant(1 / math.factorial(power)))
        scale = builder.shl(builder.bitcast(shifted, integers), ir.Constant(integers, [fraction_bits] * vector.lanes))
        result = builder.fmul(series, builder.bitcast(scale, exponent.type))
        return builder.select(builder.fcmp_unordered(">", exponent, args[1]), result, constant(0.0))

    return vector(vector, vector), build


@intrinsic
def where_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return then(left, right, then, otherwise), build


@intrinsic
def sign_bits(_: Any, vector: Any) -> Any:
    """One bit for each lane, set where it is positive."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_positive = builder.fcmp_ordered(">", args[0], ir.Constant(args[0].type, None))
        bits = builder.bitcast(is_positive, ir.IntType(vector.lanes))
        return bits if vector.lanes == 16 else builder.zext(bits, ir.IntType(16))

    return types.uint16(vector), build


@intrinsic
def parity(_: Any, mask: Any) -> Any:
    """1 if an odd number of the integer's bits are set, and otherwise 0."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.and_(builder.ctpop(args[0]), ir.Constant(args[0].type, 1))

    return types.int64(types.int64), build


@intrinsic
def load_row(_: Any, like: Any, panel: Any, row: Any) -> Any:
    """A panel's row as a vector of the element type of `like`. A uint16 panel holds `sign_bits`, and gives ±1."""
    vector = Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        data = context.make_array(panel)(context, builder, args[1]).data
        if panel.dtype != types.uint16:
            return builder.load(builder.gep(builder.bitcast(data, kind.as_pointer()), [args[2]]), align=4)
        bits = builder.load(builder.gep(data, [args[2]]))
        bits = bits if vector.lanes == 16 else builder.trunc(bits, ir.IntType(vector.lanes))
        is_positive = builder.bitcast(bits, ir.VectorType(ir.IntType(1), vector.lanes))
        return builder.select(is_positive, *(ir.Constant(kind, [sign] * vector.lanes) for sign in (1.0, -1.0)))

    return vector(like, panel, types.int64), build


def _define_operator(python_operator: Callable[..., Any], instruction: str) -> None:
    """At Numba's low level. An overload would compile a function for each use, and slow every other sum's typing."""

    @infer_global(python_operator)
    class Lanewise(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            return args[0](*args) if len(args) == 2 and isinstance(args[0], Vector) and args[0] == args[1] else None

    @lower_builtin(python_operator, Vector, Vector)
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # The flag allows fused multiply-adds.
        return getattr(builder, instruction)(*args, flags=["contract"])


_INSTRUCTIONS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul", operator.truediv: "fdiv"}
for _operator, _instruction in _INSTRUCTIONS.items():
    _define_operator(_operator, _instruction)
