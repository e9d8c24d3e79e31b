"""The check before a run's first charge: a round's request, without a model, that the mod answers by itself."""

from flwr.app import ConfigRecord, Message, RecordDict

from fedrdq.strategies.protocol.request import RECORD

CHECK_TYPE = "query.rdq_check"
"""No app has a function for this type, so none can run because of it."""
NO_MODEL = "the train message holds no model"
"""The last thing that a mod finds wrong with a train message that holds only a request."""


def check_content(request: ConfigRecord, train_type: str) -> RecordDict:
    """The question whether a node would answer this request, in a message of `train_type`."""
    return RecordDict({RECORD: ConfigRecord({**request, "train-type": train_type})})


def checked_type(message: Message) -> str:
    """The type of the train messages that a check asks about."""
    record = message.content.get(RECORD)
    return str(record.get("train-type", "train")) if isinstance(record, ConfigRecord) else "train"


def ready() -> RecordDict:
    """The answer of a node that would."""
    return RecordDict({RECORD: ConfigRecord({"ready": True})})


def is_ready(reply: Message) -> bool:
    """Whether `reply` is that answer."""
    record = reply.content.get(RECORD) if reply.has_content() else None
    return isinstance(record, ConfigRecord) and record.get("ready") is True
