"""An experiment's rows, summed up over the seeds."""

import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

_DIRECTIONS = ("bits_per_parameter", "downlink_bits_per_parameter")
_FLOAT32_BOTH_WAYS = 64


class Outcome(NamedTuple):
    """One arm at one ε. Accuracies are in percent, and bits are means per parameter of a whole message."""

    arm: str
    epsilon: float | None
    mean: float
    lowest: float
    highest: float
    bits: float | None
    downlink_bits: float | None
    noise_multiplier: float | None

    @property
    def both_ways(self) -> float:
        """The bits up and down together; 0 where nothing is sent."""
        return (self.bits or 0) + (self.downlink_bits or 0)


def outcomes(rows: Sequence[dict[str, Any]]) -> list[Outcome]:
    """By rising ε, with the arms in the order of the rows."""
    groups: dict[tuple[str, float | None], list[dict[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: row["epsilon"] or 0):
        groups.setdefault((row["arm"], row["epsilon"]), []).append(row)
    return [_outcome(runs) for runs in groups.values()]


def _outcome(runs: list[dict[str, Any]]) -> Outcome:
    first, percent = runs[0], [100 * run["accuracy"] for run in runs]
    up, down = (statistics.mean(run[key] for run in runs) if first["payloads"] else None for key in _DIRECTIONS)
    spread = statistics.mean(percent), min(percent), max(percent)
    return Outcome(first["arm"], first["epsilon"], *spread, up, down, first["noise_multiplier"])


def markdown(rows: Sequence[dict[str, Any]]) -> str:
    """The table of docs/experiments.md."""
    lines = ["| ε | method | accuracy, % | range | up | down | saving |", "|---|---|---|---|---|---|---|"]
    for outcome in outcomes(rows):
        compressed = 0 < outcome.both_ways < _FLOAT32_BOTH_WAYS
        cells = (
            f"{outcome.epsilon:g}" if outcome.epsilon else "",
            outcome.arm,
            f"{outcome.mean:.2f}",
            f"{outcome.lowest:.2f}–{outcome.highest:.2f}" if outcome.lowest < outcome.highest else "",
            *(f"{bits:.3g}" if bits else "" for bits in (outcome.bits, outcome.downlink_bits)),
            f"{_FLOAT32_BOTH_WAYS / outcome.both_ways:.1f}×" if compressed else "",
        )
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
