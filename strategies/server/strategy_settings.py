"""The settings of RDQStrategy, checked before anything is sent or written."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fedrdq import checks
from fedrdq.accounting.plan import MAX_POPULATION, UNITS
from fedrdq.channel.channel_settings import ChannelSettings
from fedrdq.errors import SettingsError
from fedrdq.ledger import RunFacts
from fedrdq.strategies.protocol import config_keys

DOWNLINKS = ("exact", "rounded")
_REAL_RANGES: dict[str, dict[str, float]] = {
    "clipping_norm": {"at_least": 1e-30, "at_most": 1e30},
    "delta": {"above": 0, "below": 1},
    "epsilon": {"above": 0},
    "noise_multiplier": {"above": 0},
    "sample_rate": {"above": 0, "at_most": 1},
    "weibull_k": {"above": 0},
    "clipping_quantile": {"above": 0, "below": 1},
    "expected_batch": {"above": 0},
    "connect_timeout": {"at_least": 0},
}
_WHOLE_RANGES: dict[str, dict[str, int]] = {
    "population": {"at_least": 1, "at_most": MAX_POPULATION},
    "block": {"at_least": 1},
    "colluders": {},
    "seed": {},
}
_OWN_WORDS = ("name", "purpose", "data")
_READERS: dict[str, config_keys.Reader] = {
    **dict.fromkeys(_REAL_RANGES, config_keys.number),
    **dict.fromkeys(_WHOLE_RANGES, config_keys.count),
    **dict.fromkeys(("lattice", "shaping", "unit", "run_dir", "downlink"), config_keys.text),
    **dict.fromkeys(_OWN_WORDS, config_keys.text),
    "population": config_keys.population,
    "expected_batch": config_keys.amount,
    "federated_evaluation": config_keys.flag,
    "tied": config_keys.groups,
    "variances": config_keys.names,
    "disclosures": config_keys.text,
}
# Many apps have such a key of their own, and taking an app's seed would make the noise predictable.
_PREFIXED_ONLY = ("seed", "tied", "variances", "disclosures", *_OWN_WORDS)


@dataclass(frozen=True, kw_only=True)
class StrategySettings:
    """RDQStrategy's keyword arguments. Its docstring says what each means."""

    clipping_norm: float
    delta: float
    epsilon: float | None = None
    noise_multiplier: float | None = None
    sample_rate: float | None = None
    population: int | None = None
    lattice: str | None = None
    shaping: str = "chi"
    block: int | None = None
    weibull_k: float | None = None
    colluders: int = 1
    clipping_quantile: float | None = None
    unit: str = "client"
    expected_batch: float | None = None
    run_dir: str | os.PathLike[str] | None = None
    federated_evaluation: bool = False
    seed: int | None = None
    connect_timeout: float = 300.0
    downlink: str = "exact"
    tied: Any = field(default=None, repr=False)
    variances: Sequence[str | int] | None = None
    name: str = ""
    purpose: str = ""
    data: str = ""
    disclosures: str | Sequence[str] = ()

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "StrategySettings":
        """Check the keywords' names and values. None stands for the default."""
        for name in keywords:
            if name not in _READERS:
                hint = checks.suggestion(name, [*_READERS, "on_round"])
                raise SettingsError(f"RDQStrategy has no setting {name!r}.{hint}")
        given = {name: _checked(name, value) for name, value in keywords.items() if value is not None}
        for name in ("clipping_norm", "delta"):
            if name not in given:
                raise SettingsError(f"RDQStrategy needs the setting {name}")
        settings = cls(**given)
        settings._check_noise()
        settings._check_unit()
        settings.facts(quorum=1, turned_away=False, population_declared=True)
        return settings

    def facts(self, *, quorum: int, turned_away: bool, population_declared: bool) -> RunFacts:
        """What the ledger records, so that the report can tell which guarantee applies."""
        return RunFacts(
            population_declared=population_declared,
            quorum=quorum,
            turned_away=turned_away,
            federated_evaluation=self.federated_evaluation,
            name=self.name,
            purpose=self.purpose,
            data=self.data,
            disclosures=self.disclosures,
        )

    def _check_noise(self) -> None:
        ChannelSettings.resolve(self.lattice, self.shaping, self.block, self.weibull_k)
        if self.epsilon is None and self.noise_multiplier is None:
            raise SettingsError("RDQStrategy needs epsilon, noise_multiplier, or both")

    def _check_unit(self) -> None:
        if self.unit == "client":
            if self.expected_batch is not None:
                raise SettingsError("expected_batch only applies with unit='record'")
        elif self.sample_rate is None or self.expected_batch is None:
            raise SettingsError(
                "unit='record' needs sample_rate, the rate at which records are drawn, and expected_batch, "
                "a public estimate of how many that makes over all silos"
            )
        elif self.clipping_quantile is not None:
            raise SettingsError("clipping_quantile only applies with unit='client'")


def read_run_config(run_config: Mapping[str, Any], ignore: Collection[str]) -> dict[str, Any]:
    """The keywords that a run config sets."""
    try:
        return config_keys.read_settings(run_config, _READERS, ignore=ignore, prefixed_only=_PREFIXED_ONLY)
    except SettingsError as error:
        raise SettingsError(f"bad run config: {error} (List a key of the app's own in `ignore`.)") from None


def _checked(name: str, value: Any) -> Any:
    if name in _REAL_RANGES:
        return checks.real(name, value, **_REAL_RANGES[name])
    if name in _WHOLE_RANGES:
        return checks.whole(name, value, **_WHOLE_RANGES[name])
    if name == "unit":
        return checks.choice(name, value, UNITS)
    if name == "downlink":
        return checks.choice(name, value, DOWNLINKS)
    if name == "federated_evaluation":
        return config_keys.flag(name, value)
    if name == "tied" and not (hasattr(value, "state_dict") or isinstance(value, Mapping)):
        return [_names("each group in tied", group) for group in _names("tied", value)]
    if name == "variances":
        return _names(name, value)
    if name == "run_dir" and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        raise SettingsError(f"run_dir must be the path of a folder, not {value!r}")
    return value


def _names(what: str, value: Any) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Collection):
        raise SettingsError(f"{what} must be a list, not {value!r}")
    return list(value)
