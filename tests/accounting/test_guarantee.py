"""Where δ goes, when there is no guarantee, and what is refused."""

import math

import pytest
from scipy import stats
from support.gaussian import plan

from fedrdq.accounting import RoundPlan, account
from fedrdq.errors import SettingsError

DELTA = 1e-5


@pytest.mark.parametrize(("noise", "slots", "population", "cheaper"), [(1, 160, 3000, 1), (5, 20, 100, 0)])
def test_the_parts_of_delta_add_up_and_overflow_is_charged_the_cheaper_way(noise, slots, population, cheaper):
    guarantee = account([(plan(noise, 0.03, slots, population=population), 200)], DELTA)
    costs = (
        (1 + math.exp(guarantee.epsilon)) * 200 * stats.binom.sf(slots, population, 0.03),
        200 * stats.binom.sf(slots - 1, population - 1, 0.03),
    )
    assert costs[cheaper] == min(costs)
    assert guarantee.delta_parts["overflow"] == pytest.approx(min(costs), rel=1e-9, abs=0)
    assert guarantee.delta_parts["floor"] == pytest.approx(200e-15, rel=1e-9, abs=0)
    assert min(guarantee.delta_parts.values()) >= 0
    assert sum(guarantee.delta_parts.values()) == pytest.approx(DELTA)


def test_overflow_raises_epsilon_until_there_is_none():
    roomy, tight, hopeless = (account([(plan(1, 0.03, n, population=3000), 200)], DELTA) for n in (170, 147, 130))
    assert tight.delta_parts["overflow"] > 0.1 * DELTA
    assert tight.epsilon > 1.005 * roomy.epsilon
    assert (hopeless.epsilon, hopeless.delta_parts, hopeless.epsilon_parts) == (None, {}, {})
    assert "more slots" in hopeless.reason


def test_records_are_sampled_inside_silos_so_nothing_overflows():
    silos = account([(plan(1, 0.03, unit="record"), 200)], DELTA)
    assert silos.delta_parts["overflow"] == 0
    assert silos.epsilon == account([(plan(1, 0.03), 200)], DELTA).epsilon


def test_colluders_take_away_their_variance_and_their_cells():
    known = account([(plan(5, slots=12, colluders=2), 50)], DELTA)
    assert known.epsilon == pytest.approx(account([(plan(5 * math.sqrt(10 / 12)), 50)], DELTA).epsilon, rel=1e-6)
    assert known.epsilon_gaussian == account([(plan(5), 50)], DELTA).epsilon_gaussian


@pytest.mark.parametrize(
    ("settings", "advice"), [({"slots": 1, "block": 8}, "larger block"), ({"noise_multiplier": 0.01}, "more noise")]
)
def test_no_guarantee_comes_with_its_reason(settings, advice):
    guarantee = account([(plan(**settings), 50)], DELTA)
    assert guarantee.epsilon is None and advice in guarantee.reason
    assert math.isfinite(guarantee.epsilon_gaussian)


def test_no_rounds_cost_nothing():
    guarantee = account([], DELTA)
    assert (guarantee.epsilon, guarantee.kl_nats, guarantee.rounds) == (0, 0, 0)


def test_the_steps_lead_from_the_ideal_epsilon_to_the_certified_one():
    one = plan(1, 0.03, 150, population=3000, colluders=10)
    guarantee = account([(one, 200)], DELTA)
    parts, honest = guarantee.epsilon_parts, account([(plan(math.sqrt(140 / 150), 0.03), 200)], DELTA)
    assert list(parts) == ["gaussian", "colluders", "overflow", "quantizer", "kl"]
    assert sum(parts.values()) == pytest.approx(guarantee.epsilon, rel=1e-12)
    assert parts["gaussian"] == guarantee.epsilon_gaussian
    assert parts["gaussian"] + parts["colluders"] == pytest.approx(honest.epsilon_gaussian, rel=1e-6)
    assert parts["colluders"] > parts["overflow"] > parts["quantizer"] > parts["kl"] == 0


def test_ten_runs_add_up_although_their_slots_were_chosen_for_one():
    guarantee = account([(plan(0.9, 1 / 30, 170, population=3000), 100)] * 10, DELTA)
    assert guarantee.epsilon_gaussian < guarantee.epsilon < 1.002 * guarantee.epsilon_gaussian


@pytest.mark.parametrize(
    ("history", "delta", "cause"),
    [
        ([(plan(), 1)], math.nan, "delta must be"),
        ([(plan(), 1)], 1, "delta must be"),
        ([(plan(), 1)], 1e-13, "can certify"),
        ([(plan(), 10**6)], 1e-9, "can certify"),
        ([(plan(), -1)], DELTA, "rounds must be"),
        ([(plan(), 10**6), (plan(), 1)], DELTA, "total number of rounds"),
        ([(plan(1 + index), 1) for index in range(1001)], DELTA, "different plans"),
        ([(plan(), 1), (plan(unit="record"), 1)], DELTA, "no common"),
        ([plan()], DELTA, "pairs"),
        (plan(), DELTA, "pairs"),
    ],
)
def test_a_bad_question_is_refused(history, delta, cause):
    with pytest.raises(SettingsError, match=cause):
        account(history, delta)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"colluders": 10}, "all of the noise"),
        ({"unit": "record", "population": 11}, "every silo"),
        ({"unit": "record", "count_noise": 1}, "adaptive clipping"),
        ({"clipping_norm": 1e308}, "noise level"),
        ({"count_noise": 0}, "count_noise"),
    ],
)
def test_a_plan_that_cannot_be_accounted_cannot_be_made(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        plan(**settings)


def test_a_stored_plan_never_gets_a_default():
    stored = plan(count_noise=2, clipping_norm=0.3).to_dict()
    assert RoundPlan.from_dict(stored) == plan(count_noise=2, clipping_norm=0.3)
    with pytest.raises(SettingsError, match="Did you mean 'colluders'"):
        RoundPlan.from_dict(stored | {"coluders": 1})
    with pytest.raises(SettingsError, match="lacks block"):
        RoundPlan.from_dict(stored | {"block": None})


def test_the_slots_of_a_plans_channel_add_up_to_its_noise():
    channel = plan(3, slots=16, clipping_norm=0.5).channel()
    assert 16 * channel.sigma**2 == pytest.approx((3 * 0.5) ** 2)
