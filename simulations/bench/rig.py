"""Real rounds in this process, with the clients' work told apart from the server's."""

import itertools
import logging
import time
import tracemalloc
from collections.abc import Sequence
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg, Strategy

from fedrdq.simulations.bench.speed import SNR
from fedrdq.strategies import RDQStrategy, rdq_mod
from fedrdq.strategies.local import LocalGrid
from fedrdq.strategies.protocol.flower_internals import Mod


def averaging() -> FedAvg:
    """FedAvg without evaluation. Set afterwards, that spares Flower's warning."""
    strategy = FedAvg()
    strategy.fraction_evaluate = 0.0
    return strategy


def private(parameters: int, clients: int, **channel: Any) -> RDQStrategy:
    """A strategy whose noise gives a clipped update the benchmarks' SNR."""
    noise_multiplier = (clients / (SNR * parameters)) ** 0.5
    return RDQStrategy(averaging(), noise_multiplier=noise_multiplier, clipping_norm=1, delta=1e-5, **channel)


def _record(values: np.ndarray) -> ArrayRecord:
    return ArrayRecord({"weights": Array(values)})


class Rig(LocalGrid):
    """Clients that all answer with one float32 model, which is far enough from the server's to be clipped.

    Attributes:
        client_seconds: The time of each reply.
        client_peaks: If memory is traced, the most bytes that each reply had in use, beyond those before it.
        server_peak: Likewise, the most bytes in use outside the replies.
    """

    def __init__(self, parameters: int, clients: int, mods: Sequence[Mod] = (rdq_mod,)) -> None:
        self._first = _record(np.zeros(parameters, np.float32))
        trained = _record(np.random.default_rng(0).standard_normal(parameters, np.float32))
        app = ClientApp(mods=list(mods))

        @app.train()
        def train(message: Message, context: Context) -> Message:
            content = {"arrays": ArrayRecord(dict(trained)), "metrics": MetricRecord({"num-examples": 1})}
            return Message(RecordDict(content), reply_to=message)  # type: ignore[arg-type]

        super().__init__(app, clients)
        self.client_seconds: list[float] = []
        self.client_peaks: list[int] = []
        self.server_peak = 0

    def deliver(self, message: Message) -> Message:
        self.last_message = message
        before = self._note_server_peak()
        start = time.perf_counter()
        reply = super().deliver(message)
        self.client_seconds.append(time.perf_counter() - start)
        self.client_peaks.append(tracemalloc.get_traced_memory()[1] - before)
        tracemalloc.reset_peak()
        if reply.has_error():
            raise RuntimeError(f"a client of the benchmark failed: {reply.error.reason}")
        return reply

    def _note_server_peak(self) -> int:
        now, peak = tracemalloc.get_traced_memory()
        self.server_peak = max(self.server_peak, peak)
        tracemalloc.reset_peak()
        return now

    def server_seconds(self, strategy: Strategy, rounds: int) -> list[float]:
        """Run the rounds, and return the time of each without its clients'."""
        marks: list[float] = []

        def mark(server_round: int, arrays: ArrayRecord) -> None:
            marks.append(time.perf_counter() - sum(self.client_seconds))

        logging.disable(logging.INFO)
        try:
            strategy.start(self, self._first, num_rounds=rounds, evaluate_fn=mark)
        finally:
            logging.disable(logging.NOTSET)
        self._note_server_peak()
        return [end - start for start, end in itertools.pairwise(marks)]
