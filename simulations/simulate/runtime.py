"""Flower's simulation runtime on Ray. Import it only in a child of `isolation.run_isolated`."""

import functools
import logging
import os
from collections.abc import Callable, Iterable
from typing import Any

import ray
from flwr.app import Context, Message
from flwr.serverapp import Grid, ServerApp
from flwr.simulation import run_simulation

from fedrdq.errors import RDQError
from fedrdq.simulations.simulate.clients import client_app
from fedrdq.simulations.simulate.partition import Shards
from fedrdq.simulations.simulate.quiet import quiet_flower
from fedrdq.simulations.simulate.task import Task

_OBJECT_STORE_BYTES = 2**28
_MOST_DEFAULT_WORKERS = 8  # Each loads torch, and one server thread feeds them all.
_POLL_SECONDS = 0.02


def run_on_flower(task: Task, serve: Callable[[Grid], None], ray_address: str | None, workers: int | None) -> None:
    """Call `serve` as the ServerApp, with one virtual SuperNode for each of the task's clients."""
    _start_ray(task, ray_address, workers)
    # Through Ray's object store, so the nodes of a cluster need no copy of the data files.
    clients = client_app(task.settings, functools.partial(_fetch, ray.put(task.shards)), task.entropy)
    server = ServerApp()

    @server.main()
    def main(grid: Grid, context: Context) -> None:
        _skip_idle_nodes(grid)
        serve(grid)

    resources = {"num_cpus": 1, "num_gpus": 0}
    run_simulation(server, clients, task.settings.clients, backend_config={"client_resources": dict(resources)})


def _start_ray(task: Task, address: str | None, workers: int | None) -> None:
    os.environ["RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO"] = "0"  # Else Ray prints a tip about it.
    options: dict[str, Any] = {"address": address}
    if address is None:
        options = {
            "address": "local",  # Neither RAY_ADDRESS, nor a cluster that happens to run on this machine.
            "num_cpus": workers or min(_cores(), _MOST_DEFAULT_WORKERS),
            "num_gpus": 0,
            "include_dashboard": False,
            "object_store_memory": _OBJECT_STORE_BYTES + 2 * task.shards.examples.images.nbytes,
        }
    try:
        ray.init(logging_level=logging.ERROR, runtime_env={"worker_process_setup_hook": quiet_flower}, **options)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise RDQError(f"cannot {f'join the Ray cluster at {address}' if address else 'start Ray'}: {error}") from None
    if ray.cluster_resources().get("CPU", 0) < 1:
        raise RDQError("the Ray cluster has no CPU for the clients")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _fetch(reference: "ray.ObjectRef[Shards]") -> Shards:
    return ray.get(reference)


def _skip_idle_nodes(grid: Any) -> None:
    """Spare Flower the search for messages to nodes that have none.

    It scans all pending messages once for each node, over and over, while it holds the lock that replies need.
    That cost grows as nodes × messages. Which messages are delivered does not change.
    """
    state = getattr(grid, "state", None)
    if state is None or not hasattr(state, "get_message_ins"):
        return
    push, search = grid.push_messages, state.get_message_ins
    addressed: set[int] = set()

    def push_messages(messages: Iterable[Message]) -> Iterable[str]:
        messages = list(messages)
        ids = push(messages)
        addressed.update(message.metadata.dst_node_id for message in messages)
        return ids

    def get_message_ins(node_id: int, **options: Any) -> list[Message]:
        if node_id not in addressed:
            return []
        addressed.discard(node_id)  # A node gets one message a round.
        return search(node_id=node_id, **options)

    grid.push_messages, state.get_message_ins, grid.pull_interval = push_messages, get_message_ins, _POLL_SECONDS
