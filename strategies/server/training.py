"""A run in progress: its model, nodes and plan, and the order of a round's steps."""

import dataclasses

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid

from fedrdq.accounting import RoundPlan, affordable_rounds
from fedrdq.errors import LedgerError, SettingsError
from fedrdq.strategies.protocol import randomness
from fedrdq.strategies.protocol.logs import logger
from fedrdq.strategies.server import adaptive, planning, roster
from fedrdq.strategies.server.broadcast import Broadcast, RoundedBroadcast
from fedrdq.strategies.server.checkpoint import Checkpoint, RunState
from fedrdq.strategies.server.global_model import GlobalModel
from fedrdq.strategies.server.narrowing import Narrowing
from fedrdq.strategies.server.rounding_step import RoundingStep
from fedrdq.strategies.server.rounds import Round, Turnout
from fedrdq.strategies.server.store import Store
from fedrdq.strategies.server.strategy_settings import StrategySettings
from fedrdq.strategies.server.wrapped import Wrapped


class Training:
    """One call of `RDQStrategy.start`, from the checkpoint if there is one.

    Attributes:
        round: Number of rounds that the model has had.
        plan: The plan of the next round.
        last_round: The last round that is both wanted and within the budget.
    """

    def __init__(
        self, settings: StrategySettings, wrapped: Wrapped, store: Store, grid: Grid, initial: ArrayRecord, rounds: int
    ) -> None:
        self._settings, self._wrapped, self._store, self._grid = settings, wrapped, store, grid
        self.model = GlobalModel(initial)
        planning.check_model(settings, self.model)
        state = self._restore()
        self.round = state.round if state else 0
        population = self._known_population(state)
        self._needed = planning.nodes_needed(wrapped.strategy, population)
        self._short_of_nodes = False
        nodes = None if population else self._gather(population)
        if population is None:
            population = len(nodes or ())
            logger.info("population is not set, so the number of nodes, %d, is taken as public", population)
        self.plan = planning.make_plan(
            settings, wrapped.strategy, rounds=rounds, population=population, parameters=self.model.layout.size
        )
        if state and state.adaptive_bound and settings.clipping_quantile:
            self.plan = dataclasses.replace(self.plan, clipping_norm=state.adaptive_bound)
        self.last_round = self.round + self._affordable(max(0, rounds - self.round))
        steps = RoundingStep(wrapped.strategy, self.last_round, planning.divisor(settings, self.plan))
        self._broadcast = RoundedBroadcast(self.model, steps) if settings.downlink == "rounded" else Broadcast()
        if nodes is None and self.last_round > self.round:
            nodes = self._gather(population)
        members = state.members if state else []
        # If none of the old members is there, all have new ids: a simulation, or a SuperLink without a database.
        self.roster = roster.Roster(population, members if nodes and not nodes.isdisjoint(members) else ())

    def run_round(self, config: ConfigRecord, timeout: float) -> tuple[RoundPlan, Turnout]:
        """Train for one round. On return the new model is paid for and saved, and may be released.

        The charge comes first. So whenever the server dies, the ledger covers all that anyone has seen, and the
        next start has a new round number from which even a seeded run derives new keys.
        """
        plan = self.plan
        template = self._wrapped.train_template(self.round + 1, self.model.working, config)
        members = self._members()
        number = self._store.ledger.charge(plan)
        mean, turnout = self._noisy_mean(number, members, template, timeout)
        if (stepped := self._wrapped.step(self.round + 1, template, mean)) is not None:
            self.model.replace(stepped)
        self.round += 1
        self._store.save(self._checkpoint())
        return plan, turnout

    def _noisy_mean(
        self, number: int, members: list[int], template: Message, timeout: float
    ) -> tuple[ArrayRecord, Turnout]:
        """The mean of the clients' models, and the next plan. The round's key and its float64 sum end here."""
        settings, plan = self._settings, self.plan
        seed = randomness.derive(settings.seed, "round", number)
        rate = plan.sample_rate if plan.unit == "client" else 1.0
        cohort = {node: self.roster.seats[node] for node in roster.draw_cohort(members, rate, plan.slots, seed)}
        round_ = Round(number, plan, cohort, self.model, seed)
        messages = round_.messages(template, self._wrapped.model_key, timeout)
        total, count = round_.noisy_sum(self._broadcast.exchange(self._grid, plan, messages, timeout))
        round_.turnout.downlink_bytes = self._broadcast.sent_bytes
        expected = planning.divisor(settings, plan)
        if count is not None and settings.clipping_quantile is not None:
            quantile, first = settings.clipping_quantile, settings.clipping_norm
            bound = adaptive.next_bound(plan.clipping_norm, count, expected, quantile, first)
            self.plan = dataclasses.replace(plan, clipping_norm=bound)
        total /= expected
        if not self.model.has_float64:
            narrowing = Narrowing(total)
            del total  # Its memory can only shrink once nothing else refers to it.
            total = narrowing.finish()
        return self.model.moved_by(total), round_.turnout

    def _members(self) -> list[int]:
        """The connected members. When too few are left, wait for them once, and then go on without them."""
        members = self.roster.connected(self._grid)
        if len(members) < self._needed and not self._short_of_nodes:
            timeout = self._settings.connect_timeout
            roster.wait_for_nodes(lambda: len(self.roster.connected(self._grid)), self._needed, timeout)
            members = self.roster.connected(self._grid)
            if len(members) < self._needed:
                logger.warning("Going on with only %d of the %d nodes wanted", len(members), self._needed)
        self._short_of_nodes = len(members) < self._needed
        return members

    def _gather(self, population: int | None) -> set[int]:
        return roster.gather_nodes(self._grid, self._needed, population, self._settings.connect_timeout)

    def _affordable(self, wanted: int) -> int:
        """Rounds that differ only in their clipping norm cost the same, so one question covers the whole run."""
        settings = self._settings
        if settings.epsilon is None or wanted == 0:
            return wanted
        return affordable_rounds(self._store.ledger.history(), self.plan, settings.epsilon, settings.delta, wanted)

    def _known_population(self, state: RunState | None) -> int | None:
        given = self._settings.population
        if state and given not in (None, state.population):
            raise SettingsError(f"population is fixed for a run: the checkpoint has {state.population}, not {given}")
        history = self._store.ledger.history()
        return given or (history[-1][0].population if history else None)

    def _restore(self) -> RunState | None:
        checkpoint = self._store.load()
        if checkpoint is None:
            return None
        state = checkpoint.state
        if state.optimizer != self._wrapped.kind:
            raise LedgerError(
                f"the checkpoint holds the state of {state.optimizer}, not of {self._wrapped.kind}; "
                "wrap the same strategy to resume"
            )
        if not self.model.matches(checkpoint.model):
            raise LedgerError("the checkpoint is of another model than initial_arrays: names or shapes differ")
        self.model.restore(checkpoint.model)
        self._wrapped.restore(checkpoint.optimizer)
        logger.info("Resuming from the checkpoint of round %d, in place of initial_arrays", state.round)
        return state

    def _checkpoint(self) -> Checkpoint:
        ledger = self._store.ledger
        state = RunState(
            ledger_id=ledger.ledger_id,
            ledger_rounds=ledger.rounds,
            round=self.round,
            population=self.roster.population,
            members=list(self.roster.seats),
            adaptive_bound=None if self.plan.count_noise is None else self.plan.clipping_norm,
            optimizer=self._wrapped.kind,
        )
        optimizer = self._wrapped.state(list(self.model.layout.shapes))
        return Checkpoint(state, self.model.released | self.model.working, optimizer)
