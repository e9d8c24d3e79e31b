"""A Flower Grid that runs a ClientApp in this process: for tests, audits and sweeps, without Ray."""

import copy
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from flwr.app import ArrayRecord, Context, Error, Message, RecordDict
from flwr.serverapp import Grid

from fedrdq import checks
from fedrdq.strategies.protocol.flower_internals import ErrorCode, Run, current_run, set_message_id, with_content
from fedrdq.strategies.protocol.logs import logger

_FIRST_NODE_ID = 100
Config = Mapping[str, Any]


class LocalGrid(Grid):
    """Hands each message to `client_app` at once, and its reply back.

    As in Flower's simulation, each node has its own `Context`, whose node config holds "partition-id" and
    "num-partitions", and an exception becomes an error reply. `node_config` adds to that config: either one
    mapping for all nodes, or a function of the partition id.
    """

    def __init__(
        self,
        client_app: Callable[[Message, Context], Message],
        nodes: int,
        node_config: Config | Callable[[int], Config] | None = None,
        run_config: Config | None = None,
    ) -> None:
        self.node_ids = [_FIRST_NODE_ID + index for index in range(checks.whole("nodes", nodes))]
        self._app = client_app
        self._run = current_run()
        self._contexts = {}
        for index, node in enumerate(self.node_ids):
            extra = node_config(index) if callable(node_config) else node_config
            config = {"partition-id": index, "num-partitions": len(self.node_ids), **(extra or {})}
            self._contexts[node] = Context(self._run.run_id, node, config, RecordDict(), dict(run_config or {}))
        self._message_ids = map(str, itertools.count(1))
        self._replies: dict[str, Message] = {}

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self, content: RecordDict, message_type: str, dst_node_id: int, group_id: str, ttl: float | None = None
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> Iterable[int]:
        return list(self.node_ids)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        ids = []
        for message in messages:
            if message.metadata.dst_node_id not in self._contexts:  # As SuperLink does, for a node it does not know.
                continue
            ids.append(next(self._message_ids))
            set_message_id(message, ids[-1])
            self._replies[ids[-1]] = self.deliver(message)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return [self._replies.pop(id_) for id_ in message_ids if id_ in self._replies]

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> Iterable[Message]:
        return self.pull_messages(self.push_messages(messages))

    def deliver(self, message: Message) -> Message:
        """One node's reply. The node gets its own copy of the records, though not of the arrays' bytes."""
        content = RecordDict({key: _copied(record) for key, record in message.content.items()})
        received = with_content(message, content)
        context = self._contexts[message.metadata.dst_node_id]
        try:
            return self._app(received, context)
        except Exception as error:
            logger.exception("The ClientApp of node %d raised an exception", context.node_id)
            reason = f"{type(error)}:<'{error}'>"
            return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)


def _copied(record: Any) -> Any:
    if isinstance(record, ArrayRecord):
        return ArrayRecord({name: copy.copy(array) for name, array in record.items()})
    return record.copy()
