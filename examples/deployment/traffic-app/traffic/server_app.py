"""A server with one real client, under one of the strategies that are compared. It notes when each round ends."""

import json
import time
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping, FedAvg

from fedrdq.strategies import RDQStrategy

LAYERS = 10
WEIGHT_LIMIT = 1 / 32  # PyTorch starts a layer with 1,024 inputs within this.
# The rounding follows the noise, so noise that drowned the weights would flatter the downlink. With this clipping
# norm, a round's noise in a run of 20 is about a seventh of the weights' standard deviation.
NORM_PER_SLOT = 0.001

app = ServerApp()


def make_model(parameters: int, dtype: type) -> ArrayRecord:
    weights = np.random.default_rng().uniform(-WEIGHT_LIMIT, WEIGHT_LIMIT, parameters).astype(dtype)
    return ArrayRecord({f"layer{i}": Array(part) for i, part in enumerate(np.array_split(weights, LAYERS))})


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    kind, rounds, slots = str(config["strategy"]), int(config["rounds"]), int(config["slots"])
    folder = Path(str(config["run-dir"]))
    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=1, min_available_nodes=1)
    if kind == "flower-dp":
        strategy = DifferentialPrivacyServerSideFixedClipping(strategy, 2.7, NORM_PER_SLOT, num_sampled_clients=1)
    elif kind in ("exact", "rounded"):
        privacy = {"epsilon": 8, "delta": 1e-5, "clipping_norm": NORM_PER_SLOT * slots}
        strategy = RDQStrategy(strategy, **privacy, population=slots, downlink=kind, run_dir=folder)
    model, times = make_model(int(config["parameters"]), np.float16 if kind == "float16" else np.float32), []
    result = strategy.start(grid, model, rounds, evaluate_fn=lambda number, arrays: times.append(time.monotonic()))
    if not isinstance(strategy, RDQStrategy) and len(result.train_metrics_clientapp) < rounds:
        raise RuntimeError("the client did not answer in every round")
    folder.mkdir(exist_ok=True)
    (folder / "seconds.json").write_text(json.dumps(np.diff(times).tolist()))
