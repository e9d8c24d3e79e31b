"""`fedrdq paper`: recompute the table and figures of Kobus, Theis and Gündüz (ISIT 2024)."""

import argparse
import csv
import io
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from fedrdq import durable
from fedrdq.errors import InputError
from fedrdq.simulations.paper import Row, computed, measured
from fedrdq.version import __version__

_FORMAT_VERSION = 1
_ALL_DATA = "paper.json"

_RESULTS: dict[str, Callable[[], list[Row]]] = {
    "table-1": computed.table_one,
    "figure-1": computed.weibull_curves,
    "figure-2": computed.excess_curves,
    "kl-weibull": computed.weibull_divergences,
    "kl-chi": computed.chi_divergences,
    "kl-clients": computed.sum_divergences,
    "rates": measured.rate_curves,
    "excess-check": measured.excess_checks,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("paper"), metavar="DIR", help="folder for the plots and data (default: paper)"
    )


def run(args: argparse.Namespace) -> int:
    """Write every result. The exit status is 1 if a real payload misses the theory."""
    from fedrdq.simulations.paper import figures  # Here, so that --help does not need matplotlib.

    folder = args.out.expanduser()
    _prepare(folder)
    data = {}
    for name, compute in _RESULTS.items():
        print(f"computing {name}", flush=True)
        data[name] = compute()
    plots = {f"{name}.png": figures.png(plot(data[name])) for name, plot in figures.PLOTS.items()}
    for name, content in (plots | _data_files(data)).items():
        durable.write_atomically(folder / name, content)
    _print_table(data["table-1"], data["excess-check"])
    passed = _print_verdict(data["excess-check"])
    print(f"Plots and data are in {folder}")
    return 0 if passed else 1


def _prepare(folder: Path) -> None:
    """Refuse a folder that cannot take the results, before any time is spent on them."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out must be a folder, and {folder} is a file")
    for name in (_ALL_DATA, *(f"{result}.{suffix}" for result in _RESULTS for suffix in ("csv", "png"))):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder} already holds {name}. Choose another --out, or remove the earlier results")
    durable.make_folder(folder)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"the folder {folder} cannot be written to")


def _data_files(data: dict[str, list[Row]]) -> dict[str, bytes]:
    files = {f"{name}.csv": _csv(rows) for name, rows in data.items()}
    record = {"version": _FORMAT_VERSION, "fedrdq": __version__, **data}
    return {**files, _ALL_DATA: json.dumps(record, indent=1, allow_nan=False).encode()}


def _csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def _print_table(table: Sequence[Row], checks: Sequence[Row]) -> None:
    chi = {row["lattice"]: row for row in checks if row["shaping"] == "chi"}
    line = "{:<8}{:>4}{:>8}{:>22}{:>24}{:>9}{:>13}{:>10}".format
    print("\n" + line("lattice", "m", "volume", "mean", "variance", "excess", "+ chi's cost", "measured"))
    for row in table:
        check = chi[row["lattice"]]
        bits = f"{row['excess_bits']:.5f}", f"{check['excess_bound']:.4f}", f"{check['excess_bits']:.4f}"
        print(line(row["lattice"], row["dimension"], f"{row['volume']:.4f}", row["mean"], row["variance"], *bits))


def _print_verdict(checks: Sequence[Row]) -> bool:
    missed = [row for row in checks if not row["within_tolerance"]]
    print(
        f"\nAt SNR {measured.CHECK_SNR}, {len(checks) - len(missed)} of {len(checks)} channels are within "
        f"{measured.CHECK_TOLERANCE} bit of Table I plus their shaping's cost "
        f"(largest gap {max(abs(row['gap']) for row in checks):.4f})."
    )
    for row in missed:
        print(f"  missed: {row['shaping']} with {row['lattice']}, by {row['gap']:+.4f} bit")
    return not missed
