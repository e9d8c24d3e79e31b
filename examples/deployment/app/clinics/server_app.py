"""The server: it waits for enough clinics, trains within the budget, and writes the model and the report."""

from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from clinics import task
from fedrdq.report import write_report
from fedrdq.strategies import RDQStrategy

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    test_set = task.load(str(config["test-file"])) if config["test-file"] else None

    def score(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
        return MetricRecord({"accuracy": task.accuracy(arrays["weights"].numpy(), *test_set)}) if test_set else None

    fedavg = FedAvg(fraction_evaluate=0, min_available_nodes=int(config["min-nodes"]))
    strategy = RDQStrategy.from_config(fedavg, config)
    result = strategy.start(
        grid,
        ArrayRecord({"weights": Array(task.initial_weights())}),
        num_rounds=int(config["num-server-rounds"]),
        timeout=float(config["round-timeout"]),
        evaluate_fn=score,
    )
    folder = Path(str(config["run-dir"])).expanduser().absolute()
    np.save(folder / "weights.npy", result.arrays["weights"].numpy())
    print(f"Wrote {write_report(folder)}")
