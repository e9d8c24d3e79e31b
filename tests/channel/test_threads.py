"""Work is shared by payload and by slot, and neither results nor refusals depend on the number of threads."""

import threading
import time
import tracemalloc

import numba
import numpy as np
import pytest
from support.channels import forge, gaussian, key, label, streams_of

from fedrdq import Channel
from fedrdq.channel import NoisySum, compile_ahead, segment, shapings, threads


@pytest.fixture
def use(monkeypatch):
    return lambda count: monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", count)


def cohort(channel, size, count):
    """Payloads with their keys, the norm that honest ones keep to, and the cause for each that must be refused."""
    x = gaussian(size, 0.01)
    payloads = [channel.encode(x, key(number)) for number in range(count)]
    streams = streams_of(channel, payloads[1], key(1), size)
    payloads[1] = forge(channel, [*streams[:-1], streams[-1] + bytes(9)], key(1), size)
    payloads[2] = channel.encode(np.append(x[1:], 4e8), key(2))
    payloads[4] = payloads[0]
    causes = {1: "malformed", 2: "norm is too large", 4: "wrong key"}
    return [(payload, key(number)) for number, payload in enumerate(payloads)], np.linalg.norm(x), causes


@pytest.mark.parametrize(
    ("settings", "size", "count"),
    [
        ({}, 3, 30),
        ({}, 26_010, 12),
        ({}, 270_000, 6),
        ({"shaping": "weibull"}, 900, 9),
        ({"shaping": "layered"}, 900, 9),
    ],
)
def test_a_seeded_sum_and_its_refusals_are_the_same_on_any_number_of_threads(use, settings, size, count):
    channel, results = Channel(**settings), set()
    payloads, norm, causes = cohort(channel, size, count)
    for number in (1, 2, 5):
        use(number)
        total = NoisySum(channel, size, max_norm=norm, rng=np.random.default_rng(0))
        refused = total.add_all(payloads)
        assert list(refused) == list(causes) and all(causes[place] in str(refused[place]) for place in causes)
        total.fill(20 if size > 1000 else 150)
        results.add(total.finish().tobytes())
    assert len(results) == 1


def test_refused_payloads_of_one_segment_change_no_bit(use):
    use(3)
    channel = Channel()
    payloads, norm, causes = cohort(channel, 70_000, 6)
    together, alone = (NoisySum(channel, 70_000, max_norm=norm) for _ in range(2))
    together.add_all(payloads)
    for place in sorted({*range(6)} - {*causes}):
        alone.add(*payloads[place])
    assert together.finish().tobytes() == alone.finish().tobytes()


@pytest.mark.parametrize("settings", [{}, {"lattice": "Leech"}, {"shaping": "weibull"}], ids=label)
def test_each_empty_slot_draws_its_own_noise_however_the_slots_are_grouped(monkeypatch, settings):
    def filled(group):
        monkeypatch.setattr(shapings.Shaping, "slots_at_once", lambda *_: group)
        total = NoisySum(Channel(**settings), 17_000, rng=np.random.default_rng(0))
        total.fill(7)
        return total.finish()

    np.testing.assert_allclose([filled(1), filled(3)], [filled(7)] * 2, rtol=0, atol=1e-12)
    assert filled(3).var() == pytest.approx(7, rel=0.04)


@pytest.mark.parametrize(("owner", "step"), [(segment.Codec, "decode"), (shapings.Chi, "draw_slots")])
def test_two_threads_work_at_once_on_a_small_model(use, monkeypatch, owner, step):
    use(2)
    channel, meeting, work = Channel(), threading.Barrier(2, timeout=60), getattr(owner, step)
    met = []
    monkeypatch.setattr(owner, step, lambda *arguments: met.append(meeting.wait()) or work(*arguments))
    total = NoisySum(channel, 16_384)
    assert not total.add_all((channel.encode(np.zeros(16_384), key(n)), key(n)) for n in range(2))
    total.fill(16)
    assert sorted(met) == [0, 1]


def test_memory_does_not_grow_with_the_cohort(use):
    use(2)
    channel, size = Channel(), 26_010
    compile_ahead(channel)
    payload = channel.encode(np.zeros(size), key())
    tracemalloc.start()
    try:
        total = NoisySum(channel, size)
        total.add_all((payload, key()) for _ in range(200))
        total.fill(200)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8e6  # 200 decoded vectors would take 42 MB.


def test_a_slow_item_holds_the_others_back_and_results_keep_their_order(use):
    use(3)
    taken, ahead = [], []

    def work(number):
        ahead.append(number - len(taken))
        time.sleep(0.05 * (number % 20 == 0))
        return number

    threads.in_order(work, range(60), taken.append)
    assert taken == list(range(60)) and 0 < max(ahead) < 6


@pytest.mark.parametrize("where", ["drawing", "work", "taking"])
def test_the_first_error_ends_the_work_and_reaches_the_caller(use, where):
    use(4)
    taken = []

    def step(name, number):
        if name == where and number >= 10:
            time.sleep(0.02 * (number == 10))
            raise KeyError(number)
        return number

    items = (step("drawing", number) for number in range(10**9))
    with pytest.raises(KeyError, match="10"):
        threads.in_order(lambda number: step("work", number), items, lambda n: taken.append(step("taking", n)))
    assert taken == list(range(10))
