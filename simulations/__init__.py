"""Simulations, experiments and benchmarks. They need the `simulation` extra.

`run` is `fedrdq simulate` as a Python call. It loads on first use, so the other commands do not import it.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedrdq.simulations.simulate.call import run

__all__ = ["run"]


def __getattr__(name: str) -> Any:
    if name != "run":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.simulate.call").run
