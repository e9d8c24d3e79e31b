"""Count the bytes on one SuperNode's TLS connections, and time its rounds, under RDQStrategy and its peers."""

import argparse
import json
import statistics
import time
from pathlib import Path

from command import execute, positive
from federation import Federation
from program import DeploymentError
from relay import Relay

from fedrdq.ledger import LEDGER_NAME, read_ledger

APP = Path(__file__).parent / "traffic-app"
FORMAT = {"format": "fedrdq-traffic", "version": 1}
# Each with its name, and the bytes of a parameter in its replies.
PEERS = {"fedavg": ("FedAvg", 4), "float16": ("FedAvg, float16", 2), "flower-dp": ("Flower's DP", 4)}
DOWNLINKS = {"exact": "RDQStrategy, {:,} slots", "rounded": "RDQStrategy, {:,} slots, rounded"}


def payload_bytes(run_dir: Path) -> int:
    """The size of the node's replies before Flower frames them, from the server's ledger."""
    figures = [entry.operator for entry in read_ledger(run_dir / LEDGER_NAME).entries]
    if any(figure["replies"] != 1 for figure in figures):
        raise DeploymentError(f"the node did not answer in every round; see the logs beside {run_dir}")
    return sum(int(figure["payload_bytes"] or 0) for figure in figures)


def measure_run(federation: Federation, relay: Relay, config: dict) -> dict:
    """All that passes during one run, the app's download and idle polling included, divided by its rounds."""
    kind, slots, rounds, run_dir = config["strategy"], config["slots"], config["rounds"], Path(config["run-dir"])
    relay.take_counts()
    started = time.monotonic()
    federation.run(APP, config, show_log=False)
    totals = {**relay.take_counts(), "seconds": time.monotonic() - started}
    totals["payload"] = payload_bytes(run_dir) if slots else PEERS[kind][1] * config["parameters"] * rounds
    row = {"strategy": DOWNLINKS[kind].format(slots) if slots else PEERS[kind][0], "slots": slots}
    row |= {key: round(total / rounds) for key, total in totals.items()}
    return row | {"median_seconds": round(statistics.median(json.loads((run_dir / "seconds.json").read_text())), 1)}


def measure_idle(relay: Relay, seconds: int) -> dict[str, int]:
    """The bytes a second that a node spends on asking for work, and on heartbeats."""
    relay.take_counts()
    time.sleep(seconds)
    counts = relay.take_counts()
    return {direction: round(counts[direction] / seconds) for direction in ("uplink", "downlink")}


def measure(args: argparse.Namespace, folder: Path) -> None:
    runs = dict.fromkeys((kind, slots) for kind in args.strategies for slots in ([0] if kind in PEERS else args.slots))
    shared, rows = {"parameters": args.parameters, "rounds": args.rounds}, []
    with Federation(folder, [{}]) as federation, Relay(federation.port, args.megabits) as relay:
        federation.start(via_port=relay.port)
        print(f"Bytes and seconds a round, for {args.parameters:,} parameters:")
        print(f"{'':34}{'payload':>12}{'TLS uplink':>13}{'TLS downlink':>14}{'seconds':>9}{'median':>8}", flush=True)
        for kind, slots in runs:
            config = shared | {"strategy": kind, "slots": slots, "run-dir": str(folder / f"run-{kind}-{slots}")}
            rows.append(row := measure_run(federation, relay, config))
            sizes = f"{row['payload']:12,}{row['uplink']:13,}{row['downlink']:14,}"
            print(f"{row['strategy']:34}{sizes}{row['seconds']:9}{row['median_seconds']:8}", flush=True)
        idle = measure_idle(relay, args.idle_seconds)
    print(f"An idle node sends {idle['uplink']:,} bytes a second, and receives {idle['downlink']:,}")
    results = FORMAT | shared | {"megabits": args.megabits, "per_round": rows, "idle": idle}
    (folder / "traffic.json").write_text(json.dumps(results, indent=1) + "\n")
    print(f"Wrote {folder / 'traffic.json'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", type=positive, default=10 * 2**20, help="the model's size (default: 10 × 2²⁰)")
    parser.add_argument("--rounds", type=positive, default=3, help="rounds in each run (default: 3)")
    parser.add_argument(
        "--slots", type=positive, nargs="+", default=[10, 100], help="clients a round (default: 10 100)"
    )
    parser.add_argument(
        "--strategies",
        nargs="+",
        choices=[*PEERS, *DOWNLINKS],
        default=["fedavg", "rounded"],
        help="exact and rounded are RDQStrategy's two downlinks (default: fedavg rounded)",
    )
    parser.add_argument("--megabits", type=positive, help="the line's Mbit/s in each direction (default: no limit)")
    parser.add_argument("--idle-seconds", type=positive, default=60, help="time to watch an idle node (default: 60)")
    execute("traffic", parser, measure)
