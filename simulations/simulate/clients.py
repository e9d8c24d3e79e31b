"""The simulated clients: an ordinary ClientApp, which `rdq_mod` makes private."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from fedrdq.simulations import models
from fedrdq.simulations.simulate.datasets import Examples
from fedrdq.simulations.simulate.partition import Shards
from fedrdq.simulations.simulate.simulation_settings import SimulationSettings
from fedrdq.strategies import rdq_mod

WEIGHTS = "weights"

# One model for all the clients of a process, which train one after another and each load their own weights.
_workbench = functools.cache(models.build)


def client_app(settings: SimulationSettings, fetch_shards: Callable[[], Shards], entropy: int) -> ClientApp:
    """The app of all clients. Ray sends it along with every message, so it fetches the data and holds none."""
    app = ClientApp(mods=[rdq_mod])

    @app.train()
    def train(message: Message, context: Context) -> Message:
        client = int(context.node_config["partition-id"])
        examples = fetch_shards().of(client)
        if settings.unit == "record":
            return _record_step(settings, message, examples)
        return _client_step(settings, message, examples, (entropy, client))

    return app


def train_locally(
    settings: SimulationSettings, weights: np.ndarray, examples: Examples, shuffling: tuple[int, ...]
) -> np.ndarray:
    """A client's weights after its local epochs. `shuffling` seeds the order of its examples."""
    model = _workbench(settings.dataset)
    models.set_weights(model, weights)
    models.train(
        model,
        examples,
        epochs=settings.local_epochs,
        batch_size=settings.batch_size,
        rate=settings.learning_rate,
        rng=np.random.default_rng(shuffling),
    )
    return models.weights(model)


def _client_step(
    settings: SimulationSettings, message: Message, examples: Examples, identity: tuple[int, int]
) -> Message:
    received = message.content.array_records["arrays"][WEIGHTS].numpy()
    server_round = message.content.config_records["config"]["server-round"]
    assert isinstance(server_round, int)
    trained = train_locally(settings, received, examples, (*identity, server_round))
    return Message(RecordDict({"arrays": ArrayRecord({WEIGHTS: Array(trained)})}), reply_to=message)


class _Records:
    """A silo's records, of which only those that are drawn get prepared."""

    def __init__(self, examples: Examples) -> None:
        self._examples = examples

    def __len__(self) -> int:
        return len(self._examples.labels)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, torch.Tensor]:
        inputs, targets = models.tensors(self._examples.take(slice(index, index + 1)))
        return inputs[0], targets[0]


def _record_step(settings: SimulationSettings, message: Message, examples: Examples) -> Message:
    from fedrdq.strategies import records  # Opacus is slow to import.

    loss = torch.nn.functional.cross_entropy
    return records.private_step(message, _workbench(settings.dataset), _Records(examples), loss)
