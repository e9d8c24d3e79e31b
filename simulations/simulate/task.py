"""A simulation's data and model, and the training that the server runs over any Flower grid."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvgM

from fedrdq.accounting import RoundPlan
from fedrdq.errors import RDQError, SettingsError
from fedrdq.simulations import models
from fedrdq.simulations.simulate import datasets, partition
from fedrdq.simulations.simulate.clients import WEIGHTS, client_app
from fedrdq.simulations.simulate.simulation_settings import SimulationSettings
from fedrdq.strategies import RDQStrategy
from fedrdq.strategies.local import LocalGrid
from fedrdq.strategies.server import planning
from fedrdq.strategies.server.strategy import RoundSummary
from fedrdq.strategies.server.strategy_settings import StrategySettings


@dataclasses.dataclass
class Traffic:
    """The payloads of the rounds so far, headers included."""

    rounds: int = 0
    payloads: int = 0
    payload_bytes: int = 0

    def bits_per_parameter(self, parameters: int) -> float | None:
        """The mean over all payloads, or None if no client has been drawn."""
        return 8 * self.payload_bytes / (self.payloads * parameters) if self.payloads else None


class Task:
    """Reads and deals the data, builds the model and plans the noise. Bad input raises here, before any training.

    Attributes:
        entropy: Decides the split, the first weights and the shuffling, but neither noise nor sampling.
        model: The first model, and after `train` the last.
    """

    def __init__(self, settings: SimulationSettings) -> None:
        self.settings = settings
        data = datasets.load(settings.dataset, settings.data_dir)
        self.test = data.test
        self._keywords = _strategy_keywords(settings, len(data.train.labels))
        options = StrategySettings.from_keywords(self._keywords)
        rng = np.random.default_rng(options.seed)
        self.entropy = int(rng.integers(2**63))
        self.shards = partition.deal(data.train, settings.clients, settings.alpha, rng)
        self.model = models.build(settings.dataset, self.entropy)
        self.parameters = sum(parameter.numel() for parameter in self.model.parameters())
        self.plan: RoundPlan = planning.make_plan(
            options, self._optimizer(), rounds=settings.rounds, population=settings.clients, parameters=self.parameters
        )
        self.traffic = Traffic()

    def accuracy(self) -> float:
        """The model's accuracy on the test set."""
        return models.accuracy(self.model, self.test)

    def local_grid(self) -> Grid:
        """The clients, in this process."""
        return LocalGrid(client_app(self.settings, lambda: self.shards, self.entropy), self.settings.clients)

    def train(
        self, grid: Grid, run_dir: Path | None = None, on_round: Callable[[RoundSummary], None] | None = None
    ) -> None:
        """Run the rounds, or as many of them as the budget allows."""

        def count(summary: RoundSummary) -> None:
            if summary.cohort and not summary.replies:  # In a simulation that is a broken set-up, not a dropout.
                raise RDQError(f"no client gave a valid reply in round {summary.round}; the warnings above say why")
            self.traffic.rounds += 1
            self.traffic.payloads += summary.replies
            self.traffic.payload_bytes += summary.payload_bytes
            if on_round is not None:
                on_round(summary)

        strategy = RDQStrategy(self._optimizer(), on_round=count, run_dir=run_dir, **self._keywords)
        strategy.start(grid, self._arrays(), num_rounds=self.settings.rounds, evaluate_fn=self._evaluate)

    def _arrays(self) -> ArrayRecord:
        if self.settings.unit == "record":  # Opacus works layer by layer.
            return ArrayRecord(self.model.state_dict())
        return ArrayRecord({WEIGHTS: Array(models.weights(self.model))})

    def _evaluate(self, server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
        models.set_weights(self.model, np.concatenate([array.numpy().ravel() for array in arrays.values()]))
        due = server_round % self.settings.evaluate_every == 0 or server_round == self.settings.rounds
        return MetricRecord({"accuracy": self.accuracy()}) if due and server_round else None

    def _optimizer(self) -> FedAvgM:
        """With records the silos send gradients, so the learning rate is the server's."""
        settings = self.settings
        return FedAvgM(
            min_train_nodes=1,
            min_available_nodes=settings.clients,
            server_learning_rate=settings.learning_rate if settings.unit == "record" else 1.0,
            server_momentum=settings.momentum,
        )


def _strategy_keywords(settings: SimulationSettings, records: int) -> dict[str, Any]:
    shared = {field.name for field in dataclasses.fields(StrategySettings)}
    keywords = {name: value for name, value in dataclasses.asdict(settings).items() if name in shared}
    keywords["population"] = settings.clients
    if settings.cohort is not None:
        return keywords | {"sample_rate": settings.cohort / settings.clients}
    if settings.batch_size > records:
        raise SettingsError(f"--batch-size is {settings.batch_size:,}, but there are only {records:,} records")
    return keywords | {"sample_rate": settings.batch_size / records, "expected_batch": settings.batch_size}
