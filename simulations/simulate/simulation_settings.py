"""The settings of a simulation, and their defaults for each dataset and unit of privacy."""

import dataclasses
from typing import Any

from fedrdq import checks
from fedrdq.accounting.plan import MAX_ROUNDS, UNITS
from fedrdq.errors import SettingsError

DATASETS = ("digits", "fashion-mnist")
SPLITS = ("iid", "dirichlet")

_COLUMNS = "clients cohort rounds epsilon clipping_norm batch_size learning_rate momentum evaluate_every"
_DEFAULTS = {
    ("digits", "client"): (400, 40, 30, 8.0, 0.5, 32, 3.0, 0.7, 1),
    ("digits", "record"): (10, None, 30, 8.0, 1.0, 256, 1.0, 0.7, 1),
    ("fashion-mnist", "client"): (3000, 100, 100, 3.0, 0.3, 10, 0.1, 0.8, 5),
    ("fashion-mnist", "record"): (10, None, 200, 3.0, 1.0, 1000, 0.3, 0.9, 10),
}
_DEFAULT_ALPHA = 0.5
_MOST = 10**6
_WHOLE_RANGES = {
    "clients": (1, _MOST),
    "rounds": (1, MAX_ROUNDS),
    "batch_size": (1, _MOST),
    "local_epochs": (1, _MOST),
    "evaluate_every": (1, _MOST),
}
_REAL_RANGES: dict[str, dict[str, float]] = {
    "cohort": {"above": 0},
    "alpha": {"at_least": 1e-3, "at_most": 1e6},
    "learning_rate": {"above": 0, "at_most": 1e6},
    "momentum": {"at_least": 0, "below": 1},
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SimulationSettings:
    """Everything that decides a simulation's result. Each is the flag of that name in docs/simulate.md."""

    dataset: str
    data_dir: str | None = None
    unit: str
    clients: int
    cohort: float | None
    split: str
    alpha: float | None
    rounds: int
    local_epochs: int = 1
    batch_size: int
    learning_rate: float
    momentum: float
    evaluate_every: int
    epsilon: float | None
    delta: float = 1e-5
    noise_multiplier: float | None = None
    clipping_norm: float
    clipping_quantile: float | None = None
    lattice: str | None = None
    shaping: str = "chi"
    weibull_k: float | None = None
    block: int | None = None
    colluders: int = 1
    seed: int | None = None

    @classmethod
    def resolve(cls, **choices: Any) -> "SimulationSettings":
        """Fill in the defaults, for which None stands too. `RDQStrategy` checks the settings that are its own."""
        given = {name: _checked(name, value) for name, value in choices.items() if value is not None}
        dataset, unit = given.setdefault("dataset", "digits"), given.setdefault("unit", "client")
        split = given.setdefault("split", "dirichlet" if "alpha" in given else "iid")
        _refuse_idle_flags(given)
        defaults: dict[str, Any] = dict(zip(_COLUMNS.split(), _DEFAULTS[dataset, unit], strict=True))
        defaults["alpha"] = _DEFAULT_ALPHA if split == "dirichlet" else None
        if "noise_multiplier" in given or checks.fold(given.get("shaping", "")) == "weibull":
            defaults["epsilon"] = None
        if unit == "client":
            defaults["cohort"] = min(defaults["cohort"], given.get("clients", _MOST))
        settings = cls(**defaults | given)
        if settings.cohort is not None and settings.cohort > settings.clients:
            raise SettingsError(f"--cohort is {settings.cohort:g}, but there are only {settings.clients:,} clients")
        return settings


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _checked(name: str, value: Any) -> Any:
    if name in _WHOLE_RANGES:
        least, most = _WHOLE_RANGES[name]
        return checks.whole(_flag(name), value, at_least=least, at_most=most)
    if name in _REAL_RANGES:
        return checks.real(_flag(name), value, **_REAL_RANGES[name])
    options = {"dataset": DATASETS, "unit": UNITS, "split": SPLITS}.get(name)
    return checks.choice(_flag(name), value, options) if options else value


def _refuse_idle_flags(given: dict[str, Any]) -> None:
    """A flag that would do nothing means that the run is not the one that the user has in mind."""
    for name, setting, needed in (
        ("data_dir", "dataset", "fashion-mnist"),
        ("alpha", "split", "dirichlet"),
        ("cohort", "unit", "client"),
        ("local_epochs", "unit", "client"),
    ):
        if name in given and given[setting] != needed:
            raise SettingsError(f"{_flag(name)} only applies with {_flag(setting)} {needed}")
