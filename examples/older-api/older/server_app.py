"""An ordinary server_fn, with a strategy of flwr.server.strategy. Only the last line is new."""

from flwr.common import Context, NDArrays, ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg

from fedrdq.strategies import RDQServerApp
from older import task


def evaluate(server_round: int, parameters: NDArrays, config: dict) -> tuple[float, dict]:
    loss, accuracy = task.loss_and_accuracy(parameters, *task.load())
    return loss, {"accuracy": accuracy}


def server_fn(context: Context) -> ServerAppComponents:
    config = context.run_config
    strategy = FedAvg(
        fraction_fit=float(config["fraction-fit"]),
        fraction_evaluate=0,
        min_available_clients=int(config["min-nodes"]),
        initial_parameters=ndarrays_to_parameters(task.initial_model()),
        on_fit_config_fn=lambda number: {"learning-rate": float(config["learning-rate"]) * 0.95**number},
        evaluate_fn=evaluate,
    )
    return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=int(config["num-server-rounds"])))


app = RDQServerApp(server_fn)  # Was ServerApp(server_fn=server_fn). ε, δ and the rest are in pyproject.toml.
