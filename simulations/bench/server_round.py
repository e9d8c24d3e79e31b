"""A server's whole round, beside Flower's server-side fixed clipping."""

import statistics
from collections.abc import Iterator

from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping

from fedrdq.simulations.bench import Figure
from fedrdq.simulations.bench.rig import Rig, averaging, private

_CLIENTS = 20


def measure(parameters: int, repeats: int) -> Iterator[Figure]:
    flower = DifferentialPrivacyServerSideFixedClipping(averaging(), 1.0, 1.0, _CLIENTS)
    runs = {
        "Flower's fixed clipping": (Rig(parameters, _CLIENTS, mods=()), flower),
        "block=8": (Rig(parameters, _CLIENTS), private(parameters, _CLIENTS, block=8)),
        "default": (Rig(parameters, _CLIENTS), private(parameters, _CLIENTS)),
    }
    seconds = {}
    for name, (rig, strategy) in runs.items():
        seconds[name] = statistics.median(rig.server_seconds(strategy, 1 + repeats)[1:])
        yield Figure(f"{name}, for each of {_CLIENTS} clients", 1e9 * seconds[name] / (_CLIENTS * parameters), "ns")
    yield Figure("block=8 over Flower", seconds["block=8"] / seconds["Flower's fixed clipping"], "×", 1.5)
    yield Figure("default over Flower", seconds["default"] / seconds["Flower's fixed clipping"], "×", 2)
