"""A client whose update is random and longer than the clipping norm, so that it is sent at the full norm."""

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable

from fedrdq.strategies import rdq_mod

STEP = 0.001


def mod_under_test(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Never do this in a real app, where `rdq_mod` must see every message."""
    if context.run_config["strategy"] in ("exact", "rounded"):
        return rdq_mod(message, context, call_next)
    return call_next(message, context)


app = ClientApp(mods=[mod_under_test])


@app.train()
def train(message: Message, context: Context) -> Message:
    rng = np.random.default_rng()
    received = message.content.array_records["arrays"]
    trained = {}
    for name, array in received.items():
        step = STEP * rng.standard_normal(array.shape, np.float32)
        trained[name] = Array((array.numpy() + step).astype(array.dtype, copy=False))
    content = RecordDict({"arrays": ArrayRecord(trained), "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)
