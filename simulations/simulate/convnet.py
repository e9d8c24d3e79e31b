"""The Fashion-MNIST network, and its gradient written out in NumPy.

A client's batch is so small that torch spends most of a step on overhead, and a run takes 20,000 such steps.
Feature maps in NumPy have the axes (row, column, example, channel), which keeps every shifted view contiguous.
"""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import nn
from torch.nn import functional

from fedrdq.simulations.simulate.datasets import CLASSES

_STRIDE, _PADDING = 2, 3


class ConvNet(nn.Module):
    """26,010 parameters. Pooling comes before tanh, which gives the same function for less work."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(1, 16, 8, _STRIDE, _PADDING)
        self.conv2 = nn.Conv2d(16, 32, 4, _STRIDE)
        self.hidden = nn.Linear(32 * 4 * 4, 32)
        self.output = nn.Linear(32, CLASSES)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        features = images.unsqueeze(1)
        for conv in (self.conv1, self.conv2):
            # Pooling is several times faster with the channels innermost.
            features = conv(features).contiguous(memory_format=torch.channels_last)
            features = functional.max_pool2d(features, 2, stride=1).tanh()
        return self.output(self.hidden(features.flatten(1)).tanh())


def gradients(parameters: list[np.ndarray], images: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """The gradient of the mean cross-entropy for each of `ConvNet`'s parameters, as autograd gives it."""
    kernel1, bias1, kernel2, bias2, matrix3, bias3, matrix4, bias4 = parameters
    count, side = len(images), images.shape[1]
    padded = np.zeros((side + 2 * _PADDING, side + 2 * _PADDING, count, 1), np.float32)
    padded[_PADDING:-_PADDING, _PADDING:-_PADDING, :, 0] = images.transpose(1, 2, 0)
    first = _Stage(padded, kernel1, bias1)
    second = _Stage(first.output, kernel2, bias2)
    features = second.output.transpose(2, 3, 0, 1)
    flat = features.reshape(count, -1)
    hidden = np.tanh(flat @ matrix3.T + bias3)
    logits = hidden @ matrix4.T + bias4

    by_logit = np.exp(logits - logits.max(1, keepdims=True))
    by_logit /= by_logit.sum(1, keepdims=True)
    by_logit[np.arange(count), labels] -= 1
    by_logit /= count
    by_hidden = by_logit @ matrix4 * (1 - hidden**2)
    by_second = second.by_convolution((by_hidden @ matrix3).reshape(features.shape).transpose(2, 3, 0, 1))
    by_first = first.by_convolution(second.by_input(by_second))
    dense = [by_hidden.T @ flat, by_hidden.sum(0), by_logit.T @ hidden, by_logit.sum(0)]
    return [*first.by_parameters(by_first), *second.by_parameters(by_second), *dense]


class _Stage:
    """Convolution, pooling and tanh. Each `by_x` returns the loss's gradient with respect to x."""

    def __init__(self, maps: np.ndarray, kernel: np.ndarray, bias: np.ndarray) -> None:
        self._input_shape = maps.shape
        self._kernel = np.ascontiguousarray(kernel.transpose(2, 3, 1, 0))
        windows = sliding_window_view(maps, kernel.shape[2:], axis=(0, 1))[::_STRIDE, ::_STRIDE]
        self._shape = (*windows.shape[:3], len(bias))
        self._patches = windows.transpose(0, 1, 2, 4, 5, 3).reshape(-1, kernel[0].size)
        convolved = (self._patches @ self._kernel.reshape(-1, len(bias)) + bias).reshape(self._shape)
        self._left_wins = convolved[:, :-1] >= convolved[:, 1:]
        rows = np.maximum(convolved[:, :-1], convolved[:, 1:])
        self._upper_wins = rows[:-1] >= rows[1:]
        self.output = np.tanh(np.maximum(rows[:-1], rows[1:]))

    def by_convolution(self, by_output: np.ndarray) -> np.ndarray:
        by_rows = _unpool(by_output * (1 - self.output**2), self._upper_wins, axis=0)
        return _unpool(by_rows, self._left_wins, axis=1).reshape(len(self._patches), -1)

    def by_parameters(self, by_convolution: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_kernel = (self._patches.T @ by_convolution).reshape(self._kernel.shape)
        return by_kernel.transpose(3, 2, 0, 1), np.ones(len(by_convolution), np.float32) @ by_convolution

    def by_input(self, by_convolution: np.ndarray) -> np.ndarray:
        total, span = np.zeros(self._input_shape, np.float32), _STRIDE * self._shape[0]
        shares = by_convolution @ np.ascontiguousarray(self._kernel.swapaxes(2, 3))
        for row, column in np.ndindex(shares.shape[:2]):
            reached = total[row : row + span : _STRIDE, column : column + span : _STRIDE]
            reached += shares[row, column].reshape(reached.shape)
        return total


def _unpool(by_maximum: np.ndarray, first_wins: np.ndarray, axis: int) -> np.ndarray:
    """Hand each maximum's gradient to the one of its two neighbours along `axis` that it came from."""
    shape = [length + (index == axis) for index, length in enumerate(by_maximum.shape)]
    total, to_first = np.zeros(shape, np.float32), by_maximum * first_wins
    along = total.swapaxes(0, axis)
    along[:-1] = to_first.swapaxes(0, axis)
    along[1:] += (by_maximum - to_first).swapaxes(0, axis)
    return total
