"""What the command and the Python call share: the last checks, the folder and the isolated child."""

import dataclasses
import functools
import importlib.util
import re
import socket
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from fedrdq import checks
from fedrdq.errors import SettingsError
from fedrdq.simulations.simulate import folders
from fedrdq.simulations.simulate.outcomes import DryRun, SimulationResult
from fedrdq.simulations.simulate.simulation_settings import SimulationSettings

_CONNECT_SECONDS = 10
_MOST_WORKERS = 1024
_LONGEST_NAME = 40


@dataclasses.dataclass(frozen=True, kw_only=True)
class Order:
    """All that the child is told. `source` is data in memory, and `model` a pickled module or callable."""

    settings: SimulationSettings
    source: Any = None
    model: bytes | None = None
    out: str | None = None
    compare: bool = False
    dry_run: bool = False
    workers: int | None = None
    ray_address: str | None = None


def launch(order: Order) -> SimulationResult | DryRun:
    """Carry the order out, in a child process."""
    _check(order)
    from fedrdq.simulations.simulate import isolation  # It needs the extra, and --help does not.

    if order.dry_run:
        return isolation.run_isolated(functools.partial(_in_child, order, None), own_ray=True)
    settings = order.settings
    name = settings.dataset or re.sub(r"\W+", "-", Path(str(settings.data)).name.partition(".")[0]).strip("-")
    with folders.run_folder(None if order.out is None else Path(order.out), name[:_LONGEST_NAME] or "data") as folder:
        return isolation.run_isolated(functools.partial(_in_child, order, folder), own_ray=order.ray_address is None)


def _in_child(order: Order, folder: Path | None) -> SimulationResult | DryRun:
    from fedrdq.simulations.simulate import driver  # Only the child loads Flower.

    return driver.rehearse(order) if folder is None else driver.simulate(order, folder)


def _check(order: Order) -> None:
    if order.dry_run and order.compare:
        raise SettingsError("--dry-run and --compare exclude each other")
    if order.workers is not None:
        checks.whole("--workers", order.workers, at_least=1, at_most=_MOST_WORKERS)
        if order.ray_address is not None:
            raise SettingsError("--workers and --ray-address exclude each other: each free CPU of a cluster is one")
    for package in ("ray", "torch", "tqdm", "sklearn", "psutil", "matplotlib", "cloudpickle"):
        if importlib.util.find_spec(package) is None:
            raise ModuleNotFoundError(
                f"a simulation needs {package}; install fedrdq's 'simulation' extra", name=package
            )
    if order.ray_address not in (None, "auto"):
        _check_reachable(str(order.ray_address))


def _check_reachable(address: str) -> None:
    """Ray itself would retry for many minutes."""
    try:
        parts = urlsplit(f"//{address}")
        host, port = (parts.hostname, parts.port) if parts.netloc == address else (None, None)
    except ValueError:
        host = port = None
    if not host or not port:
        raise SettingsError(f"--ray-address must be HOST:PORT, as `ray start` prints it, or 'auto', not {address!r}")
    try:
        socket.create_connection((host, port), _CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise SettingsError(f"no Ray cluster answers at {address}: {error}") from None
