"""What run.py and measure_traffic.py share as commands: the output folder, and how they end."""

import argparse
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

from processes import STOP_SIGNALS
from program import DeploymentError


def positive(text: str) -> int:
    """An argument that is a whole number from 1 up."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def execute(name: str, parser: argparse.ArgumentParser, work: Callable[[argparse.Namespace, Path], None]) -> None:
    """Call `work` with the arguments and a new folder. A signal raises in it, so that its `with` blocks clean up."""
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"a new or empty folder (default: runs/{name}-TIME)")
    args = parser.parse_args()
    folder = (args.out or Path("runs", time.strftime(f"{name}-%Y%m%d-%H%M%S"))).absolute()
    for number in STOP_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:  # As under nohup.
            signal.signal(number, signal.default_int_handler)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise DeploymentError(f"{folder} is not empty; choose another --out")
        work(args, folder)
    except (DeploymentError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print(f"Interrupted. Every process is stopped, and the files are in {folder}", file=sys.stderr)
        sys.exit(130)
