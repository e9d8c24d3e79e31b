"""The model of each dataset, and a client's local training."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from fedrdq.simulations.simulate import convnet
from fedrdq.simulations.simulate.datasets import CLASSES, Examples

_EVALUATION_BATCH = 250


def build(dataset: str, seed: int = 0) -> nn.Module:
    """A fresh model, whose weights depend on `seed` alone."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return _perceptron() if dataset == "digits" else convnet.ConvNet()


def _perceptron() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 128), nn.Tanh(), nn.Linear(128, CLASSES))


def weights(model: nn.Module) -> np.ndarray:
    """A copy of all parameters as one vector. Flower's cost for each array would rival a client's training."""
    return np.concatenate([parameter.detach().numpy().ravel() for parameter in model.parameters()])


def set_weights(model: nn.Module, vector: np.ndarray) -> None:
    """The reverse of `weights`. The model does not share the vector's memory."""
    start = 0
    for parameter in model.parameters():
        view = parameter.detach().numpy()
        view[...] = vector[start : start + view.size].reshape(view.shape)
        start += view.size


def tensors(examples: Examples) -> tuple[torch.Tensor, torch.Tensor]:
    """A model's inputs and targets. Each image is standardized by itself, so no statistic of the data leaks."""
    images = examples.images.astype(np.float32)
    pixels = tuple(range(1, images.ndim))
    images -= images.mean(pixels, keepdims=True)
    images /= np.maximum(np.sqrt(np.square(images).mean(pixels, keepdims=True)), 1)
    return torch.from_numpy(images), torch.tensor(examples.labels)


def train(
    model: nn.Module, examples: Examples, *, epochs: int, batch_size: int, rate: float, rng: np.random.Generator
) -> None:
    """Plain SGD in place. With no examples the model stays as it is."""
    inputs = tensors(examples)[0].numpy()
    parameters = [parameter.detach().numpy() for parameter in model.parameters()]
    for _ in range(epochs):
        order = rng.permutation(len(inputs))
        for start in range(0, len(order), batch_size):
            batch = order[start : start + batch_size]
            if isinstance(model, convnet.ConvNet):
                gradients = convnet.gradients(parameters, inputs[batch], examples.labels[batch])
            else:
                gradients = _autograd(model, inputs[batch], examples.labels[batch])
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter -= rate * gradient


def _autograd(model: nn.Module, inputs: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    loss = functional.cross_entropy(model(torch.from_numpy(inputs)), torch.from_numpy(labels))
    return [gradient.numpy() for gradient in torch.autograd.grad(loss, list(model.parameters()))]


def accuracy(model: nn.Module, examples: Examples) -> float:
    """The share of the examples that the model labels correctly."""
    inputs, targets = tensors(examples)
    with torch.no_grad():
        guesses = torch.cat([model(batch).argmax(1) for batch in inputs.split(_EVALUATION_BATCH)])
    return int((guesses == targets).sum()) / len(targets)
