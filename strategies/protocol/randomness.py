"""Where sampling and the server's noise get their randomness: the operating system, unless seeded."""

import hashlib
import os

import numpy as np

_UNIFORM_BITS = 53


def derive(seed: int | bytes | None, *purpose: int | str) -> bytes | None:
    """A seed of 32 bytes for one purpose, unrelated to that of any other. None stays None."""
    return None if seed is None else hashlib.sha256(repr((seed, *purpose)).encode()).digest()


def generator(seed: bytes | None) -> np.random.Generator | None:
    """NumPy's generator for a seeded run. None leaves the choice of a secure source to the channel."""
    return None if seed is None else np.random.default_rng(int.from_bytes(seed, "little"))


def uniform_integers(count: int, seed: bytes | None) -> np.ndarray:
    """Independent integers, uniform below 2**53."""
    data = os.urandom(8 * count) if seed is None else hashlib.shake_128(seed).digest(8 * count)
    return np.frombuffer(data, "<u8") >> np.uint64(64 - _UNIFORM_BITS)


def poisson_sample(count: int, rate: float, seed: bytes | None) -> np.ndarray:
    """The indices below `count` that are drawn, each by itself, with probability at most `rate`."""
    return np.flatnonzero(uniform_integers(count, seed) < int(rate * 2**_UNIFORM_BITS))
