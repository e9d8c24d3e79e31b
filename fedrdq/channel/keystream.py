"""Random words from a key: AES-256 in counter mode, with a stream of its own for every use.

The stream is the AES-GCM encryption of zeros, without its tag. That is plain counter mode from the count 2 on, and
OpenSSL runs it up to twice as fast under this name.
"""

import enum
import os
import struct

import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fedrdq.channel.tiling import Stretch, chunk_tiles
from fedrdq.kernels.lanes import Words, empty_rows

KEY_BYTES = 32
_ROW_BYTES = 64
_TAG_BYTES = 16
_NONCE = struct.Struct(">III")


class Use(enum.IntEnum):
    """What a stream is drawn for. Streams of different uses, chunks or indices never overlap."""

    DITHER = 0
    SCALE = 1
    ROTATION = 2
    PERTURBATION = 3
    NORMAL = 4
    SIGNS = 5


def private_key(rng: np.random.Generator | None) -> bytes:
    """A key that nobody else holds: from the operating system, unless a seeded generator is given."""
    return os.urandom(KEY_BYTES) if rng is None else rng.bytes(KEY_BYTES)


class Keystream:
    """The streams of one key. Not for use by several threads at once."""

    def __init__(self, key: bytes) -> None:
        self._cipher = AESGCM(key)
        self._make_room(0)

    def _make_room(self, rows: int) -> None:
        self._words: Words = empty_rows(rows + 1, np.uint64)  # The last row takes the tag.
        self._bytes, self._zeros = self._words.data.cast("B"), memoryview(bytes(rows * _ROW_BYTES))

    def draw(self, stretch: Stretch, tile_rows: int, use: Use, index: int = 0) -> Words:
        """`tile_rows` × 8 words for each tile, from the start of each chunk's stream. The next draw overwrites them."""
        rows = stretch.tiles * tile_rows
        if len(self._words) <= rows:
            self._make_room(rows)
        size, step = rows * _ROW_BYTES, chunk_tiles(stretch.block) * tile_rows * _ROW_BYTES
        for chunk, start in enumerate(range(0, size, step), stretch.number):
            length = min(step, size - start)
            out = self._bytes[start : start + length + _TAG_BYTES]
            self._cipher.encrypt_into(_NONCE.pack(use, chunk, index), self._zeros[:length], None, out)
        return self._words[:rows]
