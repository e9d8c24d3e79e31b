"""A Numba type of eight float64 lanes, so that a kernel written for one block processes eight.

LLVM maps it to whatever vector registers the CPU has. Every operation here but `fused` is correctly rounded, so the
bits of a result do not depend on the CPU. Lanes live in arrays of shape (rows, 8), and mix with scalars in arithmetic.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

WIDTH = 8

Lanes: TypeAlias = Any
Rows: TypeAlias = NDArray[np.float64]
Words: TypeAlias = NDArray[np.uint64]

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_PICKS = ir.VectorType(ir.IntType(32), WIDTH)
_ONE_BITS = 0x3FF << 52

# Callers leave out an intrinsic's first parameter, the typing context, which Numba's annotations do not say.
intrinsic: Callable[..., Any] = extending.intrinsic


def empty_rows(count: int, dtype: type = np.float64) -> NDArray[Any]:
    """An uninitialized (count, 8) array whose rows each fill one cache line."""
    spare: NDArray[Any] = np.empty((count + 1) * WIDTH, dtype)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + count * WIDTH].reshape(count, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _broadcast(builder: Any, scalar: Any) -> Any:
    vector = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    first = builder.insert_element(vector, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, vector, _PICKS([0] * WIDTH))


def _operation(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's code generator for `emit(builder, *vectors)`, with scalar arguments broadcast."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value if kind == _LANES else _broadcast(builder, context.cast(builder, value, kind, types.float64))
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, *vectors)

    return generate


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), vectors)

    return emit


def _define_binary(symbol: Any, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, *kinds)(_operation(emit))


def _define_unary(symbol: Any, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda a: _LANES if a == _LANES else None)
    lower_builtin(symbol, _LanesType)(_operation(emit))


for _plain, _in_place, _emit in (
    (operator.add, operator.iadd, ir.IRBuilder.fadd),
    (operator.sub, operator.isub, ir.IRBuilder.fsub),
    (operator.mul, operator.imul, ir.IRBuilder.fmul),
    (operator.truediv, operator.itruediv, ir.IRBuilder.fdiv),
):
    _define_binary(_plain, _emit)
    _define_binary(_in_place, _emit)
_define_unary(operator.neg, ir.IRBuilder.fneg)
_define_unary(abs, _llvm_function("fabs"))


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    row = values[1]
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(array.shape, 0), 0)
        cgutils.do_boundscheck(context, builder, row.type(WIDTH - 1), builder.extract_value(array.shape, 1), 1)
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [row])


def _holds_rows(array: Any, dtype: Any) -> bool:
    return isinstance(array, types.Array) and (array.ndim, array.layout, array.dtype) == (2, "C", dtype)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read one row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, values, _FLOATS), align=8, typ=_FLOATS)

    return (_LANES(array, types.intp), generate) if _holds_rows(array, types.float64) else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write one row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, signature, values, _FLOATS), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _LANES), generate) if _holds_rows(array, types.float64) else None


@intrinsic
def uniform(_: Any, words: Any, row: Any, shift: Any, bits: Any) -> Any:
    """(k + ½) / 2^bits, where k is the field of at most 52 bits at `shift` in each word of a row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = builder.load(_row_pointer(context, builder, signature, values, _WORDS), align=8, typ=_WORDS)
        low, size = (_broadcast(builder, value) for value in values[2:])
        top = builder.shl(builder.lshr(word, low), builder.sub(_WORDS([64] * WIDTH), size))
        one_to_two = builder.or_(builder.lshr(top, _WORDS([12] * WIDTH)), _WORDS([_ONE_BITS] * WIDTH))
        half_step = builder.shl(builder.sub(_WORDS([1022] * WIDTH), size), _WORDS([52] * WIDTH))
        offset = builder.fsub(_FLOATS([1.0] * WIDTH), builder.bitcast(half_step, _FLOATS))
        return builder.fsub(builder.bitcast(one_to_two, _FLOATS), offset)

    if not _holds_rows(words, types.uint64):
        return None
    return _LANES(words, types.intp, types.int64, types.int64), generate


def _unary(emit: Callable[..., Any]) -> Any:
    def lanewise(_: Any, x: Any) -> Any:
        return _LANES(x), _operation(emit)

    return intrinsic(lanewise)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _WORDS), _WORDS([52] * WIDTH))
    shifted = builder.bitcast(builder.or_(biased, _WORDS([(1023 + 52) << 52] * WIDTH)), _FLOATS)
    return builder.fsub(shifted, _FLOATS([2.0**52 + 1023] * WIDTH))


def _binade(builder: Any, x: Any) -> Any:
    return builder.bitcast(builder.and_(builder.bitcast(x, _WORDS), _WORDS([0x7FF << 52] * WIDTH)), _FLOATS)


def _power_of_two(builder: Any, x: Any) -> Any:
    """Adding 2³² leaves x + 1023 in the low bits with 20 binary places, and the shift makes that a float's fields."""
    biased = builder.bitcast(builder.fadd(x, _FLOATS([2.0**32 + 1023] * WIDTH)), _WORDS)
    return builder.bitcast(builder.shl(biased, _WORDS([32] * WIDTH)), _FLOATS)


def _swap(distance: int) -> Any:
    picks = _PICKS([lane ^ distance for lane in range(WIDTH)])
    return _unary(lambda builder, x: builder.shuffle_vector(x, x, picks))


splat = _unary(lambda _, x: x)  # a scalar in every lane
lane_numbers = _unary(lambda builder, x: builder.fadd(x, _FLOATS([float(n) for n in range(WIDTH)])))  # x + lane
sqrt = _unary(_llvm_function("sqrt"))
rint = _unary(_llvm_function("rint"))
exponent = _unary(_exponent)  # floor(log2 x), for normal positive x
binade = _unary(_binade)  # 2^exponent(x)
power_of_two = _unary(_power_of_two)  # 2^x for whole x from −1022 to 1023, and linear between them
swap_1, swap_2, swap_4 = _swap(1), _swap(2), _swap(4)  # each lane trades places with the one that far away


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _LANES(a, b, then, otherwise), _operation(emit)


@intrinsic
def with_sign(_: Any, size: Any, sign: Any) -> Any:
    """`math.copysign`."""
    return _LANES(size, sign), _operation(_llvm_function("copysign"))


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once or twice as suits the CPU. Nothing that reaches the entropy coder's model may use it."""
    return _LANES(a, b, c), _operation(_llvm_function("fmuladd"))
