"""`python -m fedrdq.simulations.experiments`: run or continue an experiment, and print its table."""

import argparse
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from fedrdq import checks, durable
from fedrdq.errors import InputError, RDQError
from fedrdq.simulations.experiments import plot, tables
from fedrdq.simulations.experiments.designs import EXPERIMENTS
from fedrdq.simulations.experiments.sweep import read_results, sweep


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 2 for bad input, and 130 after Ctrl-C."""
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description="Run or continue an experiment.")
    add = parser.add_argument
    add("name", choices=EXPERIMENTS, help="the experiment")
    add("--out", type=Path, default="runs/experiments", metavar="DIR", help="its folder (default: %(default)s)")
    add("--data-dir", metavar="DIR", help="folder of Fashion-MNIST's IDX files (default: Debian's)")
    add("--workers", type=int, default=1, metavar="N", help="runs at a time, on one core each (default: 1)")
    add("--show", action="store_true", help="print the runs that are stored, and start none")
    args = parser.parse_args(argv)
    try:
        workers = checks.whole("--workers", args.workers, at_least=1)
        results = args.out / f"{args.name}.json"
        experiment = EXPERIMENTS[args.name]
        rows = read_results(results, experiment) if args.show else sweep(experiment, results, workers, args.data_dir)
        if not rows:
            raise InputError(f"there are no runs in {results}")
        if args.name == "comparison" and not args.show:
            durable.write_atomically(results.with_suffix(".png"), plot.comparison_png(rows))
    except (RDQError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from the last finished run.", file=sys.stderr)
        return 130
    print(tables.markdown(rows), f"Results are in {args.out}", sep="\n")
    return 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the workers are ended too.
    sys.exit(main())
