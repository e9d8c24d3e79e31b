"""The server's copy of the model."""

from collections.abc import Iterator

import numpy as np
from flwr.app import Array, ArrayRecord

from fedrdq.errors import InputError
from fedrdq.strategies.protocol import arrays
from fedrdq.strategies.protocol.layout import Arrays, Layout

_VARIANCE_NAMES = ("running_var", "moving_variance")


class GlobalModel:
    """The model as it is released, and its float arrays as the server's optimizer sees them.

    Attributes:
        released: Every array, in its own dtype. Those outside the layout never change.
        working: The layout's arrays. Half-precision ones are held as float32, so that small steps add up;
            the others are the very objects in `released`.
        unsent: Float arrays outside the layout. They hold NaN or inf from the start, as an attention mask
            does, so every update would count as zero if they were part of it.
        variances: The arrays that must not go negative.
    """

    def __init__(self, initial: ArrayRecord) -> None:
        if not isinstance(initial, ArrayRecord):
            raise InputError(f"initial_arrays must be an ArrayRecord, not {type(initial).__name__}")
        self.released = dict(initial)
        self.unsent = tuple(name for name in Layout.of(initial).shapes if not _is_finite(name, initial[name]))
        self.layout = Layout.of(initial, self.unsent)
        if self.layout.size == 0:
            raise InputError("initial_arrays holds no finite floating-point array, so nothing can be trained")
        self.variances = {name for name in _variance_names(initial) if name in self.layout.shapes}
        self._dtypes = {name: arrays.working_dtype(name, initial[name]) for name in self.layout.shapes}
        self.working = {name: self._as_working(name, initial[name]) for name in self.layout.shapes}

    @property
    def has_float64(self) -> bool:
        """Whether any working array needs an update in double precision."""
        return np.dtype(np.float64) in self._dtypes.values()

    def moved_by(self, update: np.ndarray) -> ArrayRecord:
        """The working arrays plus `update`."""
        moved = ArrayRecord()
        for name, part in self.layout.split(update):
            pieces = _added(arrays.chunks(name, self.working[name]), part)
            moved[name] = arrays.build(pieces, self.layout.shapes[name], self._dtypes[name])
        return moved

    def replace(self, new: Arrays) -> None:
        """Take the optimizer's result, whatever its dtype, as the model."""
        try:
            self.layout.check(new)
        except InputError as error:
            raise InputError(f"the wrapped strategy's result is of another model: {error}") from None
        for name in self.layout.shapes:
            working = self.working[name] = self._as_working(name, new[name])
            if working.dtype != self.released[name].dtype:
                working = arrays.build_like(arrays.chunks(name, working), name, self.released[name])
            self.released[name] = working

    def matches(self, other: Arrays) -> bool:
        """Whether `other` has the same names and shapes, in the same order."""
        return _outline(other) == _outline(self.released)

    def restore(self, saved: Arrays) -> None:
        """Take the working arrays and the buffers of a checkpoint."""
        self.released.update({name: array for name, array in saved.items() if name not in self.layout.shapes})
        self.replace(saved)

    def to_record(self) -> ArrayRecord:
        """The released model, in a record that its receiver may empty."""
        return ArrayRecord(dict(self.released))

    def _as_working(self, name: str, array: Array) -> Array:
        pieces = arrays.chunks(name, array)
        if name in self.variances:
            pieces = (np.maximum(piece, 0) for piece in pieces)
        elif array.dtype == self._dtypes[name].name:
            return array
        return arrays.build(pieces, self.layout.shapes[name], self._dtypes[name])


def _added(pieces: Iterator[np.ndarray], update: np.ndarray) -> Iterator[np.ndarray]:
    start = 0
    for piece in pieces:
        yield piece + update[start : start + piece.size]
        start += piece.size


def _outline(model: Arrays) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, tuple(array.shape)) for name, array in model.items()]


def _is_finite(name: str, array: Array) -> bool:
    return all(np.isfinite(piece).all() for piece in arrays.chunks(name, array))


def _variance_names(model: Arrays) -> Iterator[str]:
    """BatchNorm's variances. In a plain list of arrays, which has no names, PyTorch's order shows them:
    a mean and a variance of one shape, then an integer count of batches.
    """
    yield from (name for name in model if name.partition(":")[0].endswith(_VARIANCE_NAMES))
    items = list(model.items())
    for (_, mean), (name, variance), (_, count) in zip(items, items[1:], items[2:], strict=False):
        looks_like_one = count.shape == () and count.dtype == "int64" and mean.shape == variance.shape
        if name.isdigit() and looks_like_one and all(p.min() > 0 for p in arrays.chunks(name, variance)):
            yield name
