"""Gaussian channel simulation by rotated dithered quantization."""

from fedrdq.channel.channel import Channel
from fedrdq.channel.compilation import compile_ahead
from fedrdq.channel.noisy_sum import NoisySum

__all__ = ["Channel", "NoisySum", "compile_ahead"]
