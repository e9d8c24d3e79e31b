"""What one run has spent, or several on the same data."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

from fedrdq.accounting import Guarantee, History, account
from fedrdq.accounting.guarantee import certified_epsilon
from fedrdq.accounting.histories import smallest_delta
from fedrdq.ledger import Entry, Snapshot
from fedrdq.report.run_set import RunSet


@dataclasses.dataclass(frozen=True)
class Total:
    """The guarantee of all counted rounds, and each run's own ε at its own δ.

    Attributes:
        method: "composed" if the accountant composed all the rounds; "summed" if the runs' ε and δ were added.
    """

    guarantee: Guarantee
    epsilons: Sequence[float | None]
    method: str = "composed"


def spending(entries: Sequence[Entry]) -> History:
    """A short history with the rounds' ε: adaptive clipping would make each round a plan of its own."""
    plans = itertools.groupby(entry.plan for entry in entries)
    runs = ((dataclasses.replace(plan, clipping_norm=1.0), len(list(same))) for plan, same in plans)
    return [(plan, sum(count for _, count in same)) for plan, same in itertools.groupby(runs, key=lambda run: run[0])]


def add_up(runs: RunSet, delta: float | None) -> Total:
    """The guarantee at `delta`, or else at the least δ of the runs.

    A run's slots suit its own ε and δ, so together the runs may have no guarantee at that δ. Unless `delta` was
    asked for, they then get one at the sum of their δ, where the sum of their ε always holds.
    """
    history, ledgers = spending(runs.entries), [run.ledger for run in runs.runs]
    spent = [ledger for ledger in ledgers if ledger.rounds] or ledgers
    if len(ledgers) == 1:
        guarantee = account(history, delta or ledgers[0].delta)
        return Total(guarantee, [guarantee.epsilon if delta is None else _own_epsilon(ledgers[0])])
    own = [_own_epsilon(ledger) for ledger in ledgers]
    least = max(min(ledger.delta for ledger in spent), smallest_delta(len(runs.entries)))
    guarantee = account(history, delta or least)
    delta_sum = _sum_up([ledger.delta for ledger in spent])
    if guarantee.epsilon is not None or delta is not None or None in own or delta_sum >= 1:
        return Total(guarantee, own)
    guarantee, epsilon_sum = account(history, max(least, delta_sum)), _sum_up([each or 0.0 for each in own])
    if guarantee.epsilon is not None and guarantee.epsilon <= epsilon_sum:
        return Total(guarantee, own)
    summed = dataclasses.replace(guarantee, epsilon=epsilon_sum, reason=None, epsilon_parts={}, delta_parts={})
    return Total(summed, own, "summed")


def _own_epsilon(ledger: Snapshot) -> float | None:
    return certified_epsilon(spending(ledger.entries), ledger.delta)


def _sum_up(values: Sequence[float]) -> float:
    """The sum of the numbers as they are written, so that three δ of 1e-5 are 3e-5, and never less."""
    exact = sum(Fraction(repr(value)) for value in values)
    return float(exact) if Fraction(repr(float(exact))) >= exact else math.nextafter(float(exact), math.inf)
