"""A run's privacy profile: the δ that it needs at each ε, and what that δ is made of."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import optimize, special

from fedrdq import checks
from fedrdq.accounting.cell_norms import FLOOR_RISK, precision_factors
from fedrdq.accounting.composition import Mixtures, curve_delta, rounding_allowance
from fedrdq.accounting.losses import GaussianMixture
from fedrdq.accounting.overflow import distance_cost, overflow_chance
from fedrdq.accounting.plan import MAX_ROUNDS, History, RoundPlan
from fedrdq.errors import SettingsError

Tally: TypeAlias = tuple[tuple[RoundPlan, int], ...]

MIN_DELTA = 1e-12
MAX_DISTINCT_PLANS = 1000
_MAX_EPSILON = 1e9
_VOTE_SENSITIVITY = 0.5


def tally(history: History) -> Tally:
    """Check a history, and count its rounds by plan. Neither order nor clipping norm matters to ε."""
    if not isinstance(history, Sequence):
        raise SettingsError(f"a history is a list of (RoundPlan, rounds) pairs, not {type(history).__name__}")
    counts: collections.Counter[RoundPlan] = collections.Counter()
    for entry in history:
        if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], RoundPlan)):
            raise SettingsError(f"a history holds pairs of a RoundPlan and a number of rounds, not {entry!r}")
        plan, rounds = entry
        if plan.clipping_norm != 1:
            plan = dataclasses.replace(plan, clipping_norm=1.0)
        counts[plan] += checks.whole("rounds", rounds, at_most=MAX_ROUNDS)
    counts = +counts
    checks.whole("the total number of rounds", counts.total(), at_most=MAX_ROUNDS)
    checks.whole("the number of different plans in a history", len(counts), at_most=MAX_DISTINCT_PLANS)
    if len({plan.unit for plan in counts}) > 1:
        raise SettingsError("rounds that protect clients and rounds that protect records have no common ε")
    return tuple(counts.items())


def count_rounds(history: History) -> int:
    """The number of rounds in a history."""
    return sum(count for _, count in history)


def smallest_delta(rounds: int) -> float:
    """The smallest δ that the numerics can certify: at least half of it is left for the Gaussian curve."""
    return max(MIN_DELTA, 2 * (rounding_allowance(rounds) + FLOOR_RISK * rounds))


def checked_delta(delta: float, rounds: int) -> float:
    """Return `delta` if it is a probability that can be certified over this many rounds."""
    delta = checks.real("delta", delta, above=0, below=1)
    if delta < smallest_delta(rounds):
        raise SettingsError(
            f"delta {delta:g} is below what floating-point accounting can certify: "
            f"for {rounds:,} round(s) it must be at least {smallest_delta(rounds) * 1.01:.3g}"
        )
    return delta


def _precision(plan: RoundPlan, factors: np.ndarray) -> np.ndarray:
    """Squared shift of the update and the vote count together, which share one sampling event."""
    votes = 0.0 if plan.count_noise is None else (_VOTE_SENSITIVITY / plan.count_noise) ** 2
    return factors / plan.noise_multiplier**2 + votes


def _mixture(plan: RoundPlan, *, cell_norms: bool, colluders: bool) -> GaussianMixture:
    factors, weights = np.ones(1), np.ones(1)
    if cell_norms and plan.shaping == "chi":
        factors, weights = precision_factors(plan.lattice, plan.block, plan.honest_slots, plan.blocks)
    if colluders:
        factors = factors * (plan.slots / plan.honest_slots)
    return GaussianMixture.covering(plan.sample_rate, _precision(plan, factors), weights)


def _first_at_most_zero(excess: Callable[[float], float], low: float, high: float) -> float:
    """Where `excess` falls to zero between `low` and `high`, rounded up. It must be ≤ 0 at `high`."""
    if excess(low) <= 0:
        return low
    tolerance = 1e-9 * high
    found = optimize.brentq(excess, low, high, xtol=tolerance) + 2 * tolerance
    return found if found < high and excess(found) <= 0 else high


@dataclasses.dataclass(frozen=True)
class Profile:
    """An upper bound on a run's δ as a function of ε.

    Attributes:
        mixtures: The Gaussian mixtures that dominate the rounds, each with its count.
        floor: Chance that a block of some round is under its variance floor.
        overflow: Chance that some round overflows.
        distance: Total variation between the real noise and the noise that `mixtures` describe.
    """

    mixtures: Mixtures
    floor: float = 0.0
    overflow: float = 0.0
    distance: float = 0.0

    @classmethod
    def ideal(cls, rounds: Tally) -> "Profile":
        """Gaussian noise at the plans' multipliers, with no colluders and no overflow."""
        return cls(tuple((_mixture(plan, cell_norms=False, colluders=False), n) for plan, n in rounds))

    @classmethod
    def of(cls, rounds: Tally, *, cell_norms: bool = True) -> "Profile":
        """The run as it is, except that `weibull` noise, and without `cell_norms` all noise, is Gaussian."""
        return cls(
            tuple((_mixture(plan, cell_norms=cell_norms, colluders=True), n) for plan, n in rounds),
            floor=FLOOR_RISK * sum(n for plan, n in rounds if cell_norms and plan.shaping == "chi"),
            overflow=sum(n * overflow_chance(plan, plan.slots) for plan, n in rounds),
        )

    def charges(self, epsilon: float) -> dict[str, float]:
        """The parts of δ at `epsilon`, apart from the Gaussian curve's."""
        return {
            "overflow": distance_cost(self.overflow, epsilon),
            "floor": self.floor,
            "kl": distance_cost(self.distance, epsilon),
            "numerics": rounding_allowance(sum(n for _, n in self.mixtures)) if self.mixtures else 0.0,
        }

    def delta(self, epsilon: float) -> float:
        """A δ for which the run is (`epsilon`, δ)-DP. It is vacuous from 1 up."""
        return curve_delta(self.mixtures, epsilon) + sum(self.charges(epsilon).values())

    def epsilon(self, delta: float) -> float | None:
        """The smallest ε at which `self.delta(ε) ≤ delta`, rounded up, or None if there is none."""
        return _epsilon(self, delta)


@functools.lru_cache(maxsize=1024)
def _epsilon(profile: Profile, delta: float) -> float | None:
    def excess(epsilon: float) -> float:
        return math.log(max(profile.delta(epsilon), 1e-300) / delta)

    distance = profile.overflow + profile.distance
    if distance == 0:
        low, high = 0.0, 2.0**-8
        while excess(high) > 0:
            if high > _MAX_EPSILON:
                return None
            low, high = high, 4 * high
        return _first_at_most_zero(excess, low, high)

    # The curve falls with ε while the cost of the distance rises. Their sum is convex in e^ε.
    least = _epsilon(dataclasses.replace(profile, overflow=0.0, distance=0.0), delta)
    if least is None or distance_cost(distance, least) >= delta:
        return None
    best = 1.01 * least
    if excess(best) > 0:
        best = optimize.minimize_scalar(excess, bounds=(least, math.log(delta / distance)), method="bounded").x
    return _first_at_most_zero(excess, least, float(best)) if excess(best) <= 0 else None


def ideal_epsilon(rounds: Tally, delta: float) -> float:
    """ε of the plain sampled Gaussian mechanism. Past the grid's range, a closed-form upper bound."""
    epsilon = Profile.ideal(rounds).epsilon(delta)
    if epsilon is not None:
        return epsilon
    precision = sum(n * float(_precision(plan, np.ones(1))[0]) for plan, n in rounds)
    return precision / 2 - math.sqrt(precision) * float(special.ndtri(delta))
