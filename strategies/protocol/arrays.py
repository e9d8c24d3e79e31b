"""Reading and writing Flower's arrays without copying them whole.

An `Array` holds the bytes of a `.npy` file. `Array.numpy()` copies them, which a large model cannot afford,
so this module views them in place and converts a chunk at a time.
"""

import functools
import io
import math
from collections.abc import Iterable, Iterator

import numpy as np
from flwr.app import Array
from numpy.lib import format as npy

from fedrdq.errors import InputError
from fedrdq.strategies.protocol.flower_internals import SType

_CHUNK = 1 << 16
_BFLOAT16_MAX = float.fromhex("0x1.fep127")
_MAGIC_BYTES = 8


def is_bfloat16(array: Array) -> bool:
    """NumPy has no such type, so it is stored as pairs of bytes and only `Array.dtype` tells."""
    return array.dtype.endswith("bfloat16")


def is_float(name: str, array: Array) -> bool:
    """Whether the array holds real numbers, rather than integers, booleans or text."""
    dtype = _stored(name, array).dtype
    if is_bfloat16(array):
        return True
    if dtype.kind in "cV" or (dtype.kind == "f" and dtype.itemsize > 8):
        raise InputError(
            f"array {name!r} has dtype {array.dtype}; use float16, bfloat16, float32 or float64 "
            "(store a complex array as pairs of real numbers)"
        )
    return dtype.kind == "f"


def working_dtype(name: str, array: Array) -> np.dtype:
    """The type in which to compute with a float array: float64 for itself, and otherwise float32."""
    return np.dtype(np.float64 if _stored(name, array).itemsize == 8 else np.float32)


def chunks(name: str, array: Array) -> Iterator[np.ndarray]:
    """The array's numbers in C order, as read-only pieces of a fixed length."""
    flat = _stored(name, array).reshape(-1)
    for start in range(0, flat.size, _CHUNK):
        piece = flat[start : start + _CHUNK]
        yield (piece.astype(np.uint32) << 16).view(np.float32) if is_bfloat16(array) else piece


def extremes(name: str, array: Array) -> tuple[float, float]:
    """The least and the greatest number; inf and −inf if there is none."""
    ends = [(float(piece.min()), float(piece.max())) for piece in chunks(name, array)]
    return min((least for least, _ in ends), default=math.inf), max((most for _, most in ends), default=-math.inf)


def from_npy(name: str, data: bytes) -> Array:
    """The array with these bytes. Flower's older API passes on nothing else."""
    try:
        shape, _, dtype = _parse_header(data[: _offset(data)])
    except ValueError as error:
        raise InputError(f"array {name!r} cannot be read as a NumPy array: {error}") from None
    return Array(dtype=dtype.name, shape=shape, stype=SType.NUMPY, data=data)


def build(pieces: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """The array with these numbers in C order. Those beyond the type's range become its largest."""
    largest = np.finfo(dtype).max  # A NumPy scalar, so that a narrower piece is widened to meet it.
    stored = (np.clip(piece, -largest, largest).astype(dtype, copy=False) for piece in pieces)
    return _assemble(stored, shape, dtype, dtype.name)


def build_like(pieces: Iterable[np.ndarray], name: str, model: Array) -> Array:
    """As `build`, with the shape and type of `model`."""
    dtype = _header(name, model)[0]
    if not is_bfloat16(model):
        return build(pieces, model.shape, dtype)
    return _assemble(map(_to_bfloat16, pieces), model.shape, dtype, model.dtype)


def _to_bfloat16(values: np.ndarray) -> np.ndarray:
    bits = np.clip(values, -_BFLOAT16_MAX, _BFLOAT16_MAX).astype(np.float32).view(np.uint32)
    return ((bits + 0x7FFF + ((bits >> 16) & 1)) >> 16).astype(np.uint16)  # to nearest, ties to even


def _assemble(pieces: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, label: str) -> Array:
    file = io.BytesIO()
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": tuple(shape)}
    npy.write_array_header_1_0(file, header)
    start, length = file.tell(), math.prod(shape) * dtype.itemsize
    if length:  # Writing the last byte first allocates the buffer once, at its final size.
        file.seek(start + length - 1)
        file.write(b"\0")
        file.seek(start)
    for piece in pieces:
        file.write(piece.data)
    return Array(dtype=label, shape=tuple(shape), stype=SType.NUMPY, data=file.getvalue())


def _stored(name: str, array: Array) -> np.ndarray:
    """A read-only view of the array's bytes. For bfloat16, its bit patterns."""
    dtype, shape, fortran_order, offset = _header(name, array)
    flat = np.frombuffer(array.data, np.uint16 if is_bfloat16(array) else dtype, offset=offset)
    return flat.reshape(shape, order="F" if fortran_order else "C")


def _header(name: str, array: Array) -> tuple[np.dtype, tuple[int, ...], bool, int]:
    data = array.data
    offset = _offset(data)
    try:
        if array.stype != SType.NUMPY:
            raise ValueError(f"it is stored as {array.stype!r}")
        shape, fortran_order, dtype = _parse_header(data[:offset])
        if shape != tuple(array.shape) or len(data) != offset + math.prod(shape) * dtype.itemsize:
            raise ValueError("its bytes do not match its shape")
        if dtype.hasobject or (is_bfloat16(array) and dtype.itemsize != 2):
            raise ValueError("its bytes do not match its dtype")
    except ValueError as error:
        raise InputError(f"array {name!r} cannot be read as a NumPy array: {error}") from None
    return dtype, shape, fortran_order, offset


def _offset(data: bytes) -> int:
    width = 2 if data[6:7] == b"\x01" else 4
    return _MAGIC_BYTES + width + int.from_bytes(data[_MAGIC_BYTES : _MAGIC_BYTES + width], "little")


@functools.lru_cache(maxsize=4096)
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    file = io.BytesIO(header)
    major, _ = npy.read_magic(file)
    return npy.read_array_header_1_0(file) if major == 1 else npy.read_array_header_2_0(file)
