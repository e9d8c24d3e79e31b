"""The KL route: how far a run's noise is from Gaussian, and what that distance adds to δ."""

import dataclasses
import math

from fedrdq.accounting.overflow import distance_cost
from fedrdq.accounting.plan import History
from fedrdq.theory.kl import block_kl


@dataclasses.dataclass(frozen=True)
class Margin:
    """For every event, real ≤ e^up·ideal + risk and ideal ≤ e^down·real + risk, in probability.

    If the run with ideal noise is (ε, δ)-private, the real one is (ε + up + down, e^up·δ + (1 + e^(ε + up))·risk).
    A total variation is the case up = down = 0.
    """

    up: float = 0.0
    down: float = 0.0
    risk: float = 0.0

    @property
    def width(self) -> float:
        """What it adds to ε."""
        return self.up + self.down

    def delta(self, ideal_epsilon: float, ideal_delta: float) -> float:
        """The real run's δ at `ideal_epsilon + width`."""
        return math.exp(self.up) * ideal_delta + distance_cost(self.risk, ideal_epsilon + self.up)


@dataclasses.dataclass(frozen=True)
class Slack:
    """KL divergence of a run's noise from Gaussian noise, and whether that is a bound or an estimate."""

    nats: float
    is_bound: bool

    @classmethod
    def of(cls, history: History) -> "Slack":
        """Add one client's divergence over blocks and rounds. Summing clients never raises it."""
        nats, is_bound = 0.0, True
        for plan, rounds in history:
            divergence = block_kl(plan.settings)
            nats += rounds * plan.blocks * (divergence.nats + divergence.error)
            is_bound = is_bound and divergence.is_bound
        return cls(float(nats), bool(is_bound))

    @property
    def distance(self) -> float:
        """Bound on the total variation: the smaller of Pinsker's and Bretagnolle and Huber's."""
        return math.sqrt(min(self.nats / 2, -math.expm1(-self.nats)))
