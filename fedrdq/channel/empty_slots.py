"""The private noise of slots that no payload filled, drawn by all threads: by chunk, and by groups of slots."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fedrdq.channel import threads
from fedrdq.channel.keystream import Keystream
from fedrdq.channel.shapings import Shaping
from fedrdq.channel.tiling import Stretch
from fedrdq.kernels.lanes import Rows


def add_noise(total: NDArray[np.float64], chunks: Sequence[Stretch], shaping: Shaping, key: bytes, slots: int) -> None:
    """Add noise with the law of the summed errors of `slots` payloads. A slot's draws do not depend on its group."""
    streams = threads.Spares(lambda: Keystream(key))
    sums: dict[Stretch, Rows] = {}

    def draw(task: tuple[Stretch, range]) -> tuple[Stretch, range, Rows]:
        chunk, group = task
        private = streams.get()
        part = shaping.draw_slots(private, chunk, group)
        if len(group) == slots:
            total[chunk.span] += chunk.gather(shaping.noise_of(private, chunk, part))
        streams.put(private)
        return chunk, group, part

    def take(drawn: tuple[Stretch, range, Rows]) -> None:
        chunk, group, part = drawn
        if len(group) < slots:
            sums[chunk] = sums[chunk] + part if group.start else part
            if group.stop == slots:
                private = streams.get()
                total[chunk.span] += chunk.gather(shaping.noise_of(private, chunk, sums.pop(chunk)))
                streams.put(private)

    size = shaping.slots_at_once(chunks[0])
    tasks = ((chunk, range(slots)[first : first + size]) for chunk in chunks for first in range(0, slots, size))
    threads.in_order(draw, tasks, take)
