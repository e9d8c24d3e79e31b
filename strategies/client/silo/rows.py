"""One row of a dataset as a batch of one."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import PackedSequence

_NUMBERS = (bool, int, float, np.number, np.bool_)


class Row:
    """A record, with its arrays, numbers and lists of numbers as tensors.

    Attributes:
        tensors: All of them, in order.
        form: Its structure, shapes and types. None if it holds what cannot be stacked, such as text.
    """

    def __init__(self, record: Any, like: torch.Tensor, *, copied: bool = False) -> None:
        """Batches will be on the device of `like`, and Python's floats get its type."""
        self.tensors: list[torch.Tensor] = []
        self._like, self._copied, self._stackable = like, copied, True
        self._form: list[Hashable] = []
        self._build = self._read(tuple(record) if isinstance(record, list) else record)
        self.form = tuple(self._form) if self._stackable and self.tensors else None

    def batch(self) -> Any:
        """A copy as a batch of one, which the model is free to write to."""
        return self.holding([self.stack([tensor]) for tensor in self.tensors])

    def stack(self, column: Sequence[torch.Tensor]) -> torch.Tensor:
        return torch.stack(list(column)).detach().to(self._like.device)

    def holding(self, tensors: Sequence[torch.Tensor]) -> Any:
        """The record's structure, with `tensors` in the places of its own."""
        return self._build(tensors)

    def made_up(self) -> "Row":
        """A row of the same form, with fixed values that suit most models: ones, and floats between 0 and 1."""
        source, other = torch.Generator().manual_seed(0), copy.copy(self)
        other.tensors = [
            torch.rand(tensor.shape, generator=source).to(tensor)
            if tensor.is_floating_point()
            else torch.full_like(tensor, tensor.dtype != torch.bool)
            for tensor in self.tensors
        ]
        return other

    def _read(self, part: Any) -> Callable[[Sequence[torch.Tensor]], Any]:
        if (tensor := self._tensor(part)) is not None:
            place = len(self.tensors)
            self.tensors.append(tensor)
            self._form.append((tensor.shape, tensor.dtype))
            self._stackable &= tensor.layout == torch.strided
            return lambda tensors: tensors[place]
        if isinstance(part, Mapping):
            self._form.append((type(part), *part))
            entries = {key: self._read(value) for key, value in part.items()}
            return lambda tensors: _mapping(type(part), {key: build(tensors) for key, build in entries.items()})
        if isinstance(part, tuple | list) and not isinstance(part, PackedSequence):
            self._form.append((type(part), len(part)))
            members, make = [self._read(member) for member in part], getattr(part, "_make", type(part))
            return lambda tensors: make([build(tensors) for build in members])
        self._form.append(None)
        self._stackable &= part is None
        other = [part] if isinstance(part, str | bytes) else copy.deepcopy(part)
        return lambda tensors: other

    def _tensor(self, part: Any) -> torch.Tensor | None:
        if type(part) in (tuple, dict):
            return None
        if isinstance(part, torch.Tensor):
            return part.clone() if self._copied else part
        if isinstance(part, np.ndarray | np.generic):
            array, is_plain = np.array(part, order="C"), False
        elif isinstance(part, _NUMBERS) or (isinstance(part, list) and _holds_numbers(part)):
            try:
                array, is_plain = np.array(part, None if part != [] else np.int64), True
            except ValueError:  # Lists of uneven length.
                return None
        else:
            return None
        if array.dtype.kind not in "biufc":
            return None
        dtype = self._like.dtype if is_plain and array.dtype.kind == "f" else None
        return torch.as_tensor(array, dtype=dtype)


def _holds_numbers(values: list[Any]) -> bool:
    return all(isinstance(v, _NUMBERS) or (isinstance(v, list) and _holds_numbers(v)) for v in values)


def _mapping(kind: Any, entries: dict[Any, Any]) -> Mapping[Any, Any]:
    """Of the record's own class if that can be built, since it may offer its keys as attributes."""
    try:
        built = kind(entries)
        return built if list(built) == list(entries) else entries
    except Exception:
        return entries
