"""Writes down the secrets of the process that imports it. The test adds it to its own copy of the example app.

Each line of a file in $SPY_FOLDER is a kind of value and its bytes in hexadecimal.
"""

import os
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey

from fedrdq.channel import Channel
from fedrdq.channel.payload import Envelope
from fedrdq.strategies.client import model_copy
from fedrdq.strategies.protocol.keys import KeyPair

from . import task


def note(kind, value):
    with Path(os.environ["SPY_FOLDER"], str(os.getpid())).open("a") as file:
        file.write(f"{kind} {value.hex()}\n")


def watch(owner, name):
    """After each call of `owner.name`, call the decorated function with its result and its arguments."""

    def install(observer):
        original = getattr(owner, name)

        def watched(*arguments, **keywords):
            result = original(*arguments, **keywords)
            observer(result, *arguments)
            return result

        setattr(owner, name, watched)

    return install


@watch(KeyPair, "agree")
def _(keys, pair, other_public, binding):
    note("public-key", pair.public)
    note("private-key", pair._private.private_bytes_raw())
    note("shared-secret", pair._private.exchange(X25519PublicKey.from_public_bytes(other_public)))
    note("channel-key", keys.channel)
    note("vote-key", keys.vote)


@watch(Envelope, "__init__")
def _(result, envelope, *arguments):
    note("stream-key", envelope.stream_key)


@watch(Channel, "encode")
def _(payload, channel, update, key):
    if isinstance(update, list):  # The made-up update with which the kernels are compiled.
        return
    note("clipped-update", update.astype("<f8").tobytes())
    note("payload", payload)


@watch(model_copy, "is_difference")
def _(result, data):
    note("coded-model", data)


@watch(task, "fit")
def _(trained, received, *data):
    note("trained-model", trained.astype("<f8").tobytes())
    note("update", (trained - received).astype("<f8").tobytes())
