"""The settings of one round. The mechanism and the accountant both read them, so they cannot disagree."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from fedrdq import checks
from fedrdq.errors import SettingsError

# The channel loads Numba, so it is imported where it is used.
if TYPE_CHECKING:
    from fedrdq.channel import Channel
    from fedrdq.channel.channel_settings import ChannelSettings

UNITS = ("client", "record")
MAX_POPULATION = 10**10
MAX_PARAMETERS = 10**13
MAX_ROUNDS = 10**6


def _noise(name: str, value: object) -> float:
    return checks.real(name, value, at_least=1e-12, at_most=1e12)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RoundPlan:
    """One round of the mechanism, as validated plain data.

    Attributes:
        noise_multiplier: Standard deviation of the sum's noise, over the clipping norm.
        sample_rate: Poisson rate at which units take part. At 1, nothing is gained from sampling, and the
            cohort may be any set of at most `slots` clients that is chosen without looking at their data.
        population: Upper bound on the number of clients, or the number of silos.
        slots: Number of noise terms in the sum. The server fills those that no client fills.
        parameters: Number of coordinates in an update.
        clipping_norm: Largest Euclidean norm of one unit's contribution.
        colluders: Number of slots whose noise the adversary may know.
        unit: What is protected: a whole "client", or one "record" of a silo.
        count_noise: With adaptive clipping, the standard deviation of the server's Gaussian noise on the
            sum of the cohort's votes, each of which lies between −½ and ½.
    """

    noise_multiplier: float
    sample_rate: float
    population: int
    slots: int
    parameters: int
    clipping_norm: float = 1.0
    lattice: str = "E8"
    shaping: str = "chi"
    block: int = 32
    weibull_k: float | None = None
    colluders: int = 1
    unit: str = "client"
    count_noise: float | None = None

    def __post_init__(self) -> None:
        settings = self.settings
        checked = {
            "noise_multiplier": _noise("noise_multiplier", self.noise_multiplier),
            "sample_rate": checks.real("sample_rate", self.sample_rate, above=0, at_most=1),
            "population": checks.whole("population", self.population, at_least=1, at_most=MAX_POPULATION),
            "slots": checks.whole("slots", self.slots, at_least=1, at_most=MAX_POPULATION),
            "parameters": checks.whole("parameters", self.parameters, at_least=1, at_most=MAX_PARAMETERS),
            "clipping_norm": checks.real("clipping_norm", self.clipping_norm, above=0),
            "lattice": settings.lattice,
            "shaping": settings.shaping,
            "block": settings.block,
            "weibull_k": settings.weibull_k,
            "colluders": checks.whole("colluders", self.colluders),
            "unit": checks.choice("unit", self.unit, UNITS),
        }
        if self.count_noise is not None:
            checked["count_noise"] = _noise("count_noise", self.count_noise)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_together()

    def _check_together(self) -> None:
        checks.real("the noise level, noise_multiplier × clipping_norm / √slots,", self.sigma, above=0)
        if self.colluders >= self.slots:
            raise SettingsError(
                f"colluders ({self.colluders:,}) must be fewer than the round's slots ({self.slots:,}): "
                "together they would know all of the noise. Use more clients, more slots or fewer colluders"
            )
        if self.unit == "record" and self.count_noise is not None:
            raise SettingsError("adaptive clipping (count_noise) is accounted for unit 'client' only")
        if self.unit == "record" and self.slots < self.population:
            raise SettingsError(
                f"with unit 'record' every silo needs a slot, but there are {self.slots:,} slots "
                f"for {self.population:,} silos"
            )

    @property
    def settings(self) -> ChannelSettings:
        """The channel's settings, apart from its noise level."""
        from fedrdq.channel.channel_settings import ChannelSettings

        return ChannelSettings.resolve(self.lattice, self.shaping, self.block, self.weibull_k)

    @property
    def sigma(self) -> float:
        """Standard deviation of one slot's noise."""
        return self.noise_multiplier * self.clipping_norm / math.sqrt(self.slots)

    @property
    def honest_slots(self) -> int:
        """Number of slots whose noise the adversary does not know."""
        return self.slots - self.colluders

    @property
    def blocks(self) -> int:
        """Number of blocks in an update."""
        return -(-self.parameters // self.block)

    def channel(self) -> Channel:
        """The channel that every slot of this round uses."""
        from fedrdq.channel import Channel

        return Channel(self.sigma, self.lattice, self.shaping, self.block, self.weibull_k)

    def to_dict(self) -> dict[str, Any]:
        """The plan as JSON-safe values."""
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> RoundPlan:
        """Read what `to_dict` wrote. An unknown or missing setting is an error, never a default."""
        if not isinstance(values, Mapping):
            raise SettingsError(f"a round's plan must be a mapping of settings, not {type(values).__name__}")
        names = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            if name not in names:
                raise SettingsError(f"unknown plan setting {name!r}.{checks.suggestion(str(name), names)}")
        optional = ("weibull_k", "count_noise")
        missing = [n for n in names if n not in values or (values[n] is None and n not in optional)]
        if missing:
            raise SettingsError(f"the round's plan lacks {', '.join(missing)}")
        return cls(**values)


History: TypeAlias = Sequence[tuple[RoundPlan, int]]
"""The rounds of a run in order: each plan with the number of consecutive rounds that used it."""
