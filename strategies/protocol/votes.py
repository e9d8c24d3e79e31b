"""A client's vote on the clipping norm, sealed under the key of its round."""

import math

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fedrdq.errors import PayloadError

SEALED_BYTES = 17
_VOTES = (-0.5, 0.0, 0.5)
_NONCE = bytes(12)  # The key seals one vote and is then dropped.


def cast(norm: float, clipping_norm: float) -> float:
    """½ for an update within the bound, −½ for one beyond it.

    A zero or non-finite update abstains, so that it is exactly the same as a missing client.
    """
    if norm == 0 or not math.isfinite(norm):
        return 0.0
    return 0.5 if norm <= clipping_norm else -0.5


def seal(vote: float, key: bytes) -> bytes:
    """The vote, encrypted and authenticated, at a length that does not depend on it."""
    return AESGCM(key).encrypt(_NONCE, bytes([_VOTES.index(vote)]), None)


def unseal(sealed: bytes, key: bytes) -> float:
    """One of −½, 0 and ½, whatever the client sent; or a PayloadError."""
    try:
        (index,) = AESGCM(key).decrypt(_NONCE, sealed, None)
    except InvalidTag:
        raise PayloadError("the vote was altered, or sealed under another key") from None
    if index >= len(_VOTES):
        raise PayloadError("the vote is not one of −½, 0 and ½")
    return _VOTES[index]
