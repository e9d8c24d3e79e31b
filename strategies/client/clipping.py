"""Bounding the norm of a client's update."""

import math

import numpy as np

# Aiming this far inside the bound leaves room for the rounding of the norm itself, and for a float32 cast.
_ACCEPTED = 1 - 2.0**-23
_AIM = 1 - 2.0**-21


def norm(vector: np.ndarray) -> float:
    """The Euclidean norm, summed in float64 without a float64 copy."""
    with np.errstate(over="ignore", invalid="ignore"):
        return math.sqrt(np.einsum("i,i->", vector, vector, dtype=np.float64))


def clip(vector: np.ndarray, clipping_norm: float) -> float:
    """Scale `vector` in place to a norm of at most `clipping_norm`, and return the norm that it had.

    The bound holds for the numbers as they are stored, whatever their type and whatever the input:

    | input                               | becomes                | returns    |
    |-------------------------------------|------------------------|------------|
    | within the bound, zero included     | itself                 | its norm   |
    | beyond the bound                    | a multiple of itself   | its norm   |
    | with NaN, inf or a norm above 1e154 | zero                   | NaN or inf |
    """
    original = current = norm(vector)
    if not math.isfinite(original):
        vector.fill(0)
        return original
    aim = _AIM
    while current > clipping_norm * _ACCEPTED:  # Only subnormal numbers round badly enough to go round again.
        np.multiply(vector, aim * clipping_norm / current, out=vector, dtype=np.float64)
        current, aim = norm(vector), aim / 2
    return original
