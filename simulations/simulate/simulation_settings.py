"""The settings of a simulation, and their defaults for each dataset and unit of privacy."""

import dataclasses
from typing import Any

from fedrdq import checks
from fedrdq.accounting.plan import MAX_ROUNDS, UNITS
from fedrdq.errors import SettingsError
from fedrdq.simulations.simulate.data.data_options import DataOptions

DATASETS = ("digits", "fashion-mnist")
SPLITS = ("iid", "dirichlet")
DOWNLINKS = ("rounded", "exact")

# The dataset None is the user's own. A zero there is filled in from the held-out part, by `tuning.complete`.
_COLUMNS = "clients cohort rounds epsilon clipping_norm batch_size learning_rate momentum evaluate_every"
_DEFAULTS = {
    ("digits", "client"): (400, 40, 30, 8.0, 0.5, 32, 3.0, 0.7, 1),
    ("digits", "record"): (10, None, 30, 8.0, 1.0, 256, 1.0, 0.7, 1),
    ("fashion-mnist", "client"): (3000, 100, 100, 3.0, 0.3, 10, 0.1, 0.8, 5),
    ("fashion-mnist", "record"): (10, None, 200, 3.0, 1.0, 1000, 0.3, 0.9, 10),
    (None, "client"): (0, 0, 50, 3.0, 0.5, 32, 0, 0.7, 5),
    (None, "record"): (0, None, 100, 3.0, 1.0, 0, 0.3, 0.9, 10),
}
_DEFAULT_ALPHA = 0.5
MOST_CLIENTS = _MOST = 10**6
_WHOLE_RANGES = {
    "clients": (1, MOST_CLIENTS),
    "rounds": (1, MAX_ROUNDS),
    "batch_size": (1, _MOST),
    "local_epochs": (1, _MOST),
    "evaluate_every": (1, _MOST),
    "node_memory": (0, _MOST),
}
_REAL_RANGES: dict[str, dict[str, float]] = {
    "cohort": {"above": 0},
    "sample_rate": {"above": 0, "at_most": 1},
    "alpha": {"at_least": 1e-3, "at_most": 1e6},
    "learning_rate": {"above": 0, "at_most": 1e6},
    "momentum": {"at_least": 0, "below": 1},
}
_CHOICES = {"dataset": DATASETS, "unit": UNITS, "split": SPLITS, "downlink": DOWNLINKS}
_READING = tuple(field.name for field in dataclasses.fields(DataOptions) if field.name != "unit")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SimulationSettings:
    """Everything that decides a simulation's result. Each is the flag of that name in docs/simulate.md."""

    dataset: str | None = None
    data_dir: str | None = None
    data: str | None = None
    reading: DataOptions | None = None
    model: str | None = None
    unit: str
    clients: int
    cohort: float | None
    sample_rate: float | None = None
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
    downlink: str = "rounded"
    node_memory: int = 1024
    name: str | None = None
    purpose: str | None = None
    data_description: str | None = None
    seed: int | None = None

    @classmethod
    def names(cls) -> list[str]:
        """The keywords of `resolve`."""
        return [*(field.name for field in dataclasses.fields(cls) if field.name != "reading"), *_READING]

    @classmethod
    def resolve(cls, **choices: Any) -> "SimulationSettings":
        """Fill in the defaults, for which None stands too. `RDQStrategy` checks the settings that are its own."""
        for name in choices.keys() - cls.names():
            raise SettingsError(f"a simulation has no setting {name!r}.{checks.suggestion(name, cls.names())}")
        given = {name: _checked(name, value) for name, value in choices.items() if value is not None}
        _refuse_rival_flags(given)
        dataset = None if "data" in given else given.setdefault("dataset", "digits")
        unit = given.setdefault("unit", "client")
        split = given.setdefault("split", "dirichlet" if "alpha" in given else "iid")
        _refuse_idle_flags(given)
        defaults: dict[str, Any] = dict(zip(_COLUMNS.split(), _DEFAULTS[dataset, unit], strict=True))
        defaults["alpha"] = _DEFAULT_ALPHA if split == "dirichlet" else None
        if "noise_multiplier" in given:
            defaults["epsilon"] = None
        if "sample_rate" in given:
            defaults["batch_size"] = 0
        if unit == "client":
            defaults["cohort"] = min(defaults["cohort"], given.get("clients", _MOST))
        if dataset is None:
            defaults["reading"] = DataOptions(unit=unit, **{key: given.pop(key) for key in _READING if key in given})
        return cls(**defaults | given)

    def __post_init__(self) -> None:
        if self.cohort and self.clients and self.cohort > self.clients:
            raise SettingsError(f"--cohort is {self.cohort:g}, but there are only {self.clients:,} clients")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _checked(name: str, value: Any) -> Any:
    if name in _WHOLE_RANGES:
        least, most = _WHOLE_RANGES[name]
        return checks.whole(_flag(name), value, at_least=least, at_most=most)
    if name in _REAL_RANGES:
        return checks.real(_flag(name), value, **_REAL_RANGES[name])
    if name in _CHOICES:
        return checks.choice(_flag(name), value, _CHOICES[name])
    return value.item() if getattr(value, "shape", None) == () else value  # JSON takes no NumPy number.


def _refuse_rival_flags(given: dict[str, Any]) -> None:
    for first, second in (("data", "dataset"), ("data", "data_dir"), ("client", "split"), ("client", "alpha")):
        if first in given and second in given:
            raise SettingsError(f"{_flag(first)} and {_flag(second)} exclude each other")
    for name in _READING:
        if name in given and "data" not in given:
            raise SettingsError(f"{_flag(name)} only applies with --data")


def _refuse_idle_flags(given: dict[str, Any]) -> None:
    """A flag that would do nothing means that the run is not the one that the user has in mind."""
    for name, setting, needed in (
        ("data_dir", "dataset", "fashion-mnist"),
        ("alpha", "split", "dirichlet"),
        ("cohort", "unit", "client"),
        ("local_epochs", "unit", "client"),
        ("sample_rate", "unit", "record"),
    ):
        if name in given and given[setting] != needed:
            raise SettingsError(f"{_flag(name)} only applies with {_flag(setting)} {needed}")
