"""The notice of a cold cache, and compiling ahead."""

import os
import subprocess
import sys

from fedrdq import Channel
from fedrdq.channel import compile_ahead

AHEAD = """
import numpy as np
from numba.core.registry import CPUDispatcher
from fedrdq.channel import Channel, NoisySum, compile_ahead

for channel in Channel(), Channel(1e-30, shaping="weibull"), Channel(shaping="layered"), Channel(lattice="Leech"):
    compile_ahead(channel)
    original, CPUDispatcher.compile = CPUDispatcher.compile, None  # It also loads from the cache.
    total = NoisySum(channel, 20_000, max_norm=1)
    payload = channel.encode(np.full(20_000, channel.sigma / 1000, np.float32), bytes(32)), bytes(32)
    total.add(*payload)
    assert not total.add_all([payload] * 9)
    total.fill(20)
    total.finish()
    CPUDispatcher.compile = original
"""
COLD = """
import os, sys, fedrdq
from numba.core import event

class Leave(event.Listener):
    def on_start(self, _):
        pass

    def on_end(self, ended):
        if ended.data["dispatcher"].py_func.__name__ == "_transform":  # the second kernel
            os._exit("flwr" in sys.modules)

event.register("numba:compile", Leave())
fedrdq.Channel().encode([1.0] * 9, bytes(32))
"""


def log_of(script, **environment):
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_nothing_is_left_to_compile_afterwards_and_a_warm_cache_gets_no_notice():
    compile_ahead(Channel())
    assert log_of(AHEAD) == ""


def test_a_cold_cache_is_announced_once_and_without_flower(tmp_path):
    assert log_of(COLD, NUMBA_CACHE_DIR=str(tmp_path)).count("compiling its kernels") == 1
