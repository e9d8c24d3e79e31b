"""Curves for progress bars and plots: ε by round, ε by δ, and the best attack. Each ε is what `account` gives."""

import math
from collections.abc import Iterable

import numpy as np

from fedrdq import checks
from fedrdq.accounting.guarantee import certified_epsilon, certified_profile
from fedrdq.accounting.histories import Tally, checked_delta, count_rounds, smallest_delta, tally
from fedrdq.accounting.plan import History
from fedrdq.accounting.profile import Profile, ideal_epsilon

_ATTACK_EPSILONS = 160


def _first_rounds(history: History, rounds: int) -> Tally:
    kept = []
    for plan, count in history:
        if rounds <= 0:
            break
        kept.append((plan, min(count, rounds)))
        rounds -= count
    return tally(kept)


def _epsilons(rounds: Tally, delta: float) -> tuple[float | None, float]:
    return certified_epsilon(rounds, delta), ideal_epsilon(rounds, delta)


def epsilon_by_round(history: History, delta: float, points: int = 40) -> list[tuple[int, float | None, float]]:
    """(round, certified ε, ideal Gaussian ε) at up to `points` evenly spread rounds, the last among them."""
    total = count_rounds(tally(history))
    delta = checked_delta(delta, total)
    points = min(checks.whole("points", points, at_least=1), total)
    marks = sorted(total - (total - 1) * index // max(points - 1, 1) for index in range(points))
    return [(mark, *_epsilons(_first_rounds(history, mark), delta)) for mark in marks]


def epsilon_delta_curve(history: History, deltas: Iterable[float]) -> list[tuple[float, float | None, float]]:
    """(δ, certified ε, ideal Gaussian ε) for each of `deltas`. A δ too small to certify is left out."""
    rounds = tally(history)
    checked = [checks.real("delta", delta, above=0, below=1) for delta in deltas]
    least = smallest_delta(count_rounds(rounds))
    return [(delta, *_epsilons(rounds, delta)) for delta in checked if delta >= least]


def _true_positives(profile: Profile, reach: float, rates: np.ndarray) -> list[float]:
    """The least of the bounds that the profile's (ε, δ) pairs put on the true-positive rate, at each of `rates`."""
    bounds = np.ones_like(rates)
    for epsilon, delta in profile.pairs((reach * np.linspace(0, 1, _ATTACK_EPSILONS) ** 1.5).tolist()):
        odds = math.exp(epsilon)
        bounds = np.minimum(bounds, np.minimum(odds * rates + delta, (math.expm1(epsilon) + delta + rates) / odds))
    return np.minimum(bounds * (1 + 1e-12), 1).tolist()


def attack_curve(history: History, false_positive_rates: Iterable[float]) -> list[tuple[float, float, float]]:
    """(false-positive rate, certified bound on any attack's true-positive rate, that bound for ideal noise).

    An attack tells two neighbouring runs apart from their released models. Each certified (ε, δ) gives both
    TPR ≤ e^ε·FPR + δ and 1 − FPR ≤ e^ε·(1 − TPR) + δ. Where nothing is proved, the bound is 1.
    """
    rounds = tally(history)
    checked = [checks.real("a false-positive rate", rate, at_least=0, at_most=1) for rate in false_positive_rates]
    least, rates = 10 * smallest_delta(count_rounds(rounds)), np.array(checked)
    # Past the ε of the smallest δ, a pair says nothing more. Past 50, it only bounds rates under 1e-21.
    curves = [
        _true_positives(profile, min(Profile(profile.mixtures).epsilon(least) or 50.0, 50.0), rates)
        for profile in (certified_profile(rounds), Profile.ideal(rounds))
    ]
    return list(zip(checked, *curves, strict=True))
