"""An ordinary NumPyClient. Only the last line is new."""

from flwr.client import Client, ClientApp, NumPyClient
from flwr.common import Context, NDArrays

from fedrdq.strategies import rdq_mod
from older import task


class DigitsClient(NumPyClient):
    def __init__(self, partition: int, partitions: int) -> None:
        self.images, self.labels = task.load(partition, partitions)

    def fit(self, parameters: NDArrays, config: dict) -> tuple[NDArrays, int, dict]:
        return task.step(parameters, self.images, self.labels, config["learning-rate"]), len(self.labels), {}


def client_fn(context: Context) -> Client:
    node = context.node_config
    return DigitsClient(int(node["partition-id"]), int(node["num-partitions"])).to_client()


app = ClientApp(client_fn, mods=[rdq_mod])  # Was ClientApp(client_fn).
