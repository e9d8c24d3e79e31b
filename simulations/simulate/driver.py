"""One run of `fedrdq simulate`, from its settings to its files. It runs in the isolated child."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from flwr.serverapp import Grid

from fedrdq import durable
from fedrdq.accounting import affordable_rounds
from fedrdq.errors import SettingsError
from fedrdq.report.files import publish
from fedrdq.simulations.simulate import folders
from fedrdq.simulations.simulate.progress import ProgressBar
from fedrdq.simulations.simulate.quiet import quiet_flower
from fedrdq.simulations.simulate.simulation_settings import SimulationSettings
from fedrdq.simulations.simulate.task import Task
from fedrdq.version import __version__

_FORMAT_VERSION = 1


def simulate(settings: SimulationSettings, folder: Path, ray_address: str | None, workers: int | None) -> None:
    """Check the settings and the data, then start Ray, train, and write the results."""
    task = Task(settings)
    if settings.epsilon and not affordable_rounds([], task.plan, settings.epsilon, settings.delta, 1):
        raise SettingsError("one round would already exceed --epsilon. Raise it or --noise-multiplier")
    print(_introduction(task), file=sys.stderr)

    def serve(grid: Grid) -> None:
        _compile_kernels(task)
        folders.check_free(folder)  # Another run may have used it while Ray started.
        progress = ProgressBar(task)
        try:
            task.train(grid, folder, progress.show)
        finally:
            progress.close()
        _write_results(task, folder)

    from fedrdq.simulations.simulate.runtime import (
        run_on_flower,  # Bad input is refused without waiting for Ray's import.
    )

    quiet_flower()
    run_on_flower(task, serve, ray_address, workers)


def _introduction(task: Task) -> str:
    settings, plan = task.settings, task.plan
    if settings.cohort is None:
        who = f"{settings.clients:,} silos, about {settings.batch_size:,} records a round"
    else:
        who = f"{settings.clients:,} clients, about {settings.cohort:g} a round"
    return (
        f"{settings.dataset}: {task.parameters:,} parameters, {who}, {plan.shaping} shaping on {plan.lattice}, "
        f"noise multiplier {plan.noise_multiplier:g}\nStarting Flower on Ray (the first run also compiles kernels)"
    )


def _compile_kernels(task: Task) -> None:
    """Fill Numba's cache once, or else each of Ray's workers would compile the same code."""
    task.plan.channel().encode(np.zeros(task.parameters), bytes(32))


def _write_results(task: Task, folder: Path) -> None:
    with durable.atomic_file(folder / folders.MODEL_NAME) as file:
        torch.save(task.model.state_dict(), file)
    (page, *_), report = publish(folder, None, operator=False)
    summary = _summary(task, report)
    durable.write_atomically(folder / folders.SUMMARY_NAME, f"{json.dumps(summary, indent=1)}\n".encode())
    bits = summary["bits_per_parameter"]
    uplink = f"{bits:.4f} bit per parameter, {32 / bits:,.0f} times fewer than float32" if bits else "no client drawn"
    print(f"Accuracy {summary['accuracy']:.4f} after {summary['rounds']:,} rounds. Uplink: {uplink}.")
    print(report["statement"], *report["warnings"], f"Results are in {folder}; open {page}", sep="\n")


def _summary(task: Task, report: dict[str, Any]) -> dict[str, Any]:
    return {
        "format": "fedrdq-summary",
        "version": _FORMAT_VERSION,
        "accuracy": task.accuracy(),
        "epsilon": report["epsilon"],
        "delta": report["delta"],
        "bits_per_parameter": task.traffic.bits_per_parameter(task.parameters),
        "parameters": task.parameters,
        "rounds": task.traffic.rounds,
        "status": report["status"],
        "payloads": task.traffic.payloads,
        "payload_bytes": task.traffic.payload_bytes,
        "settings": dataclasses.asdict(task.settings),
        "plan": task.plan.to_dict(),
        "fedrdq": __version__,
    }
