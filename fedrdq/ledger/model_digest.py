"""The SHA-256 of a model: of all its numbers in order, each as a little-endian float64.

Names, shapes and types do not enter it, and widening a number loses nothing. So it is the same for named arrays, a
list and one flat vector, in any file format.
"""

import hashlib
import io
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fedrdq.errors import InputError

BFLOAT16 = np.dtype("V2")  # NumPy has no such type, and stores it as pairs of bytes.
_CHUNK = 1 << 15
_MARKED_VALUES = 1024
_MAX_HEADER_BYTES = 1 << 14


@dataclass(frozen=True)
class ArrayMark:
    """Enough about one array to find it in a file that has other names, another order, or more arrays."""

    name: str
    dtype: str
    size: int
    crc32: int


@dataclass(frozen=True)
class ModelDigest:
    """A model's SHA-256 in hexadecimal, and a mark for each array that entered it."""

    sha256: str
    marks: tuple[ArrayMark, ...]


def digest_model(model: Any) -> ModelDigest:
    """Hash a mapping of arrays, a list of arrays or one array, a piece at a time.

    An array is NumPy's, or like Flower's: `data` holds the bytes of a `.npy` file, and `dtype` the type's name.
    Arrays of text are left out.
    """
    if not isinstance(model, Mapping):
        model = dict(enumerate([model] if isinstance(model, np.ndarray) else model))
    views = {str(name): _view(str(name), array) for name, array in model.items()}
    arrays = {name: array for name, array in views.items() if holds_numbers(array)}
    marks = (ArrayMark(name, type_name(array), array.size, leading_crc32(array)) for name, array in arrays.items())
    return ModelDigest(sha256_of(arrays.values()), tuple(marks))


def sha256_of(arrays: Iterable[np.ndarray]) -> str:
    """The digest of these arrays, in this order."""
    digest = hashlib.sha256()
    for array in arrays:
        for piece in _as_float64(array, _CHUNK):
            digest.update(piece.data)
    return digest.hexdigest()


def leading_crc32(array: np.ndarray) -> int:
    """A checksum of an array's first numbers. It only guides a search: the SHA-256 decides."""
    return zlib.crc32(_widened(array.flat[:_MARKED_VALUES]).data)


def holds_numbers(array: np.ndarray) -> bool:
    """Whether the array is of real numbers, integers or booleans."""
    return array.dtype.kind in "fiub" or _is_bfloat16(array)


def type_name(array: np.ndarray) -> str:
    """Such as "float32" or "bfloat16"."""
    return "bfloat16" if _is_bfloat16(array) else array.dtype.name


def npy_view(data: bytes, label: str = "") -> np.ndarray:
    """The array in the bytes of a `.npy` file, not copied. Only `label` can tell that it holds bfloat16."""
    file = io.BytesIO(data[:_MAX_HEADER_BYTES])
    read_header = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(file)
    flat = np.frombuffer(data, BFLOAT16 if label.endswith("bfloat16") else dtype, math.prod(shape), file.tell())
    return flat.reshape(shape, order="F" if fortran_order else "C")


def _view(name: str, array: Any) -> np.ndarray:
    try:
        in_npy = isinstance(getattr(array, "dtype", None), str) and isinstance(array.data, bytes)
        view = npy_view(array.data, array.dtype) if in_npy else np.asarray(array)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"array {name!r} cannot be read as a NumPy array: {error}") from None
    if not holds_numbers(view) and view.dtype.kind not in "SUMm":
        raise InputError(f"array {name!r} has dtype {view.dtype}, but a model's digest is of real numbers")
    return view


def _is_bfloat16(array: np.ndarray) -> bool:
    return array.dtype.kind == "V" and array.itemsize == 2 and array.dtype.names is None


def _as_float64(array: np.ndarray, length: int) -> Iterator[np.ndarray]:
    flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
    for start in range(0, array.size, length):
        yield _widened(flat[start : start + length])


def _widened(piece: np.ndarray) -> np.ndarray:
    if _is_bfloat16(piece):
        piece = (piece.view("<u2").astype(np.uint32) << 16).view(np.float32)
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(piece, "<f8")
