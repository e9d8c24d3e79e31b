"""The sum of per-record gradients, each clipped, where no record can affect another's share."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from opacus import GradSampleModule
from torch import nn
from torch.utils.data import default_collate

from fedrdq.strategies.protocol.layout import Layout
from fedrdq.strategies.protocol.logs import logger

LossFn = Callable[[torch.Tensor, Any], torch.Tensor]
Gradients = dict[str, torch.Tensor]
"""For each parameter, one row for each record."""

_MARGIN = 1 - 2.0**-30  # Room for the rounding of a float64 norm.


class ClippedSum:
    """Accumulates in `vector`, which is float64, gradients that each have a norm of at most `clipping_norm`."""

    def __init__(self, model: nn.Module, loss_fn: LossFn, layout: Layout, clipping_norm: float) -> None:
        self.vector = np.zeros(layout.size)
        self._parts = {name: torch.from_numpy(part) for name, part in layout.split(self.vector)}
        self._pristine, self._loss_fn, self._clipping_norm = model, loss_fn, clipping_norm
        self._device = next(model.parameters()).device
        self._model: nn.Module | None = None
        self._rows_are_records: bool | None = None  # Unknown until a lone record has gone through.
        self._failures = 0

    def add_records(self, dataset: Any, indices: np.ndarray, micro_batch: int) -> None:
        """Add the records at `indices`. They go alone until one has shown that batches can be trusted."""
        for start in range(0, len(indices), micro_batch):
            self._add(dataset, indices[start : start + micro_batch].tolist())
        if self._failures:
            logger.warning("%d of the %d records drawn count as zero", self._failures, len(indices))

    def _add(self, dataset: Any, indices: Sequence[int]) -> None:
        """Add a batch; or, if anything in it goes wrong, its halves, until the record at fault is alone."""
        if not indices or ((self._rows_are_records or len(indices) == 1) and self._try_to_add(dataset, indices)):
            return
        if len(indices) > 1:
            cut = 1 if self._rows_are_records is None and not self._failures else len(indices) // 2
            self._add(dataset, indices[:cut])
            self._add(dataset, indices[cut:])

    def _try_to_add(self, dataset: Any, indices: Sequence[int]) -> bool:
        try:
            gradients = self._gradients([dataset[index] for index in indices])
            factors = clipping_factors(gradients, self._clipping_norm)
            shares = {name: (factors @ rows.double()).cpu() for name, rows in gradients.items()}
        except Exception:
            self._model = None  # A pass that stopped halfway leaves Opacus's hooks holding its activations.
            if len(indices) == 1:
                self._failures += 1
                if self._failures == 1:
                    logger.warning("Record %d counts as zero", indices[0], exc_info=True)
            return False
        for name, share in shares.items():
            self._parts[name] += share
        return True

    def _gradients(self, records: list[Any]) -> Gradients:
        if self._model is None:
            self._model = copy.deepcopy(self._pristine)
            GradSampleModule(self._model, loss_reduction="sum")  # Puts its hooks on the model.
        inputs, targets = (part.to(self._device) for part in default_collate(records))
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Full backward hook is firing")
            # One record at a time, so that no reduction or class weight in the loss can couple two of them.
            pairs = zip(self._model(inputs).split(1), targets.split(1), strict=True)
            torch.stack([self._loss_fn(output, target).sum() for output, target in pairs]).sum().backward()
        return self._take_rows(self._model, len(records))

    def _take_rows(self, model: nn.Module, count: int) -> Gradients:
        gradients = {}
        for name, parameter in model.named_parameters():
            rows = getattr(parameter, "grad_sample", None)
            if rows is None:
                continue
            vars(parameter)["grad_sample"] = parameter.grad = None
            if len(rows) != count:  # The layer's first axis is not the batch's, so only a lone record is safe.
                self._rows_are_records = False
                if count > 1:
                    raise ValueError("the rows of a gradient are not records")
                rows = rows.sum(0, keepdim=True)
            gradients[name] = rows.reshape(count, -1)
        if self._rows_are_records is None:
            self._rows_are_records = True
        return gradients


def clipping_factors(gradients: Gradients, clipping_norm: float) -> torch.Tensor:
    """For each record, the factor that brings its gradient's norm, taken in float64, within `clipping_norm`."""
    by_parameter = [torch.linalg.vector_norm(rows, dim=1, dtype=torch.float64) for rows in gradients.values()]
    norms = torch.linalg.vector_norm(torch.stack(by_parameter), dim=0)
    if not norms.isfinite().all():
        raise FloatingPointError("the gradient is not finite")
    return (clipping_norm * _MARGIN / norms).clamp(max=1.0)
