"""The network for Fashion-MNIST, and the one for a user's data."""

import torch
from torch import nn
from torch.nn import functional

from fedrdq.simulations.simulate.datasets import CLASSES

_HIDDEN_WEIGHTS = 1000
_HIDDEN_UNITS = range(8, 33)


class ConvNet(nn.Module):
    """26,010 parameters. Pooling comes before tanh, which gives the same function for less work."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(1, 16, 8, stride=2, padding=3)
        self.conv2 = nn.Conv2d(16, 32, 4, stride=2)
        self.hidden = nn.Linear(32 * 4 * 4, 32)
        self.output = nn.Linear(32, CLASSES)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        # With the channels innermost from the start, pooling is several times faster and nothing is reordered.
        features = images.unsqueeze(-1).permute(0, 3, 1, 2)
        for conv in (self.conv1, self.conv2):
            features = functional.max_pool2d(conv(features), 2, stride=1).tanh()
        return self.output(self.hidden(features.flatten(1)).tanh())


class TableNet(nn.Module):
    """A linear model, plus one hidden layer beside it where that takes about a thousand weights or fewer.

    Every weight gets noise, so with many features or classes the hidden layer would cost more than it learns.
    """

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        self.linear = nn.Linear(features, outputs)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)
        units = min(_HIDDEN_WEIGHTS // (features + outputs), _HIDDEN_UNITS[-1])
        self.hidden = None
        if units in _HIDDEN_UNITS:
            self.hidden = nn.Sequential(nn.Linear(features, units), nn.ReLU(), nn.Linear(units, outputs, bias=False))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        rows = inputs.reshape(len(inputs), -1).float()
        return self.linear(rows) if self.hidden is None else self.linear(rows) + self.hidden(rows)
