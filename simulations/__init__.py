"""Simulations, experiments and benchmarks. They need the `simulation` extra.

`run` is `fedrdq simulate` as a Python call. The names load on first use, so the other commands do not import them.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedrdq.simulations.simulate.call import run
    from fedrdq.simulations.simulate.data.preparation import model_inputs

__all__ = ["model_inputs", "run"]
_MODULES = {"model_inputs": "simulate.data.preparation", "run": "simulate.call"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
