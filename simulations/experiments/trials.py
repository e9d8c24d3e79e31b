"""The experiments' designs, and one training run of either."""

import dataclasses
import logging
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from fedrdq.simulations.experiments import baselines
from fedrdq.simulations.simulate.simulation_settings import SimulationSettings
from fedrdq.simulations.simulate.task import Task

NO_PRIVACY, FLOAT32, CENTRAL = "no privacy", "float32 DP-FedAvg", "central Opacus"
_CHANNELS: dict[str, dict[str, Any]] = {
    "layered": {"shaping": "layered"},
    "chi Z": {"lattice": "Z"},
    "chi E8": {"lattice": "E8"},
    "chi Leech": {"lattice": "Leech"},
    "silos, 1 colluder": {"colluders": 1},
}
_SEEDS = (1, 2, 3)


class Trial(NamedTuple):
    """One training run."""

    arm: str
    epsilon: float | None
    seed: int


class Experiment(NamedTuple):
    """The settings that all trials share, where they differ from the defaults of `fedrdq simulate`."""

    shared: Mapping[str, Any]
    trials: tuple[Trial, ...]

    def design(self) -> dict[str, Any]:
        """All the shared settings. Results that were stored under others cannot be continued."""
        settings = dataclasses.asdict(SimulationSettings.resolve(**self.shared))
        varied = ("epsilon", "seed", "lattice", "shaping", "colluders", "data_dir", "evaluate_every")
        return {name: value for name, value in settings.items() if name not in varied and value is not None}


def _grid(arms: tuple[str, ...], epsilons: tuple[float | None, ...]) -> tuple[Trial, ...]:
    return tuple(Trial(arm, epsilon, seed) for epsilon in epsilons for seed in _SEEDS for arm in arms)


EXPERIMENTS = {
    "comparison": Experiment(
        {"dataset": "fashion-mnist"},
        _grid((NO_PRIVACY,), (None,)) + _grid((FLOAT32, "layered", "chi Z", "chi E8", "chi Leech"), (3.0, 1.0, 8.0)),
    ),
    "silos": Experiment({"dataset": "fashion-mnist", "unit": "record"}, _grid((CENTRAL, "silos, 1 colluder"), (3.0,))),
}


def run_trial(trial: Trial, shared: Mapping[str, Any]) -> dict[str, Any]:
    """Train on one core, and return the trial's row of the results."""
    torch.set_num_threads(1)
    logging.getLogger("flwr").setLevel(logging.ERROR)
    started = time.process_time()
    choices = {**shared, **_CHANNELS.get(trial.arm, {}), "epsilon": trial.epsilon, "seed": trial.seed}
    settings = SimulationSettings.resolve(**choices)
    task = Task(dataclasses.replace(settings, evaluate_every=settings.rounds))
    plan = None if trial.arm == NO_PRIVACY else task.plan if trial.arm in _CHANNELS else baselines.ideal_plan(task)
    if trial.arm in _CHANNELS:
        task.train(task.local_grid())
    elif trial.arm == CENTRAL and plan is not None:
        baselines.central_dp_sgd(task, plan)
    else:
        baselines.federated_average(task, plan)
    return {
        **trial._asdict(),
        "accuracy": task.accuracy(),
        "bits_per_parameter": task.traffic.bits_per_parameter(task.parameters),
        "payloads": task.traffic.payloads,
        "payload_bytes": task.traffic.payload_bytes,
        "noise_multiplier": plan and plan.noise_multiplier,
        "cpu_seconds": round(time.process_time() - started, 1),
    }
