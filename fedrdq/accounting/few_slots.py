"""What helps `weibull` when its honest slots are too few for their sum to be provably close to Gaussian."""

import dataclasses
import math

from fedrdq.accounting.plan import RoundPlan
from fedrdq.theory.likelihood import Closeness, closeness, sufficient_block

_WANTED_WIDTH = 0.05
_USEFUL_WIDTH = 1.0
# The rotation's time grows in proportion to the block, so a larger one is left for the user to ask for.
_LARGEST_DEFAULT_BLOCK = 1024
_LEAST_RISK = 1e-20
_LIGHT_TAILED_K = 1.25


def _risk(epsilon: float, delta: float) -> float:
    """A margin's risk that takes about a hundredth of δ."""
    return delta * math.exp(-epsilon) / 100


def default_block(plan: RoundPlan, rounds: int, delta: float) -> int:
    """The plan's block, doubled until the slack adds little to ε. It is not doubled where that gains little."""
    chosen, block, to_beat, risk = plan.block, plan.block, _USEFUL_WIDTH, _risk(3, delta)
    while block <= _LARGEST_DEFAULT_BLOCK:
        larger = dataclasses.replace(plan, block=block)
        found = closeness([(larger.settings, plan.honest_slots, rounds * larger.blocks)], risk)
        width = found.eta1 + found.eta2 if isinstance(found, Closeness) else math.inf
        if width <= _WANTED_WIDTH:
            return block
        if width <= to_beat:
            chosen, to_beat = block, 0.75 * width
        block *= 2
    return chosen


def shortfall(plan: RoundPlan, rounds: int, epsilon: float, delta: float) -> str:
    """Why `rounds` of this plan's noise cannot be certified near (`epsilon`, `delta`), and what to change."""
    risk = _risk(epsilon, delta)
    if risk < _LEAST_RISK:
        return (
            "weibull noise is only close to Gaussian, and its tails are not bounded far enough for so large an ε and "
            "so small a δ. Use more noise (a smaller ε), a larger δ or the chi shaping"
        )
    change, k = "more slots", plan.weibull_k or 1.0
    for shape in sorted({k, max(k, _LIGHT_TAILED_K)}):
        settings = dataclasses.replace(plan.settings, weibull_k=shape)
        block = sufficient_block(settings, plan.honest_slots, plan.parameters, rounds, risk, epsilon / 4)
        changes = [f"weibull_k {shape:g}"] * (shape != k) + [f"block {block}"] * (block != plan.block)
        if block is not None and changes:
            change = f"{' with '.join(changes)}, {change}"
            break
    return (
        f"weibull noise summed over {plan.honest_slots:,} honest slot(s), in blocks of {plan.block:,} with k = {k:g}, "
        f"is not provably close enough to Gaussian. Use {change} or the chi shaping"
    )
