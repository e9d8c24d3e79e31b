"""An ordinary ServerApp, but for the strategy around its strategy, and the report."""

from pathlib import Path

import torch
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvgM

from fedrdq.report import write_report
from fedrdq.strategies import RDQStrategy
from quickstart import task

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    fedavgm = FedAvgM(
        server_momentum=float(config["server-momentum"]),
        min_available_nodes=int(config["min-nodes"]),
        fraction_evaluate=0,  # Clients' metrics would have no noise.
    )
    strategy = RDQStrategy.from_config(fedavgm, config)  # ε, δ and the rest are in pyproject.toml.

    initial = ArrayRecord(task.make_model().state_dict())
    result = strategy.start(grid, initial, num_rounds=int(config["num-server-rounds"]), evaluate_fn=evaluate)

    folder = Path(str(config["run-dir"])).expanduser().absolute()
    torch.save(result.arrays.to_torch_state_dict(), folder / "model.pt")
    print(f"Wrote {write_report(folder)}")


def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
    model = task.make_model()
    model.load_state_dict(arrays.to_torch_state_dict())
    return MetricRecord({"accuracy": task.accuracy(model)})
