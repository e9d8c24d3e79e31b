"""The best attack's curve, and the adversary who sees the sampling, against closed forms."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats
from support.gaussian import gaussian_delta, plan

from fedrdq.accounting import account
from fedrdq.accounting.curves import attack_curve
from fedrdq.errors import SettingsError

DELTA = 1e-5
LAYERED = {"lattice": "Z", "shaping": "layered"}
RATES = np.array([1e-6, 1e-3, 0.01, 0.1, 0.5, 0.9])


@pytest.mark.parametrize(("noise", "rounds"), [(50, 1), (5, 50), (0.3, 1)])
def test_the_attack_on_gaussian_noise_is_the_closed_form_rounded_up(noise, rounds):
    best = special.ndtr(special.ndtri(RATES) + math.sqrt(rounds) / noise)
    rates, certified, ideal = np.array(attack_curve([(plan(noise, **LAYERED), rounds)], RATES)).T
    assert (rates == RATES).all() and (certified == ideal).all()
    assert (best <= certified).all() and (certified < 1.005 * best).all()


def test_the_attack_on_a_sampled_round_is_bounded_in_both_directions():
    """A threshold on the output is the best test, whichever neighbour is called positive."""
    absent = np.geomspace(1e-4, 0.999, 30)
    present = 0.8 * absent + 0.2 * special.ndtr(special.ndtri(absent) + 2)
    for false, true in ((absent, present), (1 - present, 1 - absent)):
        bounds = np.array(attack_curve([(plan(0.5, 0.2, **LAYERED), 1)], false))[:, 1]
        assert (true <= bounds).all() and (bounds / true).min() < 1.001


@pytest.mark.parametrize("channel", [{}, {"colluders": 1, **LAYERED}, {"lattice": "Z", "shaping": "weibull"}])
def test_the_certified_attack_lies_between_the_ideal_one_and_what_epsilon_alone_allows(channel):
    history = [(plan(slots=100, parameters=1000, **channel), 20)]
    _, certified, ideal = np.array(attack_curve(history, RATES)).T
    assert (ideal < certified).all()
    assert (certified < 1.002 * (math.exp(account(history, DELTA).epsilon) * RATES + DELTA)).all()


def test_without_rounds_an_attack_can_only_guess_and_a_bad_rate_is_refused():
    assert np.array(attack_curve([], [0, 0.3, 1])) == pytest.approx(np.array([[0] * 3, [0.3] * 3, [1] * 3]))
    with pytest.raises(SettingsError, match="false-positive rate"):
        attack_curve([], [1.5])


@pytest.mark.parametrize(("noise", "rate", "rounds"), [(0.90748, 1 / 30, 100), (3, 0.5, 7), (1, 1e-4, 10_000)])
@pytest.mark.parametrize(("channel", "most"), [(LAYERED, 1.001), ({"slots": 170}, 1.002)])
def test_with_the_sampling_seen_the_rounds_that_count_are_binomial(noise, rate, rounds, channel, most):
    counts = np.arange(1, min(rounds, 100) + 1)
    chances, shifts = stats.binom.pmf(counts, rounds, rate), np.sqrt(counts) / noise
    exact = optimize.brentq(lambda epsilon: chances @ gaussian_delta(epsilon, shifts) - DELTA, 0, 100)
    assert exact <= account([(plan(noise, rate, **channel), rounds)], DELTA).epsilon_sampling_seen < most * exact


def test_without_sampling_there_is_nothing_to_see():
    guarantee = account([(plan(colluders=1), 50)], DELTA)
    assert guarantee.epsilon_sampling_seen == guarantee.epsilon
