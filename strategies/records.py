"""Record-level privacy for silos: DP-SGD whose noise is the round's quantization error.

    ServerApp:  strategy = RDQStrategy(FedAvgM(server_learning_rate=…), unit="record", …)
                strategy.start(grid, records.initial_arrays(model), …)
    ClientApp:  return records.private_step(message, model, dataset, loss_fn)

It needs the `opacus` extra.
"""

import copy
from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, Message, RecordDict
from opacus import GradSampleModule
from opacus.validators import ModuleValidator
from torch import nn

from fedrdq import checks
from fedrdq.errors import SettingsError
from fedrdq.strategies.client.gradients import ClippedSum, LossFn
from fedrdq.strategies.client.handoff import RecordStep, current_step
from fedrdq.strategies.protocol import randomness

__all__ = ["initial_arrays", "private_step"]


def initial_arrays(model: nn.Module) -> ArrayRecord:
    """The model's trainable parameters, to start the strategy from. A model that Opacus rejects is refused.

    Frozen parameters and buffers are left out, so they get no noise; every silo must build the same ones.
    """
    trainable = _trainable(_checked_copy(model))
    return ArrayRecord({name: Array(p.float() if p.dtype == torch.bfloat16 else p) for name, p in trainable.items()})


def private_step(
    message: Message, model: nn.Module, dataset: Any, loss_fn: LossFn, *, micro_batch: int = 64
) -> Message:
    """Answer a train message with one step of DP-SGD. Return the result from the train function.

    It draws each record at the server's rate, takes each one's gradient at the received model, clips it, and
    hands the negated sum to `rdq_mod`. Adding or removing a record moves that sum by at most the clipping norm,
    provided that `model` and `dataset` treat each record by itself. A record counts as zero, alone, if loading it,
    its forward or its backward pass raises, or if its gradient is not finite.

    Args:
        message: The train message.
        model: The architecture. It is copied, not changed.
        dataset: Has a length, and gives `(input, target)` for an index. It may be empty.
        loss_fn: Takes the output and the target of a batch of one record, and returns its loss.
        micro_batch: Most records whose gradients are in memory at once. It does not change the sum.
    """
    step = current_step.get()
    if step is None:
        raise SettingsError(
            "private_step only works in a train function under rdq_mod, in a round of RDQStrategy(unit='record')"
        )
    if step.update is not None:
        raise SettingsError("private_step was already called for this message; a round is one step")
    micro_batch = checks.whole("micro_batch", micro_batch, at_least=1)
    total = ClippedSum(_received_model(model, step), loss_fn, step.layout, step.clipping_norm)
    total.add_records(dataset, randomness.poisson_sample(len(dataset), step.record_rate, step.seed), micro_batch)
    step.update = np.negative(total.vector, out=total.vector)
    return Message(RecordDict(), reply_to=message)


def _received_model(model: nn.Module, step: RecordStep) -> nn.Module:
    received = _checked_copy(model)
    trainable = _trainable(received)
    if {name: tuple(parameter.shape) for name, parameter in trainable.items()} != step.layout.shapes:
        raise SettingsError(
            "the received arrays are not this model's trainable parameters; the ServerApp must start from "
            "records.initial_arrays(model), with the same model"
        )
    with torch.no_grad():
        for name, parameter in trainable.items():
            parameter.copy_(torch.from_numpy(step.model[name].numpy()))
    return received


def _checked_copy(model: nn.Module) -> nn.Module:
    """A copy in training mode, of which Opacus can take per-record gradients."""
    if not isinstance(model, nn.Module) or not _trainable(model):
        raise SettingsError("the model must be a torch.nn.Module with trainable parameters")
    checked = copy.deepcopy(model).train()
    problems = [str(error) for error in ModuleValidator.validate(checked) or GradSampleModule.validate(checked)]
    for name, layer in checked.named_modules():
        # Opacus only looks at layers that it trains, but a frozen BatchNorm mixes records too.
        if isinstance(layer, nn.modules.batchnorm._BatchNorm) and not problems:
            problems.append(f"the layer {name!r} is a BatchNorm, which mixes the records of a batch.")
        if getattr(layer, "inplace", None) is True:  # Opacus's hooks forbid writing over a layer's output.
            vars(layer)["inplace"] = False
    if problems:
        raise SettingsError(
            f"Opacus cannot train this model record by record: {problems[0]} "
            "opacus.validators.ModuleValidator.fix(model) replaces most such layers"
        )
    return checked


def _trainable(model: nn.Module) -> dict[str, nn.Parameter]:
    return {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}
