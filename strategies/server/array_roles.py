"""Which of a model's arrays are variances, and which are copies of one another. Only the first model is read."""

import collections
import hashlib
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from fedrdq import checks
from fedrdq.errors import SettingsError
from fedrdq.strategies.protocol import arrays
from fedrdq.strategies.protocol.layout import Arrays

_BATCH_NORM_NAMES = ("running_var", "moving_variance")
_OTHER_VARIANCE_NAME = re.compile(r"(^|[./])_?(var|variance)$")
_KERAS_ARRAYS = 4  # Scale, offset, mean and variance.


def checked_names(setting: str, names: Iterable[str | int], model: Arrays) -> list[str]:
    """The names, each of which must be that of a float array. In a list of arrays, a name is a position."""
    checked = [str(name) for name in names]
    for name in checked:
        if name not in model or not arrays.is_float(name, model[name]):
            raise SettingsError(
                f"{setting} names {name!r}, which is no float array of the model.{checks.suggestion(name, model)}"
            )
    return checked


def batch_norm_variances(model: Arrays) -> Iterator[str]:
    """Those that surely are BatchNorm's: by name, or in a plain list by PyTorch's order of a mean and a variance of
    one shape, then an integer count of batches.
    """
    yield from (name for name in model if name.partition(":")[0].endswith(_BATCH_NORM_NAMES))
    items = list(model.items())
    for (_, mean), (name, variance), (_, count) in zip(items, items[1:], items[2:], strict=False):
        looks_like_one = count.shape == () and count.dtype == "int64" and mean.shape == variance.shape
        if name.isdigit() and looks_like_one and _could_be_variance(name, model):
            yield name


def likely_variances(model: Arrays) -> Iterator[str]:
    """Those of Flax and the like by name, and in a plain list Keras's, which end a run of vectors of one length."""
    yield from (name for name in model if _OTHER_VARIANCE_NAME.search(name) and _could_be_variance(name, model))
    for run in _runs_of_vectors(model):
        if len(run) == _KERAS_ARRAYS - 1 and not _could_be_variance(run[-2], model):  # One has no scale or offset.
            yield run[-1]
        yield from itertools.takewhile(lambda name: _could_be_variance(name, model), run[_KERAS_ARRAYS - 1 :][::-4])


def possible_variances(model: Arrays) -> Iterator[str]:
    """In a plain list, the last of any two vectors of one length, if it could be one."""
    return (run[-1] for run in _runs_of_vectors(model))


def _runs_of_vectors(model: Arrays) -> Iterator[list[str]]:
    for shape, names in itertools.groupby(model, key=lambda name: tuple(model[name].shape)):
        run = list(names)
        if len(shape) == 1 and len(run) > 1 and run[-1].isdigit() and _could_be_variance(run[-1], model):
            yield run


def _could_be_variance(name: str, model: Arrays) -> bool:
    if not arrays.is_float(name, model[name]):
        return False
    least, most = arrays.extremes(name, model[name])
    return least >= 0 and most > 0


def ties(tied: Any, model: Arrays) -> dict[str, str]:
    """For each copy, the first array of its group. `tied` is groups of names, or a torch module or its state dict."""
    if hasattr(tied, "state_dict") or isinstance(tied, Mapping):
        tied = _groups_in_memory(tied if isinstance(tied, Mapping) else tied.state_dict(), model)
    leaders: dict[str, str] = {}
    seen: set[str] = set()
    for names in tied:
        group = sorted(checked_names("tied", names, model), key=list(model).index)
        if len(set(group) - seen) != len(group) or len(group) < 2:
            raise SettingsError(f"each group in tied needs two or more arrays, none named twice, unlike {group}")
        seen.update(group)
        for name in group[1:]:
            if model[name] != model[group[0]]:
                raise SettingsError(f"tied names {group[0]!r} and {name!r}, but they differ in initial_arrays")
            leaders[name] = group[0]
    return leaders


def _groups_in_memory(state: Mapping[str, Any], model: Arrays) -> list[list[str]]:
    by_position = len(state) == len(model) and all(name.isdigit() for name in model)
    if not by_position and state.keys().isdisjoint(model):
        raise SettingsError("tied is a module or state dict of another model than initial_arrays")
    groups = collections.defaultdict(list)
    for name, tensor in zip(model if by_position else state, state.values(), strict=True):
        if name in model and hasattr(tensor, "data_ptr") and tensor.numel() and tensor.is_floating_point():
            groups[tensor.data_ptr(), tuple(tensor.shape), tensor.stride()].append(name)
    return [group for group in groups.values() if len(group) > 1]


def equal_groups(model: Arrays, names: Iterable[str]) -> list[list[str]]:
    """The groups among `names` that have the same bytes, but for constant arrays such as zero biases."""
    by_shape = collections.defaultdict(list)
    for name in names:
        by_shape[tuple(model[name].shape)].append(name)
    groups = collections.defaultdict(list)
    for name in itertools.chain.from_iterable(group for group in by_shape.values() if len(group) > 1):
        least, most = arrays.extremes(name, model[name])
        if least < most:
            groups[hashlib.sha256(model[name].data).digest()].append(name)
    return [group for group in groups.values() if len(group) > 1]


def are_cloned_layers(group: Sequence[str]) -> bool:
    """Whether the names differ only in their place in a list of layers, as in a fresh `nn.TransformerEncoder`."""
    return len({re.sub(r"(?<=\.)\d+(?=\.)", "", name) for name in group}) == 1
