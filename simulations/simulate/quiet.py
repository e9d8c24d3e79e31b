"""Flower's log, cut down to the warnings that a user can act on."""

import logging


def quiet_flower() -> None:
    """Call it in each process: the server's and every worker's."""
    import flwr.app  # noqa: F401  Flower's import sets the level, so it must come first.

    logger = logging.getLogger("flwr")
    logger.setLevel(logging.WARNING)
    logger.propagate = False  # Opacus gives the root logger a handler, which would print each line again.
