"""A server's whole round, beside Flower's server-side fixed clipping."""

import statistics
from collections.abc import Callable, Iterator

from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping, Strategy

from fedrdq.simulations.bench import Figure
from fedrdq.simulations.bench.rig import Rig, averaging, private

_CLIENTS = 20


def measure(parameters: int, repeats: int) -> Iterator[Figure]:
    """The servers take turns, so that a drift in the machine's speed meets all alike. A run's second round counts."""
    plain, encoding = Rig(parameters, _CLIENTS, mods=()), Rig(parameters, _CLIENTS)
    runs: dict[str, tuple[Rig, Callable[[], Strategy]]] = {
        "Flower's fixed clipping": (
            plain,
            lambda: DifferentialPrivacyServerSideFixedClipping(averaging(), 1.0, 1.0, _CLIENTS),
        ),
        "block=8": (encoding, lambda: private(parameters, _CLIENTS, block=8)),
        "default": (encoding, lambda: private(parameters, _CLIENTS)),
    }
    turns = [[rig.server_seconds(make(), 2)[1] for rig, make in runs.values()] for _ in range(repeats)]
    seconds = dict(zip(runs, map(statistics.median, zip(*turns, strict=True)), strict=True))
    for name, median in seconds.items():
        yield Figure(f"{name}, for each of {_CLIENTS} clients", 1e9 * median / (_CLIENTS * parameters), "ns")
    yield Figure("block=8 over Flower", seconds["block=8"] / seconds["Flower's fixed clipping"], "×", 1.5)
    yield Figure("default over Flower", seconds["default"] / seconds["Flower's fixed clipping"], "×", 2)
