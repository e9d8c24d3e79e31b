"""The user's Flower strategy, reduced to a server optimizer that never learns who took part."""

import contextlib
import inspect
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAdagrad, FedAdam, FedAvg, FedAvgM, FedYogi, Strategy

from fedrdq.errors import SettingsError
from fedrdq.strategies.protocol.flower_internals import InconsistentMessageReplies
from fedrdq.strategies.protocol.layout import Arrays
from fedrdq.strategies.protocol.logs import logger, one_line
from fedrdq.strategies.protocol.request import MODEL_RECORD, RECORD, evaluation_record

OptimizerState = dict[str, dict[str, np.ndarray]]
"""An optimizer's memory: for each of its attributes, an array for each array of the model."""

# The strategies that only need the mean of the updates, with the attributes that outlast a round.
_MEAN_ONLY: dict[type[FedAvg], tuple[str, ...]] = {
    FedAvg: (),
    FedAvgM: ("momentum_vector",),
    FedAdam: ("m_t", "v_t"),
    FedYogi: ("m_t", "v_t"),
    FedAdagrad: ("m_t", "v_t"),
}
_PLAIN_AVERAGE = FedAvg.aggregate_train
_STAND_IN_NODE = 2


class _Nodes:
    """As much of a Grid as a strategy needs to address its messages."""

    def __init__(self, nodes: Sequence[int]) -> None:
        self._nodes = nodes

    def get_node_ids(self) -> Iterable[int]:
        return self._nodes


