"""`fedrdq simulate`: train a private model on Flower's simulation runtime."""

import argparse
import dataclasses
import functools
import importlib.util
import socket
from pathlib import Path
from urllib.parse import urlsplit

from fedrdq import checks
from fedrdq.accounting.plan import UNITS
from fedrdq.cli.flag_types import count, number
from fedrdq.cli.plan_flags import add_channel_arguments
from fedrdq.errors import SettingsError
from fedrdq.simulations.simulate import folders, isolation
from fedrdq.simulations.simulate.simulation_settings import DATASETS, SPLITS, SimulationSettings

_CONNECT_SECONDS = 10
_MOST_WORKERS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.epilog = "Two defaults are those of digits and of fashion-mnist; docs/simulate.md has those for records."
    add = parser.add_argument
    add("--dataset", metavar="NAME", help=f"{' or '.join(DATASETS)} (default: digits)")
    add("--data-dir", metavar="DIR", type=_path, help="folder of Fashion-MNIST's IDX files (default: Debian's)")
    add("--out", metavar="DIR", type=_path, help="folder for the results (default: a new one in runs/)")
    add("--seed", metavar="N", type=count, help="make the run repeatable, and so NOT private")

    add = parser.add_argument_group("training").add_argument
    add("--clients", metavar="N", type=count, help="number of clients, or of silos (default: 400, 3000)")
    add("--cohort", metavar="N", type=number, help="clients expected in a round (default: 40, 100)")
    add("--rounds", metavar="T", type=count, help="number of rounds (default: 30, 100)")
    add("--split", metavar="S", help=f"how the data is dealt: {' or '.join(SPLITS)} (default: iid)")
    add("--alpha", metavar="A", type=number, help="Dirichlet concentration; smaller is more skewed (default: 0.5)")
    add("--local-epochs", metavar="E", type=count, help="a client's passes over its data in a round (default: 1)")
    add("--batch-size", metavar="B", type=count, help="a client's batch (default: 32, 10), or a round's records")
    add("--learning-rate", metavar="R", type=number, help="step size of SGD (default: 3, 0.1)")
    add("--momentum", metavar="M", type=number, help="the server's momentum (default: 0.7, 0.8)")
    add("--evaluate-every", metavar="T", type=count, help="rounds between tests of the model (default: 1, 5)")

    add = parser.add_argument_group("privacy").add_argument
    add("--epsilon", metavar="E", type=number, help="the budget (default: 8, 3; none with --noise-multiplier)")
    add("--delta", metavar="D", type=number, help="the guarantee's delta (default: 1e-5)")
    add("--noise-multiplier", metavar="Z", type=number, help="default: the least that the budget allows")
    add("--clipping-norm", metavar="C", type=number, help="largest norm of an update (default: 0.5, 0.3)")
    add("--clipping-quantile", metavar="Q", type=number, help="let the clipping norm track this quantile of the norms")
    add("--unit", metavar="U", help=f"what is protected: {' or '.join(UNITS)} (default: client)")
    add_channel_arguments(parser)

    add = parser.add_argument_group("runtime").add_mutually_exclusive_group().add_argument
    add("--workers", metavar="N", type=count, help="processes that run the clients (default: one a core, up to 8)")
    add("--ray-address", metavar="HOST:PORT", help="run on this Ray cluster; 'auto' is the one on this machine")


def run(args: argparse.Namespace) -> int:
    """Train, and write the summary, the model, the ledger and the report."""
    settings = SimulationSettings.resolve(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(SimulationSettings)}
    )
    if args.workers is not None:
        checks.whole("--workers", args.workers, at_least=1, at_most=_MOST_WORKERS)
    for package in ("ray", "torch", "tqdm", "sklearn", *(["opacus"] if settings.unit == "record" else [])):
        if importlib.util.find_spec(package) is None:
            raise ModuleNotFoundError(name=package)
    if args.ray_address not in (None, "auto"):
        _check_reachable(args.ray_address)
    with folders.run_folder(args.out and Path(args.out), settings.dataset) as folder:
        job = functools.partial(_simulate, settings, folder, args.ray_address, args.workers)
        isolation.run_isolated(job, own_ray=args.ray_address is None)
    return 0


def _simulate(settings: SimulationSettings, folder: Path, ray_address: str | None, workers: int | None) -> None:
    from fedrdq.simulations.simulate.driver import simulate  # Only the child loads torch and Flower.

    simulate(settings, folder, ray_address, workers)


def _path(text: str) -> str:
    """Resolve ~ now, since the child has another home."""
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    try:
        return str(Path(text).expanduser())
    except RuntimeError:
        raise argparse.ArgumentTypeError(f"{text!r} starts with the home of an unknown user") from None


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
