"""Turning a round's float64 mean into float32 within its own memory.

The mean is as large as two float32 models. Halving it before the next model is built keeps the server's peak at two.
"""

import contextlib

import numpy as np

_CHUNK = 1 << 16


class Narrowing:
    """Takes over a contiguous float64 vector, and overwrites it. Drop every other reference to it, then `finish`."""

    def __init__(self, vector: np.ndarray) -> None:
        self._memory = vector.base if isinstance(vector.base, np.ndarray) else vector
        self._start = vector.ctypes.data - self._memory.ctypes.data
        self._size = vector.size
        narrow = vector.view(np.float32)
        with np.errstate(over="ignore"):
            for start in range(0, vector.size, _CHUNK):
                piece = vector[start : start + _CHUNK].astype(np.float32)
                narrow[start : start + piece.size] = piece

    def finish(self) -> np.ndarray:
        """The float32 vector. The other half of the memory is freed, unless NumPy finds it still referred to."""
        with contextlib.suppress(ValueError):
            self._memory.resize(-(-(self._start + 4 * self._size) // self._memory.itemsize))
        return np.frombuffer(self._memory.data, np.float32, self._size, self._start)
