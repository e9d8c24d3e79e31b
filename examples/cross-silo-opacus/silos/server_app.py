"""The server: the silos send gradients, so the wrapped strategy is the optimizer."""

from pathlib import Path

import torch
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvgM
from torch.nn.functional import cross_entropy

from fedrdq.report import write_report
from fedrdq.strategies import RDQStrategy, records
from silos import task

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config, model = context.run_config, task.make_model()
    inputs, targets = task.public_records().tensors
    records.rehearse(model, (inputs[0], targets[0]), cross_entropy)  # A mistake stops the run here, with nothing spent.

    def score(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        model.load_state_dict(arrays.to_torch_state_dict())
        return MetricRecord({"accuracy": int(model(inputs).argmax(1).eq(targets).sum()) / len(targets)})

    optimizer = FedAvgM(
        server_learning_rate=float(config["server-learning-rate"]),
        server_momentum=float(config["server-momentum"]),
        min_available_nodes=int(config["min-nodes"]),
    )
    strategy = RDQStrategy.from_config(optimizer, config)
    steps = int(config["num-server-rounds"])
    result = strategy.start(grid, records.initial_arrays(model), steps, evaluate_fn=score)

    run_dir = Path(str(config["run-dir"])).expanduser().absolute()
    print(f"Wrote {write_report(run_dir)}")
    torch.save(result.arrays.to_torch_state_dict(), run_dir / "model.pt")
