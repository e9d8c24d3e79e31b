"""The receiving end: a running sum of decoded payloads.

Threads decode the segments of several payloads at once, each into a buffer of its own. The buffers are added in the
payloads' order, so the sum's rounding is the same for any number of threads.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedrdq import checks
from fedrdq.channel import threads, tiling
from fedrdq.channel.empty_slots import add_noise
from fedrdq.channel.flatten import flatten
from fedrdq.channel.keystream import private_key
from fedrdq.channel.scheme import HasScheme
from fedrdq.channel.segment import LARGEST_INPUT, Codec, most_bytes
from fedrdq.channel.tiling import Stretch
from fedrdq.errors import PayloadError, RDQError
from fedrdq.kernels.lanes import Rows, empty_rows

MAX_SIZE = 2**32
_NORM_TOLERANCE = 1 + 1e-3  # Room for the rounding of an input that was clipped in float16 or wider.
_TOO_LARGE = "the payload's norm is too large: no input within the limit can produce it"


@dataclass
class _Opened:
    """An authentic payload, and how far it has been added."""

    number: int
    keys: tuple[bytes, bytes]
    streams: list[memoryview]
    energy: float = 0.0
    refused: bool = False


class _Decoded(NamedTuple):
    """One segment of a payload, or what is wrong with it."""

    payload: _Opened
    segment: int
    rows: Rows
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
        rows = sum(stretch.rows for stretch in self._segments[0])
        self._buffers = threads.Spares(lambda: empty_rows(rows))
        self._codecs = Codec.spares(scheme.shaping, self._segments)

    def add(self, payload: bytes, key: bytes) -> None:
        """Add x plus its noise.

        After a `PayloadError` the sum is as before: exactly for one segment, and otherwise to within float64 rounding.
        """
        if refused := self.add_all([(payload, key)]):
            raise refused[0]

    def add_all(self, payloads: Iterable[tuple[bytes, bytes]]) -> dict[int, PayloadError]:
        """`add` each payload with its key, on all cores, and return the refusals by their place among the payloads.

        The iterable is read bit by bit, in order, and not always by the caller's thread.
        """
        self._total()
        refused: dict[int, PayloadError] = {}

        def take(decoded: _Decoded) -> None:
            if not decoded.payload.refused and (error := self._add_segment(decoded)):
                decoded.payload.refused, refused[decoded.payload.number] = True, error
            self._buffers.put(decoded.rows)

        threads.in_order(self._decode, self._open(payloads, refused), take)
        return dict(sorted(refused.items()))

    def fill(self, slots: int) -> None:
        """Add private noise with the law of `slots` payloads of a zero vector."""
        if slots := checks.whole("slots", slots, at_most=2**32 - 1):
            chunks = [chunk for stretches in self._segments for chunk in tiling.chunks(stretches)]
            add_noise(self._total(), chunks, self._scheme.shaping, private_key(self._rng), slots)

    def finish(self) -> NDArray[np.float64]:
        """Return the sum. Nothing can be added afterwards."""
        self._buffers.clear()
        self._codecs.clear()
        threads.in_order(self._finish_segment, self._segments)
        total, self._sum = self._total()[: self._size], None
        covariance = self._scheme.covariance
        return total if covariance is None else covariance.colour(total)

    def _total(self) -> NDArray[np.float64]:
        if self._sum is None:
            raise RDQError("this sum is already finished")
        return self._sum

    def _open(
        self, payloads: Iterable[tuple[bytes, bytes]], refused: dict[int, PayloadError]
    ) -> Iterator[tuple[_Opened, int]]:
        """Each segment of each authentic payload."""
        for number, (payload, key) in enumerate(payloads):
            envelope = self._scheme.envelope(key, self._size)
            try:
                streams = envelope.open(payload, self._limits)
            except PayloadError as error:
                refused[number] = _bare(error)
                continue
            opened = _Opened(number, (envelope.stream_key, private_key(self._rng)), streams)
            for segment in range(len(streams)):
                if not opened.refused:
                    yield opened, segment

    def _decode(self, task: tuple[_Opened, int]) -> _Decoded:
        payload, segment = task
        codec, rows, stretches = self._codecs.get(), self._buffers.get(), self._segments[segment]
        try:
            energy = codec.decode(*payload.keys, payload.streams[segment], stretches, self._most_energy, rows)
        except PayloadError as error:
            return _Decoded(payload, segment, rows, error=_bare(error))
        finally:
            self._codecs.put(codec)
        return _Decoded(payload, segment, rows, energy)

    def _add_segment(self, decoded: _Decoded) -> PayloadError | None:
        """Add the segment, or take back those before it and say why. Huge values never touch the sum."""
        payload = decoded.payload
        payload.energy += decoded.energy
        if decoded.error is None and payload.energy <= self._most_energy:
            self._apply(np.add, decoded)
            return None
        for segment in range(decoded.segment):  # Decoding again spares every honest payload a vector of scratch space.
            earlier = self._decode((payload, segment))
            self._apply(np.subtract, earlier)
            self._buffers.put(earlier.rows)
        return decoded.error or PayloadError(_TOO_LARGE)

    def _apply(self, operation: np.ufunc, decoded: _Decoded) -> None:
        stretches = self._segments[decoded.segment]
        part = self._total()[stretches[0].start : stretches[-1].span.stop]
        operation(part, decoded.rows.reshape(-1)[: len(part)], out=part)

    def _finish_segment(self, stretches: Sequence[Stretch]) -> None:
        for chunk in tiling.chunks(stretches):
            values = self._total()[chunk.span]
            flatten(values, inverse=True)
            values *= self._scheme.sigma


def _bare(error: PayloadError) -> PayloadError:
    """The error without its traceback, whose frames would keep a payload and its keys in memory."""
    return PayloadError(*error.args)
