"""The certified ε against reference values, closed forms and other libraries."""

import json
import math
from pathlib import Path

import pytest
from opacus.accountants import PRVAccountant
from support.gaussian import gaussian_epsilon, plan

from fedrdq.accounting import RoundPlan, account, plan_run

DELTA = 1e-5
LATTICES = ("Z", "A1", "A2", "A3", "A4", "D4", "D5", "D6", "D7", "D8", "E6", "E7", "E8", "Leech")


def run(rounds, **settings):
    chosen = plan_run(rounds=rounds, delta=DELTA, parameters=10**6, **settings)
    return account([(chosen, rounds)], DELTA)


@pytest.mark.parametrize(
    ("noise", "rate", "rounds", "ideal"), [(5, 1, 50, 6.573), (1, 0.03, 200, 2.805), (1, 0.01, 1000, 1.828)]
)
def test_reference_values_of_the_ideal(noise, rate, rounds, ideal):
    assert account([(plan(noise, rate), rounds)], DELTA).epsilon_gaussian == pytest.approx(ideal, abs=1.5e-3)


@pytest.mark.parametrize(
    ("clients", "rate", "rounds", "epsilon", "least", "reference"),
    [(10, 1, 1, 3, 0.35, 0.38), (10, 1, 100, 3, 0.07, 0.08), (10, 0.001, 1000, 1, 0.45, 0.65)],
)
def test_reference_values_of_the_excess(clients, rate, rounds, epsilon, least, reference):
    """In percent, by a separate implementation. `least` is the true mixture's, less what it pays for overflow."""
    guarantee = run(rounds, epsilon=epsilon, sample_rate=rate, population=round(clients / rate), colluders=0)
    assert least < 100 * (guarantee.epsilon / guarantee.epsilon_gaussian - 1) < reference + 0.02


@pytest.mark.parametrize("case", json.loads(Path(__file__).with_name("released_epsilons.json").read_text()))
def test_a_stored_history_never_costs_more_than_the_first_release_said(case):
    history = [(RoundPlan.from_dict(stored), rounds) for stored, rounds in case["history"]]
    guarantee = account(history, case["delta"])
    assert guarantee.epsilon_gaussian <= guarantee.epsilon <= case["epsilon"]


@pytest.mark.parametrize(("clients", "most"), [(100, 1.005), (10, 1.01)])
@pytest.mark.parametrize(
    ("noise", "rate", "rounds"), [(5, 1, 50), (1, 1, 1), (30, 1, 50), (1, 0.03, 200), (1, 0.01, 1000)]
)
def test_the_default_channel_is_close_to_the_ideal(clients, most, noise, rate, rounds):
    guarantee = run(rounds, noise_multiplier=noise, sample_rate=rate, population=round(clients / rate), colluders=0)
    assert 1 < guarantee.epsilon / guarantee.epsilon_gaussian < most


@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize("clients", [2, 3])
def test_two_or_three_clients_pay_for_the_colluder_and_little_else(lattice, clients):
    honest_gaussian = gaussian_epsilon(DELTA, math.sqrt(50 * clients / (clients - 1)) / 5)
    assert 1 < run(50, noise_multiplier=5, population=clients, lattice=lattice).epsilon / honest_gaussian < 1.04


@pytest.mark.parametrize(("noise", "rounds"), [(0.3, 1), (1, 1), (5, 50), (100, 10_000), (2000, 10_000)])
@pytest.mark.parametrize("delta", [1e-3, 1e-5, 1e-9])
def test_layered_is_the_closed_form_rounded_up(noise, rounds, delta):
    guarantee = account([(plan(noise, lattice="Z", shaping="layered"), rounds)], delta)
    assert guarantee.epsilon == guarantee.epsilon_gaussian
    assert 1 <= guarantee.epsilon / gaussian_epsilon(delta, math.sqrt(rounds) / noise) < 1.002
    assert (guarantee.kl_nats, guarantee.delta_slack) == (0, 0)


def test_colluders_votes_and_different_rounds_add_their_precisions():
    layered = {"lattice": "Z", "shaping": "layered"}
    history = [
        (plan(4, slots=5, colluders=2, **layered), 7),
        (plan(9, slots=20, colluders=1, count_noise=3, clipping_norm=0.1, **layered), 30),
    ]
    # A vote moves the count by ½, and the colluders know nothing of the count's noise.
    precision = 7 * (5 / 3) / 4**2 + 30 * ((20 / 19) / 9**2 + (0.5 / 3) ** 2)
    assert 1 <= account(history, DELTA).epsilon / gaussian_epsilon(DELTA, math.sqrt(precision)) < 1.001


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "steps", [[(1.0, 0.03, 200)], [(0.8, 0.002, 2000)], [(3.0, 0.5, 40)], [(1.0, 0.01, 300), (2.0, 0.1, 50)]]
)
def test_sampled_rounds_agree_with_opacus_prv(steps):
    prv = PRVAccountant()
    prv.history = steps
    upper = prv.get_epsilon(DELTA, eps_error=0.005)  # The true ε is within twice the error below this.
    history = [(plan(noise, rate, lattice="Z", shaping="layered", unit="record"), n) for noise, rate, n in steps]
    assert upper - 0.011 < account(history, DELTA).epsilon < upper
