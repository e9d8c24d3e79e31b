"""Which of a model's arrays make up an update, and where each lies in the update's flat vector."""

import hashlib
import json
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from flwr.app import Array

from fedrdq.errors import InputError
from fedrdq.strategies.protocol import arrays

Arrays = Mapping[str, Array]


@dataclass(frozen=True)
class Layout:
    """The names and shapes of the arrays that are sent, in order."""

    shapes: dict[str, tuple[int, ...]]

    @classmethod
    def of(cls, model: Arrays, unsent: Collection[str] = ()) -> "Layout":
        """Every float array that is not named in `unsent`. Integer and boolean buffers stay behind."""
        floats = (name for name, array in model.items() if arrays.is_float(name, array))
        return cls({name: tuple(model[name].shape) for name in floats if name not in unsent})

    @property
    def size(self) -> int:
        """Number of coordinates in an update."""
        return sum(map(math.prod, self.shapes.values()))

    @property
    def digest(self) -> str:
        """A short fingerprint, by which both ends know that they mean the same model."""
        return hashlib.sha256(json.dumps(list(self.shapes.items())).encode()).hexdigest()[:16]

    def split(self, vector: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Each array's name, with a flat view of its part of `vector`."""
        start = 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            yield name, vector[start:stop]
            start = stop

    def difference(self, after: Arrays, before: Arrays) -> np.ndarray:
        """`after` minus `before` as one vector: float32, unless some array of `before` is float64."""
        self.check(after)
        dtype = np.result_type(np.float32, *(arrays.working_dtype(n, before[n]) for n in self.shapes))
        vector, start = np.empty(self.size, dtype), 0
        with np.errstate(all="ignore"):  # What overflows is not finite, and clipping deals with that.
            for name in self.shapes:
                pairs = zip(arrays.chunks(name, after[name]), arrays.chunks(name, before[name]), strict=True)
                for new, old in pairs:
                    np.subtract(new, old, out=vector[start : start + new.size], dtype=dtype)
                    start += new.size
        return vector

    def check(self, model: Arrays) -> None:
        """Raise an InputError unless `model` has every array of the layout, in its shape."""
        for name, shape in self.shapes.items():
            if name not in model:
                raise InputError(f"array {name!r} is missing")
            if tuple(model[name].shape) != shape:
                raise InputError(f"array {name!r} has shape {tuple(model[name].shape)}, not {shape}")
