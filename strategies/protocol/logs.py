"""Logging, through Flower's handlers."""

import logging

logger = logging.getLogger("flwr.fedrdq")
setup_logger = logger.getChild("setup")
"""For what is said once about a run's set-up, as opposed to a round's faults."""
_LONGEST_QUOTE = 300


def one_line(text: object) -> str:
    """Text from the other end of a connection as one short line, its control characters escaped."""
    text = str(text)
    escaped = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: _LONGEST_QUOTE + 1])
    return escaped if len(escaped) <= _LONGEST_QUOTE else escaped[:_LONGEST_QUOTE] + "…"
