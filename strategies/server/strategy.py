"""The ServerApp's strategy."""

import logging
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NoReturn

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fedrdq import checks
from fedrdq.accounting import Guarantee, RoundPlan, account
from fedrdq.errors import SettingsError
from fedrdq.ledger.framing import MAX_ROUNDS
from fedrdq.strategies.protocol.logs import logger
from fedrdq.strategies.server import planning
from fedrdq.strategies.server.store import Store
from fedrdq.strategies.server.strategy_settings import StrategySettings, read_run_config
from fedrdq.strategies.server.training import Training
from fedrdq.strategies.server.wrapped import Wrapped

EvaluateFn = Callable[[int, ArrayRecord], MetricRecord | None]


@dataclass(frozen=True, kw_only=True)
class RoundSummary:
    """What `on_round` receives. The last four figures have no noise, so they are not for publishing."""

    round: int
    plan: RoundPlan
    metrics: dict[str, Any]
    cohort: int
    replies: int
    payload_bytes: int
    downlink_bytes: int = 0


class RDQStrategy(Strategy):
    """Makes a Flower strategy differentially private. The ClientApp needs `rdq_mod`.

    Every model that it releases, to clients, `evaluate_fn`, the checkpoint or the `Result`, is covered by
    `guarantee()`. The server itself is trusted. docs/flower.md has the details.

    Args:
        strategy: FedAvg, FedAvgM, FedProx, FedAdam, FedYogi or FedAdagrad. It sees only the noisy mean.
        on_round: Called with a `RoundSummary` after each round.

    Keyword Args:
        clipping_norm: Largest norm of a client's update, or of a record's gradient. Required.
        delta: The δ of the guarantee. Required.
        epsilon: The budget. Training stops before a round would exceed it.
        noise_multiplier: The sum's noise over the clipping norm. By default the least that `epsilon` allows.
        sample_rate: Poisson rate of clients, or of records. By default the strategy's `fraction_train`.
        population: Public bound on the number of nodes. By default they are counted at the start.
        lattice, shaping, block, weibull_k: The channel, as for `fedrdq.Channel`.
        colluders: Number of clients whose own noise the adversary may know. By default 1.
        clipping_quantile: Let the clipping norm track this quantile of the updates' norms.
        unit: What is protected: "client", the default, or "record".
        expected_batch: For records, the public number of them expected in a round over all silos.
        downlink: "exact", the default, or "rounded", which sends the model in a few bits a parameter.
        run_dir: Folder for the ledger and the checkpoint. A run that finds them there resumes.
        federated_evaluation: Let the strategy evaluate on clients, which is outside the guarantee.
        seed: Makes a simulation repeatable, and not private.
        connect_timeout: Seconds to wait for the strategy's `min_available_nodes`. By default 300.
    """

    def __init__(
        self, strategy: Strategy, *, on_round: Callable[[RoundSummary], object] | None = None, **settings: Any
    ) -> None:
        self._wrapped = Wrapped(strategy)
        self._settings = StrategySettings.from_keywords(settings)
        planning.check_sampling(self._settings, self._wrapped.strategy)
        if on_round is not None and not callable(on_round):
            raise SettingsError(f"on_round must be a function, not {on_round!r}")
        self._on_round = on_round
        self._store = Store(self._settings)
        self._plan: RoundPlan | None = None

    @classmethod
    def from_config(
        cls, strategy: Strategy, run_config: Mapping[str, Any], *, ignore: Collection[str] = (), **defaults: Any
    ) -> "RDQStrategy":
        """Take the settings from Flower's run config, and those that it lacks from `defaults`.

        The app's other keys are left alone, unless one looks like a misspelt setting: list it in `ignore`.
        """
        return cls(strategy, **defaults | read_run_config(run_config, ignore))

    @property
    def plan(self) -> RoundPlan:
        """The mechanism's settings. With adaptive clipping, those of the round to come."""
        if self._plan is None:
            raise SettingsError("the plan depends on the model and the nodes, so there is none before start()")
        return self._plan

    def guarantee(self) -> Guarantee:
        """The guarantee for every round in the ledger so far. With `run_dir`, `start` is what reads the ledger."""
        if self._plan is None and self._settings.run_dir is not None:
            raise SettingsError("the ledger has not been read before start(); use fedrdq.ledger.read_ledger")
        return account(self._store.ledger.history(), self._settings.delta)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: EvaluateFn | None = None,
    ) -> Result:
        """Train until the model has had `num_rounds` rounds, or the next would exceed the budget.

        The arguments are those of Flower's `Strategy.start`. `evaluate_fn` must use only the model and the
        server's own data: its metrics go into the shareable report.
        """
        num_rounds = checks.whole("num_rounds", num_rounds, at_least=1, at_most=MAX_ROUNDS)
        timeout = timeout if timeout is None else checks.real("timeout", timeout, above=0)
        train_config = ConfigRecord() if train_config is None else train_config
        evaluate_config = ConfigRecord() if evaluate_config is None else evaluate_config
        result = Result()
        with self._store.held():
            training = Training(self._settings, self._wrapped, self._store, grid, initial_arrays, num_rounds)
            self._plan = training.plan
            self.summary()
            self._evaluate_on_server(training, evaluate_fn, result)
            while training.round < training.last_round:
                logger.info("[ROUND %d/%d]", training.round + 1, num_rounds)
                plan, turnout = training.run_round(train_config, timeout)
                self._plan = training.plan
                if self._settings.federated_evaluation:
                    self._evaluate_on_clients(training, grid, evaluate_config, timeout, result)
                metrics = self._evaluate_on_server(training, evaluate_fn, result)
                self._store.annotate(public=metrics, operator=asdict(turnout))
                if self._on_round is not None:
                    self._on_round(RoundSummary(round=training.round, plan=plan, metrics=metrics, **asdict(turnout)))
        result.arrays = training.model.to_record()
        self._log_outcome(training.round, num_rounds)
        return result

    def summary(self) -> None:
        """Log the mechanism's settings."""
        settings = self._settings
        logger.info("RDQStrategy around %s: %s", type(self._wrapped.strategy).__name__, self._plan or settings)
        if self._store.ledger.seeded:
            logger.warning("This run is seeded: its noise can be recomputed, so it is NOT private")
        if settings.federated_evaluation:
            logger.warning("Federated evaluation has no noise: its metrics are outside the guarantee")

    def _by_start_only(self, *arguments: object, **keywords: object) -> NoReturn:
        """A round outside `start` would be one that the ledger never saw."""
        raise SettingsError("RDQStrategy runs its rounds only through start(), and cannot itself be wrapped")

    configure_train = aggregate_train = configure_evaluate = aggregate_evaluate = _by_start_only

    @staticmethod
    def _evaluate_on_server(training: Training, evaluate_fn: EvaluateFn | None, result: Result) -> dict[str, Any]:
        metrics = evaluate_fn(training.round, training.model.to_record()) if evaluate_fn else None
        if metrics is None:
            return {}
        logger.info("Evaluation on the server: %s", metrics)
        result.evaluate_metrics_serverapp[training.round] = metrics
        return dict(metrics)

    def _evaluate_on_clients(
        self, training: Training, grid: Grid, config: ConfigRecord, timeout: float, result: Result
    ) -> None:
        nodes = training.roster.connected(grid)
        messages = self._wrapped.evaluate_messages(training.round, training.model.to_record(), config, nodes)
        replies = grid.send_and_receive(messages, timeout=timeout) if messages else []
        metrics = self._wrapped.aggregate_evaluation(training.round, replies)
        if metrics is not None:
            result.evaluate_metrics_clientapp[training.round] = metrics

    def _log_outcome(self, done: int, wanted: int) -> None:
        if done < wanted:
            logger.warning(
                "Stopped after round %d of %d: another would exceed the budget of epsilon = %g. The ledger has "
                "%d charged rounds",
                *(done, wanted, self._settings.epsilon, self._store.ledger.rounds),
            )
        if self._store.ledger.seeded or not logger.isEnabledFor(logging.INFO):
            return
        guarantee = self.guarantee()
        if guarantee.epsilon is None:
            logger.warning("The released models have no guarantee: %s", guarantee.reason)
        else:
            epsilon = math.ceil(guarantee.epsilon * 1000) / 1000
            logger.info("The released models are private at epsilon = %g, delta = %g", epsilon, guarantee.delta)
