"""Small Flower apps and grids for the tests of the strategy and the mod."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from fedrdq.strategies import RDQStrategy, rdq_mod
from fedrdq.strategies.local import LocalGrid
from fedrdq.strategies.protocol.logs import setup_logger
from fedrdq.strategies.protocol.request import read_request

SIZE = 64
NODES = 4
FIRST = 100  # The id of the first node, which is the one that fails in the tests.
# So little noise that a test can read the updates off the model. The accountant is not asked about it.
QUIET = {"noise_multiplier": 1e-4, "clipping_norm": 1.0, "delta": 1e-5, "block": 32}


def record(**arrays):
    return ArrayRecord({name: Array(np.asarray(value)) for name, value in arrays.items()})


def zeros(size=SIZE, dtype=np.float32):
    return record(w=np.zeros(size, dtype))


def weights(result):
    return result.arrays["w"].numpy()


def spike(index, height=0.5, size=SIZE):
    vector = np.zeros(size, np.float32)
    vector[index] = height
    return vector


def own_spike(model, partition):
    """Each node adds ½ to the coordinate of its own number, so the model shows who was counted."""
    return {"w": model["w"] + spike(partition, size=model["w"].size)}


def descend(model, partition):
    return {"w": model["w"] + 0.05 * (np.linspace(0.5, 1, 64, dtype=np.float32) + 0.1 * partition - model["w"])}


def make_app(train=own_spike, mods=(rdq_mod,), key="arrays"):
    """An ordinary app, which answers with its whole model and some metrics."""
    app = ClientApp(mods=list(mods))

    @app.train()
    def _(message, context):
        model = {name: array.numpy() for name, array in message.content[key].items()}
        trained = record(**train(model, context.node_config["partition-id"]))
        metrics = MetricRecord({"num-examples": 1234, "loss": 0.25})
        return Message(RecordDict({key: trained, "metrics": metrics}), reply_to=message)

    @app.evaluate()
    def _(message, context):
        metrics = MetricRecord({"num-examples": 10, "accuracy": 0.1 * context.node_config["partition-id"]})
        return Message(RecordDict({"metrics": metrics, "private": zeros()}), reply_to=message)

    return app


def only_first_node(patch, train=own_spike):
    """An app whose first node runs with `patch(monkeypatch)` applied: it has the right keys, and misbehaves."""

    def misbehave(message, context, call_next):
        with pytest.MonkeyPatch.context() as monkeypatch:
            if context.node_id == FIRST:
                patch(monkeypatch)
            return call_next(message, context)

    return make_app(train, mods=[misbehave, rdq_mod])


class TamperingGrid(LocalGrid):
    """Keeps each round's messages and replies, and lets `tamper(round, replies)` change what the server gets."""

    def __init__(self, app=None, nodes=NODES, tamper=None, **options):
        super().__init__(app or make_app(), nodes, **options)
        self.tamper, self.sent, self.received = tamper, [], []

    def send_and_receive(self, messages, *, timeout=None):
        self.sent.append(list(messages))
        self.received.append(super().send_and_receive(self.sent[-1], timeout=timeout))
        replies = list(self.received[-1])
        return self.tamper(len(self.sent), replies) if self.tamper else replies


def server_key(message):
    return read_request(message)[0].server_key


def reply_bytes(message):
    return message.content["rdq"]["reply"]


def with_bytes(message, data):
    """The same reply, as far as Flower can tell, with other bytes in it."""
    return Message(content=RecordDict({"rdq": ConfigRecord({"reply": bytes(data)})}), metadata=message.metadata)


def make_strategy(wrapped=None, **settings):
    return RDQStrategy(wrapped or FedAvg(), **QUIET | {"population": NODES, "connect_timeout": 0} | settings)


def train(grid=None, rounds=1, wrapped=None, model=None, evaluate_fn=None, **settings):
    """Run a quiet strategy, and return its result and its rounds' summaries."""
    summaries = []
    strategy = make_strategy(wrapped, on_round=summaries.append, **settings)
    result = strategy.start(grid or TamperingGrid(), model or zeros(), rounds, evaluate_fn=evaluate_fn)
    return result, summaries


def counted(result, nodes=NODES):
    """How many times each node's spike is in the model of plain FedAvg."""
    return np.rint(weights(result)[:nodes] * nodes / 0.5).astype(int).tolist()


def warnings_of(caplog):
    """The warnings, but for those about the set-up."""
    return [e.getMessage() for e in caplog.records if e.levelname == "WARNING" and e.name != setup_logger.name]


def notices_of(caplog):
    return [e.getMessage() for e in caplog.records if e.levelname == "WARNING" and e.name == setup_logger.name]
