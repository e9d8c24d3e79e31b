"""`fedrdq bench`: bits, speed and scale, measured beside the peers in one run."""

import argparse
import json
import os
import platform

from fedrdq import checks
from fedrdq.cli.flag_types import count
from fedrdq.simulations.bench import Figure, bits, scale, server_round, speed, startup
from fedrdq.version import __version__

_FORMAT_VERSION = 1
_SECTIONS = {
    "bits": (bits.measure, "Bits per parameter, whole payloads"),
    "speed": (speed.measure, f"Time per parameter at SNR {speed.SNR:g}, one thread"),
    "server": (server_round.measure, "A server's round, per parameter, all cores"),
    "scale": (scale.measure, "Time per parameter and peak memory, through the mod and the strategy, all cores"),
    "startup": (startup.measure, "Time added to a message"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(_SECTIONS)} (default: all)")
    parser.add_argument(
        "--parameters", type=count, default=2**20, metavar="N",
        help="size of the model; scale also takes 10 and 100 times that (default: 2^20, which the targets are for)",
    )  # fmt: skip
    parser.add_argument("--repeats", type=count, default=9, metavar="N", help="runs behind each figure (default: 9)")
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")


def run(args: argparse.Namespace) -> int:
    """A missed target is marked, but is no error: times depend on the machine and its load."""
    sections = [checks.choice("a section", name, _SECTIONS) for name in args.sections] or list(_SECTIONS)
    most = 2**21 if "scale" in sections else 2**24
    parameters = checks.whole("--parameters", args.parameters, at_least=1000, at_most=most)
    repeats = checks.whole("--repeats", args.repeats, at_least=1, at_most=1000)
    about = {"fedrdq": __version__, "machine": platform.machine(), "cores": os.cpu_count(), "parameters": parameters}
    if args.json:
        results = {
            name: [figure._asdict() | {"met": figure.met} for figure in _SECTIONS[name][0](parameters, repeats)]
            for name in sections
        }
        print(json.dumps({"version": _FORMAT_VERSION, **about, **results}, indent=1))
        return 0
    print(", ".join(f"{name} {value}" for name, value in about.items()))
    for name in sections:
        measure, title = _SECTIONS[name]
        print(f"\n{title}", flush=True)
        for figure in measure(parameters, repeats):
            print(_line(figure), flush=True)
    return 0


def _line(figure: Figure) -> str:
    value = "–" if figure.value is None else f"{figure.value:.4g}"
    verdict = "" if figure.met is None else f"at most {figure.target:g}: {'met' if figure.met else 'MISSED'}"
    return f"  {figure.name:<54}{value:>9} {figure.unit:<12}{verdict}".rstrip()
