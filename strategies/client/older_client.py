"""An app of Flower's older API (`client_fn`, `NumPyClient`), made to look like one of the Message API."""

import json

from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict

from fedrdq.errors import InputError
from fedrdq.strategies.protocol import arrays
from fedrdq.strategies.protocol.flower_internals import OLDER_INSTRUCTIONS, ClientAppCallable, Code


def call_older(call_next: ClientAppCallable, message: Message, context: Context) -> Message:
    """Run `fit` or `evaluate`. The arrays go in as a list, and those that come back get the same names in turn."""
    kind = message.metadata.message_type
    if kind not in OLDER_INSTRUCTIONS or len(message.content.array_records) != 1:
        raise InputError(f"a client_fn app only trains and evaluates, on one model; it cannot answer {kind!r}")
    ((model_key, model),) = message.content.array_records.items()
    names, prefix = list(model), OLDER_INSTRUCTIONS[kind]
    message.content = RecordDict({f"{prefix}.parameters": model, f"{prefix}.config": _scalars(message.content)})
    reply = call_next(message, context)
    if reply.has_error():
        return reply
    status = reply.content.config_records["fitres.status" if kind == "train" else "evaluateres.status"]
    if status["code"] != Code.OK.value:
        raise InputError(f"the client did not {kind}: {status['message']!r}")
    if kind == "train":
        reply.content = RecordDict({model_key: _named(reply.content.array_records["fitres.parameters"], names)})
    else:
        reply.content = RecordDict({"metrics": _metrics(reply.content)})
    return reply


def _scalars(content: RecordDict) -> ConfigRecord:
    """The message's config. The older API has no lists, so one arrives as JSON."""
    items = (item for record in content.config_records.values() for item in record.items())
    return ConfigRecord({k: json.dumps(v, default=bytes.hex) if isinstance(v, list) else v for k, v in items})


def _named(returned: ArrayRecord, names: list[str]) -> ArrayRecord:
    if len(returned) != len(names):
        raise InputError(f"fit received {len(names)} arrays, but returned {len(returned)}")
    return ArrayRecord(
        {name: arrays.from_npy(name, array.data) for name, array in zip(names, returned.values(), strict=True)}
    )


def _metrics(content: RecordDict) -> MetricRecord:
    own = content.config_records["evaluateres.metrics"]
    metrics = MetricRecord({name: float(value) for name, value in own.items() if isinstance(value, int | float)})
    metrics["loss"] = content.metric_records["evaluateres.loss"]["loss"]
    metrics["num-examples"] = content.metric_records["evaluateres.num_examples"]["num_examples"]
    return metrics
