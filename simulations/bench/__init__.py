"""Benchmarks of bits, speed and scale, beside the peers. docs/benchmarks.md has the methods."""

from typing import NamedTuple


class Figure(NamedTuple):
    """One measurement. `value` is None if it could not be taken.

    `target`, the most that it should be, and `met` are keys of the JSON output, and appear nowhere else.
    """

    name: str
    value: float | None
    unit: str
    target: float | None = None

    @property
    def met(self) -> bool | None:
        return None if self.value is None or self.target is None else self.value <= self.target
