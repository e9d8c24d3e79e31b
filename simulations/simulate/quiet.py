"""Flower's log, cut down to the warnings that a user can act on."""

import logging

_ROUTINE = ("The `run_simulation` function is deprecated", "Manually terminating")


def quiet_flower() -> None:
    """Call it in each process: the server's and every worker's."""
    import flwr.supercore.logger  # noqa: F401  Its import sets the level, so it must come first.

    logger = logging.getLogger("flwr")
    logger.setLevel(logging.WARNING)
    logger.propagate = False  # Opacus gives the root logger a handler, which would print each line again.
    logger.addFilter(lambda record: not any(text in record.getMessage() for text in _ROUTINE))