class Wrapped:
    """Drives a strategy whose `aggregate_train` is known to need only the mean."""

    def __init__(self, strategy: Strategy) -> None:
        self._kind = _kind_of(strategy)
        self.strategy = cast(FedAvg, strategy)
        if {self.strategy.arrayrecord_key, self.strategy.configrecord_key} & {RECORD, MODEL_RECORD}:
            raise SettingsError(f"the record keys {RECORD!r} and {MODEL_RECORD!r} are taken by RDQStrategy")

    @property
    def kind(self) -> str:
        """The name of the Flower strategy whose aggregation this is."""
        return self._kind.__name__

    def train_template(self, server_round: int, model: Arrays, config: ConfigRecord) -> Message:
        """The message that the strategy would send to a client, with whatever it adds to the config."""
        if isinstance(self.strategy, FedAvgM):
            self.strategy.current_arrays = None  # So it starts from this model, not from its own last result.
        grid = cast(Grid, _Nodes([_STAND_IN_NODE]))
        with self._settings(fraction_train=1.0, min_train_nodes=1, min_available_nodes=1), _quiet():
            messages = list(self.strategy.configure_train(server_round, ArrayRecord(dict(model)), config, grid))
        if len(messages) != 1 or not isinstance(messages[0].content.get(self.model_key), ArrayRecord):
            raise SettingsError(
                f"{type(self.strategy).__name__}.configure_train must make one message for each node, with "
                f"the model under {self.model_key!r}; RDQStrategy chooses the nodes"
            )
        return messages[0]

    @property
    def model_key(self) -> str:
        """The key under which the ClientApp expects the model."""
        return self.strategy.arrayrecord_key

    def step(self, server_round: int, template: Message, mean: ArrayRecord) -> ArrayRecord | None:
        """The next model, from one synthetic reply that holds the noisy mean of the clients' models.

        As in Flower, None keeps the model as it is.
        """
        if getattr(self.strategy.aggregate_train, "__func__", None) is _PLAIN_AVERAGE:
            return mean  # The average of one reply, without the three copies that Flower makes on the way.
        weight = MetricRecord({self.strategy.weighted_by_key: 1})
        reply = Message(RecordDict({self.model_key: mean, f"{RECORD}-weight": weight}), reply_to=template)
        with self._settings(train_metrics_aggr_fn=lambda *_: MetricRecord()), _quiet():
            model, _ = self.strategy.aggregate_train(server_round, [reply])
        return model

    def state(self, names: Sequence[str]) -> OptimizerState:
        """What the optimizer remembers. `names` are those of the model's arrays, in order."""
        held = {attribute: getattr(self.strategy, attribute) for attribute in _MEAN_ONLY[self._kind]}
        return {
            attribute: dict(zip(names, value, strict=True)) if isinstance(value, list) else value
            for attribute, value in held.items()
            if value is not None
        }

    def restore(self, state: OptimizerState) -> None:
        """Make the optimizer remember `state`, and nothing else."""
        for attribute in _MEAN_ONLY[self._kind]:
            value = state.get(attribute)
            as_list = value is not None and self._kind is FedAvgM
            setattr(self.strategy, attribute, list(state[attribute].values()) if as_list else value)

    def evaluate_messages(
        self, server_round: int, model: ArrayRecord, config: ConfigRecord, nodes: Sequence[int]
    ) -> list[Message]:
        """The strategy's evaluate messages for `nodes`, marked so that the mod lets them through."""
        fewest = min(self.strategy.min_evaluate_nodes, len(nodes))
        with self._settings(min_evaluate_nodes=fewest, min_available_nodes=0):
            grid = cast(Grid, _Nodes(nodes))
            messages = list(self.strategy.configure_evaluate(server_round, model, config, grid))
        for message in messages:
            message.content[RECORD] = evaluation_record()
        return messages

    def aggregate_evaluation(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        """The strategy's summary of the replies. A bad reply never ends the training."""
        valid = []
        for reply in replies:
            if reply.has_error():
                node = reply.metadata.src_node_id
                logger.warning("Node %d did not evaluate: %s", node, one_line(reply.error.reason))
            else:
                valid.append(reply)
        try:
            return self.strategy.aggregate_evaluate(server_round, valid)
        except (InconsistentMessageReplies, ArithmeticError, TypeError, ValueError) as error:
            logger.warning("The evaluation replies cannot be aggregated: %s", one_line(error))
            return None

    @contextlib.contextmanager
    def _settings(self, **values: object) -> Iterator[None]:
        before: Mapping[str, object] = {name: getattr(self.strategy, name) for name in values}
        vars(self.strategy).update(values)
        try:
            yield
        finally:
            vars(self.strategy).update(before)


def _kind_of(strategy: object) -> type[FedAvg]:
    if not isinstance(strategy, Strategy):
        raise SettingsError(
            f"RDQStrategy wraps an instance of a flwr.serverapp.strategy class, such as FedAvg(), not {strategy!r}"
        )
    overriding = [base for base in type(strategy).__mro__ if "aggregate_train" in vars(base)]
    for base in overriding:
        if base in _MEAN_ONLY:
            if base is not overriding[0]:
                logger.warning(
                    "%s.aggregate_train will get one reply a round, the noisy mean, with no client metrics",
                    type(strategy).__name__,
                )
            return base
        if not _extends_aggregation(base):
            break
    raise SettingsError(
        f"{type(strategy).__name__} cannot be wrapped: its aggregate_train may need the clients' individual "
        "updates, and only their noisy mean is private. Use FedAvg, FedAvgM, FedProx, FedAdam, FedYogi or "
        "FedAdagrad, or a subclass that leaves the aggregation to super().aggregate_train"
    )


def _extends_aggregation(base: type) -> bool:
    """Whether a user's class calls the aggregation that it inherits, as one does that saves or logs the result.

    Privacy does not rest on the answer: whatever is wrapped sees only the noisy mean.
    """
    code = getattr(inspect.unwrap(vars(base)["aggregate_train"]), "__code__", None)
    return not base.__module__.startswith("flwr.") and code is not None and "aggregate_train" in code.co_names


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hide Flower's "Sampled 1 nodes" and "Received 1 results", which are about the stand-in."""

    def is_wanted(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith(("configure_train: Sampled", "%s: Received"))

    flower = logging.getLogger("flwr")
    flower.addFilter(is_wanted)
    try:
        yield
    finally:
        flower.removeFilter(is_wanted)
