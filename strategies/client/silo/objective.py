"""From a batch of one record to its loss: what the model is called with, and what the loss function gets."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from fedrdq.errors import InputError

LossFn = Callable[[Any, Any], torch.Tensor]
Call = Callable[[], Any]
_LABELS = ("labels", "label", "label_ids", "targets", "target", "y")


class Objective:
    """Reads `(input, target)`, `(input, …, target)`, a dict of columns, or a lone input.

    Where the signatures allow two readings, it takes the first that does not raise. That depends on no other record.
    """

    def __init__(self, model: nn.Module, loss_fn: LossFn | None) -> None:
        self._model, self._loss_fn = model, loss_fn
        try:
            parameters = list(inspect.signature(getattr(model, "_orig_mod", model).forward).parameters.values())
        except ValueError:  # A traced model does not tell.
            parameters = list(inspect.signature(lambda *inputs: None).parameters.values())
        self._names = [one.name for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
        self._takes_any_name = any(one.kind == one.VAR_KEYWORD for one in parameters)
        self._signature = inspect.Signature(parameters)

    def __call__(self, batch: Any) -> torch.Tensor:
        inputs: Any
        if isinstance(batch, Mapping):
            label = next((name for name in _LABELS if name in batch), None)
            inputs, targets = batch, [batch] if label is None else [batch[label], batch]
            labels = None if label is None or label in self._names else batch[label]
        elif isinstance(batch, tuple) and len(batch) > 1:
            inputs, targets, labels = batch[0] if len(batch) == 2 else batch[:-1], [batch[-1]], batch[-1]
        else:
            inputs = batch[0] if isinstance(batch, tuple) else batch
            targets, labels = [inputs], None
        # A model that takes labels gets them, unless they came apart from the input for the sake of `loss_fn`.
        wanted = labels is not None and "labels" in self._names and (inputs is batch or self._loss_fn is None)
        output = _first_that_works(self._calls(inputs, {"labels": labels} if wanted else {}))
        if self._loss_fn is None:
            return _own_loss(output)
        outputs = [output] if (logits := _field(output, "logits")) is None else [output, logits]
        return _first_that_works([functools.partial(self._loss_fn, o, t) for t in targets for o in outputs]).sum()

    def _calls(self, inputs: Any, extra: dict[str, Any]) -> list[Call]:
        readings: list[tuple[Sequence[Any], dict[str, Any]]] = [([inputs], extra)]
        if isinstance(inputs, Mapping):
            named = {key: value for key, value in inputs.items() if key in self._names or self._takes_any_name}
            features = [v for key, v in inputs.items() if key not in _LABELS and isinstance(v, torch.Tensor)]
            if named:
                readings.insert(0 if len(self._names) > 1 else 1, ([], named | extra))
            if len(features) == 1 and named.keys().isdisjoint(self._names):  # Such as {"image": …, "label": …}.
                readings.append((features, extra))
        elif isinstance(inputs, tuple | list):
            readings.append((inputs, extra))
        if len(readings) > 1:
            readings = [reading for reading in readings if self._fits(*reading)] or readings
        return [functools.partial(self._model, *arguments, **keywords) for arguments, keywords in readings]

    def _fits(self, arguments: Sequence[Any], keywords: dict[str, Any]) -> bool:
        try:
            self._signature.bind(*arguments, **keywords)
        except TypeError:
            return False
        return True


def _first_that_works(calls: Sequence[Call]) -> Any:
    """If none does, the last error is raised, with the earlier ones as its context."""
    try:
        return calls[0]()
    except (TypeError, AttributeError, KeyError, IndexError):  # What a container raises in a tensor's place.
        if len(calls) == 1:
            raise
        return _first_that_works(calls[1:])


def _field(output: Any, name: str) -> Any:
    return output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)


def _own_loss(output: Any) -> torch.Tensor:
    if (loss := _field(output, "loss")) is not None:
        return loss.sum()
    first = output[0] if isinstance(output, tuple | list) else output
    if isinstance(first, torch.Tensor) and first.ndim == 0:
        return first
    raise InputError("the model's output holds no loss. Pass loss_fn, or give the model the labels that it needs")
