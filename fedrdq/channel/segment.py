"""One segment's way through the channel, in units of σ: flattening, rotation, quantizer and coder, and back."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fedrdq.channel import tiling
from fedrdq.channel.flatten import flatten
from fedrdq.channel.keystream import Keystream, Use
from fedrdq.channel.quantizer import code_stretch
from fedrdq.channel.rotation import rotate
from fedrdq.channel.shapings import Shaping
from fedrdq.channel.tiling import Stretch
from fedrdq.coding import range_coder
from fedrdq.coding.chunks import MOST_BYTES_PER_COORDINATE, choose_level
from fedrdq.coding.range_coder import Coder
from fedrdq.coding.workspace import empty_batch, empty_cells
from fedrdq.errors import InputError, PayloadError
from fedrdq.kernels.jit import kernel
from fedrdq.kernels.lanes import WIDTH, Rows, empty_rows, load, splat, store

#: The largest |x|/σ. Rounding errors grow with it, and here they reach about 1e-5·σ.
LARGEST_INPUT = 1e9


def most_bytes(stretches: Sequence[Stretch]) -> int:
    """No honest stream for these stretches is longer."""
    return sum(MOST_BYTES_PER_COORDINATE * chunk.size + 2 for chunk in tiling.chunks(stretches)) + 1


@kernel
def _normalize(rows: Rows, factor: float, spare: Rows) -> float:
    """Scale the rows, and return their energy."""
    total = splat(0.0)
    for row in range(len(rows)):
        value = load(rows, row) * factor
        store(rows, row, value)
        total += value * value
    store(spare, 0, total)
    return spare[0].sum()


class _Codec:
    """What both directions do alike: draw a stretch's shared randomness, and run the quantizer and coder over it."""

    def __init__(self, shaping: Shaping, key: bytes, coder: Coder, largest: Stretch) -> None:
        self.shaping, self.stream, self.coder, self.level = shaping, Keystream(key), coder, 0
        lattice = shaping.lattice
        geometry = lattice.second_moment, lattice.minimum_distance, lattice.covering_radius
        space = empty_cells(largest.split()[0].rows, lattice.dimension), empty_batch(lattice.dimension)
        self._fixed = coder, shaping.cosets, geometry, *space
        self.rows, self._scales = empty_rows(largest.rows), empty_rows(largest.tiles)

    def code(self, stretch: Stretch, levels: Sequence[int]) -> float:
        scales, all_levels = self._scales[: stretch.tiles], np.array([self.level, *levels], np.int64)
        self.shaping.draw_scales(self.stream, stretch, scales)
        dither = self.stream.draw(stretch, stretch.block, Use.DITHER)
        energy = code_stretch(*self._fixed, self.rows[: stretch.rows], scales, dither, stretch.blocks, all_levels)
        self.level = int(all_levels[-1])
        return energy


def _load(x: np.ndarray, sigma: float, chunk: Stretch, rows: Rows) -> float:
    """Copy a chunk of x/σ into `rows`, padded with zeros, and return its root mean square."""
    part, flat = x[chunk.span], rows.reshape(-1)
    flat[: len(part)], flat[len(part) :] = part, 0
    energy = _normalize(rows, 1 / sigma, np.empty((1, WIDTH)))
    if not energy <= LARGEST_INPUT**2 and (beyond := np.flatnonzero(~(np.abs(flat) <= LARGEST_INPUT))).size:
        place = chunk.start + beyond[0]
        wanted = f"at most {LARGEST_INPUT:g}·σ in size, and σ is {sigma:g}" if np.isfinite(x[place]) else "finite"
        raise InputError(f"x[{place}] is {x[place]}, but every value must be {wanted}")
    return math.sqrt(energy / chunk.size)


def encode_segment(shaping: Shaping, key: bytes, x: np.ndarray, sigma: float, stretches: Sequence[Stretch]) -> bytes:
    """Quantize and code the given stretches of x."""
    codec = _Codec(shaping, key, range_coder.encoder(most_bytes(stretches)), stretches[0])
    for stretch in stretches:
        rows, levels = codec.rows[: stretch.rows], [codec.level]
        for chunk in stretch.split():
            part = rows[(chunk.start - stretch.start) // WIDTH :][: chunk.rows]
            levels.append(choose_level(_load(x, sigma, chunk, part), levels[-1]))
            flatten(part.reshape(-1)[: chunk.size])
        stretch.spread(rows)
        rotate(rows, codec.stream, stretch, shaping.algebra, inverse=True)
        codec.code(stretch, levels[1:])
    return range_coder.finish(codec.coder)


def decode_segment(
    shaping: Shaping, key: bytes, private_key: bytes, data: memoryview, stretches: Sequence[Stretch]
) -> Iterator[tuple[Stretch, Rows, float]]:
    """Yield each stretch, its flattened y/σ, and the least energy that its input can have had.

    The values are overwritten by the next stretch's.
    """
    codec, private = _Codec(shaping, key, range_coder.decoder(data), stretches[0]), Keystream(private_key)
    for stretch in stretches:
        energy, rows = codec.code(stretch, [0] * len(stretch.split())), codec.rows[: stretch.rows]
        left = range_coder.unread(codec.coder)
        if left < 0 or (left > 0 and stretch is stretches[-1]):
            raise PayloadError("the payload is malformed: its coded stream does not end with its last coordinate")
        shaping.perturb(private, stretch, rows)
        rotate(rows, codec.stream, stretch, shaping.algebra)
        yield stretch, stretch.gather(rows), energy
