"""What the mod adds to a message in a deployment, where each message gets a fresh process."""

import pickle
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

from fedrdq.simulations.bench import Figure
from fedrdq.simulations.bench.rig import Rig, private
from fedrdq.strategies.protocol import flower_internals

# A node's process. It is a script, since importing this module would import fedrdq for both variants.
_NODE = """
import pickle, runpy, sys
from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

mods = []
if sys.argv[1] == "with":
    from fedrdq.strategies import rdq_mod
    mods.append(rdq_mod)
message = pickle.load(sys.stdin.buffer)
run, node = message.metadata.run_id, message.metadata.dst_node_id
runpy.run_path(sys.argv[2])["set_identity"](run, node)
app = ClientApp(mods=mods)
app.train()(lambda message, _: Message(RecordDict(dict(message.content.array_records)), reply_to=message))
sys.exit(app(message, Context(run, node, {}, RecordDict(), {})).has_error())
"""


def _seconds(variant: str, message: bytes) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", _NODE, variant, flower_internals.__file__], input=message, check=True)
    return time.perf_counter() - start


def measure(parameters: int, repeats: int) -> Iterator[Figure]:
    rig = Rig(parameters, 20)
    rig.server_seconds(private(parameters, 20), 1)
    message = pickle.dumps(rig.last_message)
    added = [_seconds("with", message) - _seconds("without", message) for _ in range(repeats)]
    yield Figure("the mod in a fresh process, with a warm cache", statistics.median(added), "s", 1.5)
