"""The receiving end: a running sum of decoded payloads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fedrdq import checks
from fedrdq.channel import tiling
from fedrdq.channel.flatten import flatten
from fedrdq.channel.keystream import Keystream, private_key
from fedrdq.channel.scheme import HasScheme
from fedrdq.channel.segment import LARGEST_INPUT, decode_segment, most_bytes
from fedrdq.channel.tiling import Stretch
from fedrdq.errors import PayloadError, RDQError

MAX_SIZE = 2**32
_NORM_TOLERANCE = 1 + 1e-3  # Room for the rounding of an input that was clipped in float16 or wider.


@dataclass
class _Progress:
    """How far one segment was added."""

    stretches: int = 0
    energy: float = 0.0
    error: PayloadError | None = None


class NoisySum:
    """The sum of several payloads of `size` coordinates, in the memory of one float64 vector.

    With `max_norm`, a payload is refused if no input of that norm could have produced it (under a covariance, the norm
    is that of A⁻¹x). The test is exact, so an honest payload passes whatever its noise. `rng` makes the private noise
    repeatable, and so not private.
    """

    def __init__(
        self, channel: HasScheme, size: int, max_norm: float | None = None, rng: np.random.Generator | None = None
    ) -> None:
        self._scheme = scheme = channel.scheme
        self._rng = rng
        self._size = checks.whole("size", size, at_least=1, at_most=MAX_SIZE)
        if scheme.covariance is not None:
            scheme.covariance.check_size(self._size)
        norm = LARGEST_INPUT * math.sqrt(self._size)
        if max_norm is not None:
            norm = min(norm, checks.real("max_norm", max_norm, at_least=0) / scheme.sigma)
        self._most_energy = (norm * _NORM_TOLERANCE) ** 2
        self._segments = tiling.segments(self._size, scheme.settings.block)
        self._limits = [most_bytes(stretches) for stretches in self._segments]
        self._sum: NDArray[np.float64] | None = np.zeros(tiling.padded_size(self._size, scheme.settings.block))

    def add(self, payload: bytes, key: bytes) -> None:
        """Add x plus its noise. After a `PayloadError` the sum is as before, to within float64 rounding."""
        envelope = self._scheme.envelope(key, self._size)
        streams = envelope.open(payload, self._limits)
        keys = envelope.stream_key, private_key(self._rng)
        progress = tiling.in_parallel(partial(self._add_segment, keys), streams, self._segments)
        error = next((part.error for part in progress if part.error), None)
        if error is None and sum(part.energy for part in progress) <= self._most_energy:
            return
        tiling.in_parallel(partial(self._take_back, keys), streams, self._segments, progress)
        raise error or PayloadError("the payload's norm is too large: no input within the limit can produce it")

    def fill(self, slots: int) -> None:
        """Add private noise with the law of `slots` payloads of a zero vector."""
        if slots := checks.whole("slots", slots, at_most=2**32 - 1):
            tiling.in_parallel(partial(self._fill_segment, private_key(self._rng), slots), self._segments)

    def finish(self) -> NDArray[np.float64]:
        """Return the sum. Nothing can be added afterwards."""
        tiling.in_parallel(self._finish_segment, self._segments)
        total, self._sum = self._total()[: self._size], None
        covariance = self._scheme.covariance
        return total if covariance is None else covariance.colour(total)

    def _total(self) -> NDArray[np.float64]:
        if self._sum is None:
            raise RDQError("this sum is already finished")
        return self._sum

    def _add_segment(self, keys: tuple[bytes, bytes], stream: memoryview, stretches: Sequence[Stretch]) -> _Progress:
        progress = _Progress()
        try:
            for stretch, values, energy in decode_segment(self._scheme.shaping, *keys, stream, stretches):
                progress.energy += energy
                if not progress.energy <= self._most_energy:  # Huge values must never touch the sum.
                    break
                self._total()[stretch.span] += values
                progress.stretches += 1
        except PayloadError as error:
            progress.error = error
        return progress

    def _take_back(
        self, keys: tuple[bytes, bytes], stream: memoryview, stretches: Sequence[Stretch], progress: _Progress
    ) -> None:
        """Decoding a refused payload again spares every honest one a vector of scratch space."""
        decoded = decode_segment(self._scheme.shaping, *keys, stream, stretches)
        for _ in range(progress.stretches):
            stretch, values, _energy = next(decoded)
            self._total()[stretch.span] -= values

    def _fill_segment(self, key: bytes, slots: int, stretches: Sequence[Stretch]) -> None:
        private = Keystream(key)
        for chunk in tiling.chunks(stretches):
            self._total()[chunk.span] += chunk.gather(self._scheme.shaping.draw_noise(private, chunk, slots))

    def _finish_segment(self, stretches: Sequence[Stretch]) -> None:
        for chunk in tiling.chunks(stretches):
            values = self._total()[chunk.span]
            flatten(values, inverse=True)
            values *= self._scheme.sigma
