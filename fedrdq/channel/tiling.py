"""How a vector is cut up.

The vector is padded with zeros to whole *blocks*. Eight blocks make a *tile*, one to a SIMD lane, so a block is every
eighth coordinate of its tile. A *chunk* is as many tiles as fit in the cache, and is flattened on its own. A *segment*
is sixteen chunks that share one coder stream; segments are independent, so threads can share the work.

The kernels take a *stretch* of several chunks at a time. That changes no byte, but threads then wait less for the GIL.
"""

from collections.abc import Sequence
from typing import NamedTuple

from fedrdq.kernels.lanes import WIDTH, Rows

_CHUNK_COORDINATES = 1 << 14
_SEGMENT_CHUNKS = 16
_STRETCH_CHUNKS = 4


def chunk_tiles(block: int) -> int:
    """The number of tiles in every chunk but the last."""
    return max(_CHUNK_COORDINATES // (WIDTH * block), 1)


class Stretch(NamedTuple):
    """One or more consecutive chunks."""

    number: int  # of its first chunk
    start: int  # its first coordinate in the padded vector
    blocks: int
    block: int

    @property
    def size(self) -> int:
        return self.blocks * self.block

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def tiles(self) -> int:
        return -(-self.blocks // WIDTH)

    @property
    def rows(self) -> int:
        return self.tiles * self.block

    @property
    def chunks(self) -> int:
        return -(-self.tiles // chunk_tiles(self.block))

    def split(self, chunks: int = 1) -> list["Stretch"]:
        """Cut it into stretches of so many chunks."""
        most = chunks * chunk_tiles(self.block) * WIDTH
        return [
            Stretch(
                self.number + n * chunks, self.start + first * self.block, min(most, self.blocks - first), self.block
            )
            for n, first in enumerate(range(0, self.blocks, most))
        ]

    def spread(self, rows: Rows) -> None:
        """Move a last, partial tile's coordinates from consecutive places into their lanes, and zero the rest."""
        if lanes := self.blocks % WIDTH:
            tile = rows[-self.block :]
            values = tile.reshape(-1)[: lanes * self.block].reshape(self.block, lanes).copy()
            tile[:, :lanes], tile[:, lanes:] = values, 0

    def gather(self, rows: Rows) -> Rows:
        """Undo `spread`, and return the coordinates as one flat view."""
        if lanes := self.blocks % WIDTH:
            tile = rows[-self.block :]
            tile.reshape(-1)[: lanes * self.block] = tile[:, :lanes].flatten()
        return rows.reshape(-1)[: self.size]


def padded_size(size: int, block: int) -> int:
    return size + -size % block


def segments(size: int, block: int) -> list[list[Stretch]]:
    """The stretches of a vector of `size` coordinates, by segment."""
    whole = Stretch(0, 0, padded_size(size, block) // block, block)
    return [segment.split(_STRETCH_CHUNKS) for segment in whole.split(_SEGMENT_CHUNKS)]


def chunks(stretches: Sequence[Stretch]) -> list[Stretch]:
    return [chunk for stretch in stretches for chunk in stretch.split()]
