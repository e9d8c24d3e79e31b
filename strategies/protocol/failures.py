"""Error replies: the ones that the mod writes, and what the server may say of any."""

from flwr.app import Error, Message

from fedrdq.strategies.protocol.flower_internals import ErrorCode
from fedrdq.strategies.protocol.logs import one_line

MOD_PREFIX = "rdq_mod: "
"""Leads the reason of every error reply that the mod writes. No such reason quotes the app or its data."""
LACKS_MOD = "the ClientApp lacks rdq_mod"

_OUTSIDE = f"{LACKS_MOD}, or failed outside it; the details are in the node's own log"
_CAUSES = {
    ErrorCode.LOAD_CLIENT_APP_EXCEPTION: "the ClientApp could not be loaded; the details are in the node's own log",
    ErrorCode.MESSAGE_UNAVAILABLE: "no reply in time",
    ErrorCode.REPLY_MESSAGE_UNAVAILABLE: "no reply in time",
    ErrorCode.NODE_UNAVAILABLE: "the node is gone (Node Unavailable)",
    ErrorCode.INVALID_FAB: "the node refused the app's bundle",
    ErrorCode.CLIENT_APP_CRASHED: "the ClientApp's process died",
}


def refusal(message: Message, reason: object) -> Message:
    """The mod's reply to a message that it will not answer."""
    return Message(Error(ErrorCode.MOD_FAILED_PRECONDITION, MOD_PREFIX + one_line(reason)), reply_to=message)


def app_failure(message: Message) -> Message:
    """The mod's reply when the app has failed."""
    reason = f"{MOD_PREFIX}the ClientApp failed; the details are in the node's own log"
    return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)


def describe(error: Error) -> str:
    """The cause, for the server's log. Text that the mod did not write may quote a node's data, so it is left out."""
    reason = error.reason or ""
    return one_line(reason) if reason.startswith(MOD_PREFIX) else _CAUSES.get(error.code, _OUTSIDE)
