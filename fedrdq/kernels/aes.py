"""AES-256 in counter mode on the CPU's vector AES instructions, for CPUs that have them.

A kernel can fill the streams of many chunks in one call without the GIL, and twice as fast as OpenSSL does. The
instructions do the rounds in constant time; the only logic here is FIPS 197's key schedule and the counter.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numpy.typing import NDArray

from fedrdq.kernels.jit import inline, kernel
from fedrdq.kernels.lanes import Words, intrinsic

#: `fill_streams` writes this many rows at a time, so it needs room for up to one fewer past its last.
ROWS_AT_ONCE = 4
#: The last number of a stream's first counter block.
FIRST_COUNT = 2

_ROUNDS = 14
_KEY_WORDS = 8
_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_BLOCK, _TWO_BLOCKS = ir.VectorType(_I64, 2), ir.VectorType(_I64, 4)
_NUMBERS = ir.VectorType(_I32, 8)  # Two counter blocks.


def available() -> bool:
    """Whether the CPU that Numba compiles for has the instructions."""
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return {"+aes", "+vaes", "+avx2"} <= set(features.split(","))


def empty_schedule(key: bytes) -> NDArray[np.uint32]:
    """The key, and room for the round keys that `fill_streams` derives from it."""
    return np.frombuffer(bytearray(key) + bytes(16 * (_ROUNDS + 1) - 4 * _KEY_WORDS), np.uint32)


def _round(builder: Any, state: Any, key: Any, last: bool) -> Any:
    name = "llvm.x86.aesni.aesenc" + "last" * last + ".256"
    kind = ir.FunctionType(_TWO_BLOCKS, [_TWO_BLOCKS] * 2)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [state, key])


def _pick(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(places))(places))


def _repeated(builder: Any, numbers: Any) -> Any:
    vector = _NUMBERS(ir.Undefined)
    for place in range(_NUMBERS.count):
        vector = builder.insert_element(vector, builder.trunc(numbers[place % len(numbers)], _I32), _I32(place))
    return vector


@intrinsic
def _substitute(_: Any, word: Any) -> Any:
    """The S-box on each byte of a word. When all columns are equal, a last round with a zero key does just that."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        state = _round(builder, builder.bitcast(_repeated(builder, values), _TWO_BLOCKS), _TWO_BLOCKS(None), True)
        return builder.zext(builder.extract_element(builder.bitcast(state, _NUMBERS), _I32(0)), _I64)

    return types.int64(types.int64), generate


@intrinsic
def _encrypt_counters(_: Any, schedule: Any, counter: Any, out: Any, row: Any) -> Any:
    """Fill `ROWS_AT_ONCE` rows from consecutive counter blocks, of which `counter` has the first one's numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        keys, words = (context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 2))
        if context.enable_boundscheck:
            last = builder.add(values[3], _I64(ROWS_AT_ONCE - 1))
            cgutils.do_boundscheck(context, builder, last, builder.extract_value(words.shape, 0), 0)
        first, states = _repeated(builder, cgutils.unpack_tuple(builder, values[1])), []
        for pair in range(2 * ROWS_AT_ONCE):
            numbers = builder.add(first, _NUMBERS([0, 0, 0, 2 * pair, 0, 0, 0, 2 * pair + 1]))
            big_endian = _pick(builder, builder.bitcast(numbers, ir.VectorType(_I8, 32)), [n ^ 3 for n in range(32)])
            states.append(builder.bitcast(big_endian, _TWO_BLOCKS))
        for number in range(_ROUNDS + 1):
            place = builder.gep(builder.bitcast(keys.data, _BLOCK.as_pointer()), [_I64(number)])
            key = _pick(builder, builder.load(place, align=4, typ=_BLOCK), [0, 1, 0, 1])
            states = [_round(builder, s, key, number == _ROUNDS) if number else builder.xor(s, key) for s in states]
        start = builder.gep(builder.bitcast(words.data, _TWO_BLOCKS.as_pointer()), [builder.shl(values[3], _I64(1))])
        for pair, state in enumerate(states):
            builder.store(state, builder.gep(start, [_I64(pair)]), align=8)
        return context.get_dummy_value()

    return types.none(schedule, types.UniTuple(types.int64, 4), out, types.int64), generate


@inline
def _expand(schedule: NDArray[np.uint32]) -> None:
    for place in range(_KEY_WORDS, len(schedule)):
        word = np.int64(schedule[place - 1])
        if place % _KEY_WORDS == 0:
            word = _substitute(word >> 8 | word << 24) ^ 1 << place // _KEY_WORDS - 1
        elif place % _KEY_WORDS == 4:
            word = _substitute(word)
        schedule[place] = schedule[place - _KEY_WORDS] ^ word


@kernel
def fill_streams(
    schedule: NDArray[np.uint32], use: int, chunk: int, index: int, each: int, rows: int, out: Words
) -> None:
    """Fill `rows` rows with `each` from the stream of `chunk`, as many from that of the next chunk, and so on."""
    _expand(schedule)
    for first in range(0, rows, each):
        for row in range(0, min(each, rows - first), ROWS_AT_ONCE):
            _encrypt_counters(schedule, (use, chunk + first // each, index, FIRST_COUNT + 4 * row), out, first + row)
