"""Every use of Flower's private or deprecated API, so that a new Flower can break this file alone.

Public is what `flwr.app`, `flwr.clientapp`, `flwr.serverapp` and `flwr.serverapp.strategy` export. import-linter keeps
all other modules to those.
"""

from flwr.app import Message, RecordDict
from flwr.clientapp.typing import ClientAppCallable, Mod
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode, SType
from flwr.serverapp import Grid
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["ClientAppCallable", "ErrorCode", "InconsistentMessageReplies", "Mod", "Run", "SType"]


def set_identity(run_id: int, node_id: int = SUPERLINK_NODE_ID) -> None:
    """Say whose messages this process makes. Outside a Flower runtime no Message can be made without that."""
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = run_id, node_id, 1


def current_run() -> Run:
    """The run that this process belongs to; or, if no Flower runtime has set one, a new one with it as the server."""
    try:
        return Run.create_empty(TaskIdentity.run_id)
    except RuntimeError:
        set_identity(1)
        return Run.create_empty(1)


def set_message_id(message: Message, message_id: str) -> None:
    """As Flower's own grids do: there is no setter."""
    vars(message.metadata)["_message_id"] = message_id


def with_content(message: Message, content: RecordDict) -> Message:
    """Another message with the same metadata."""
    return Message(content=content, metadata=message.metadata)  # type: ignore[call-overload]


def registration_times(grid: Grid) -> dict[int, str]:
    """When each node registered, as text that sorts by time. Empty for a grid that does not tell."""
    return {info.node_id: info.registered_at for info in getattr(grid, "get_nodes", list)()}
