"""How a silo's sum of clipped gradients gets from `records.private_step` to the mod.

It never enters a message. So the mod cannot mistake an ordinary, unclipped update for it, and an app that
lacks the mod cannot send it in the clear.
"""

from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from fedrdq.strategies.protocol.layout import Arrays, Layout


@dataclass
class RecordStep:
    """What the mod asks for in a record-level round, and a place for the answer."""

    model: Arrays
    layout: Layout
    record_rate: float
    clipping_norm: float
    seed: bytes | None
    update: np.ndarray | None = None


current_step: ContextVar[RecordStep | None] = ContextVar("fedrdq_record_step", default=None)
