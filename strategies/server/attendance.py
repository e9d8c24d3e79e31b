"""Waiting for a run's nodes: at its start, at a resume, and when too few are left."""

from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from fedrdq.errors import RDQError
from fedrdq.ledger import RunFacts
from fedrdq.strategies.protocol.logs import logger
from fedrdq.strategies.server import planning, preflight
from fedrdq.strategies.server.checkpoint import RunState
from fedrdq.strategies.server.roster import Roster, gather_nodes, wait_for_nodes
from fedrdq.strategies.server.strategy_settings import StrategySettings


class Attendance:
    """The roster, with the seats of `state`. Without a `population`, making it waits for the nodes and counts them."""

    def __init__(
        self, grid: Grid, settings: StrategySettings, sampling: FedAvg, population: int | None, state: RunState | None
    ) -> None:
        self._grid, self._settings = grid, settings
        self._quorum = planning.nodes_needed(sampling, population)
        self._counted, self._short_of_nodes = population is None, False
        if population is None:
            population = len(gather_nodes(grid, self._quorum, None, settings.connect_timeout))
            logger.info("population is not set, so the number of nodes, %d, is taken as public", population)
        self.roster = Roster(population, state.members if state else ())

    def assemble(self) -> list[int]:
        """The connected members once there is a quorum of them, or an error."""
        population, seated = self.roster.population, list(self.roster.seats)
        if not self._counted:
            nodes = gather_nodes(self._grid, self._quorum, population, self._settings.connect_timeout)
            # A member that is only away is still registered. Ids change in a simulation, or without a database.
            if seated and nodes.isdisjoint(seated) and not preflight.knows_any(self._grid, seated):
                logger.info("No node id of the checkpoint exists any more, so the seats are given anew")
                self.roster = Roster(population)
        members = self._await_quorum()
        if len(members) < self._quorum:
            raise RDQError(
                f"only {len(members)} of the {self._quorum} members needed connected within "
                f"{self._settings.connect_timeout:g} s, so nothing was spent. A seat is never handed to another node: "
                "start the nodes that the run began with, or lower the wrapped strategy's min_available_nodes"
            )
        return members

    def members(self) -> list[int]:
        """The connected members. When too few are left, wait for them once, and then go on without them."""
        members = self.roster.connected(self._grid)
        if len(members) < self._quorum and not self._short_of_nodes:
            members = self._await_quorum()
            if len(members) < self._quorum:
                logger.warning("Going on with only %d of the %d nodes wanted", len(members), self._quorum)
        self._short_of_nodes = len(members) < self._quorum
        return members

    def facts(self) -> RunFacts:
        """The settings' facts, with what the start has made public about who was there."""
        turned_away = bool(self.roster.turned_away)
        return self._settings.facts(quorum=self._quorum, turned_away=turned_away, population_declared=not self._counted)

    def _await_quorum(self) -> list[int]:
        wait_for_nodes(lambda: len(self.roster.connected(self._grid)), self._quorum, self._settings.connect_timeout)
        return self.roster.connected(self._grid)
