"""Calibration, and the choice of slots and block."""

import dataclasses
import math

import pytest
from scipy import stats

from fedrdq.accounting import account, plan_run
from fedrdq.accounting.guarantee import certified_epsilon
from fedrdq.errors import SettingsError

DELTA = 1e-5
RUN = {"rounds": 100, "delta": DELTA, "population": 3000, "sample_rate": 0.03, "parameters": 26_010}


@pytest.mark.parametrize(
    ("epsilon", "settings"),
    [
        (3, {}),
        (0.05, {"rounds": 10_000}),
        (50, {"rounds": 10_000}),
        (0.05, {"rounds": 1, "sample_rate": 1, "population": 2}),
        (50, {"rounds": 1, "sample_rate": 1, "population": 3}),
        (1, {"rounds": 10_000, "sample_rate": 1e-6, "population": 10**8}),
        (1, {"sample_rate": 1e-3, "population": 100}),
        (3, {"unit": "record", "population": 10, "lattice": "Leech"}),
        (3, {"shaping": "layered", "colluders": 50}),
        (3, {"count_noise": 5, "delta": 1e-10}),
        (3, {"slots": 152}),
        (3, {"shaping": "weibull", "lattice": "Z"}),
        (2, {"shaping": "weibull", "population": 10, "sample_rate": 1}),
    ],
)
def test_calibration_never_overshoots_and_comes_close(epsilon, settings):
    run = RUN | settings
    chosen = plan_run(epsilon=epsilon, **run)
    assert 0.99 * epsilon < certified_epsilon([(chosen, run["rounds"])], run["delta"]) <= epsilon
    assert plan_run(noise_multiplier=chosen.noise_multiplier, **run) == chosen


@pytest.mark.parametrize("noise", [0.5, 1, 10])
def test_the_slots_are_the_fewest_whose_overflow_costs_a_hundredth_of_delta(noise):
    chosen = plan_run(noise_multiplier=noise, **RUN)

    def overflow(slots):
        epsilon = account([(dataclasses.replace(chosen, slots=slots), 100)], DELTA).epsilon
        return (1 + math.exp(epsilon)) * 100 * stats.binom.sf(slots, 3000, 0.03)

    assert overflow(chosen.slots) <= DELTA / 100 < overflow(chosen.slots - 1)


@pytest.mark.parametrize(
    ("settings", "slots", "block"),
    [
        ({"population": 11}, 11, 32),
        ({"population": 3}, 3, 160),
        ({"population": 2}, 2, 320),
        ({"population": 2, "lattice": "E7"}, 2, 336),
        ({"population": 2, "block": 32}, 2, 32),
        ({"population": 5, "unit": "record", "sample_rate": 0.01}, 5, 80),
    ],
)
def test_without_client_sampling_all_get_a_slot_and_few_get_a_larger_block(settings, slots, block):
    chosen = plan_run(noise_multiplier=5, **RUN | {"sample_rate": 1} | settings)
    assert (chosen.slots, chosen.block) == (slots, block)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"epsilon": None}, "give epsilon"),
        ({"epsilon": 1e4}, "at most 1000"),
        ({"shaping": "weibull", "epsilon": 50}, "a smaller ε.*chi"),
        ({"slots": 100}, "overflow too often"),
        ({"count_noise": 0.01, "shaping": "layered"}, "no noise multiplier reaches"),
        ({"population": 1}, "colluders"),
    ],
)
def test_a_budget_that_cannot_be_planned_is_refused(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        plan_run(**RUN | {"epsilon": 3} | settings)
