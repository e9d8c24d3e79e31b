"""Work is shared by payload and by slot, and neither results nor refusals depend on the number of threads."""

import contextlib
import threading
import time
import tracemalloc

import numba
import numpy as np
import pytest
from support.channels import EVERY_CHANNEL, forge, gaussian, key, label, streams_of
from support.payload_fuzzer import damage

from fedrdq import Channel
from fedrdq.channel import NoisySum, compile_ahead, shapings, threads
from fedrdq.errors import PayloadError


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
        ({}, 26_010, 25),
        ({}, 270_000, 6),
        ({"shaping": "weibull"}, 4100, 40),
        ({"shaping": "layered"}, 4100, 40),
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
        total.fill({3: 9000, 4100: 20}.get(size, 150))
        results.add(total.finish().tobytes())
    assert len(results) == 1


@pytest.mark.parametrize("settings", EVERY_CHANNEL, ids=label)
@pytest.mark.parametrize("size", [5, 17_001])
def test_payloads_added_together_give_the_bits_of_those_added_one_by_one(settings, size):
    channel = Channel(**settings)
    together, alone = (NoisySum(channel, size, rng=np.random.default_rng(0)) for _ in range(2))
    payloads = [(channel.encode(gaussian(size, snr), key(n)), key(n)) for n, snr in enumerate([0.01, 0, 2])]
    assert not together.add_all(payloads)
    for payload in payloads:
        alone.add(*payload)
    assert together.finish().tobytes() == alone.finish().tobytes()


def test_a_refusal_in_a_later_segment_takes_the_earlier_ones_back():
    channel, size = Channel(), 600_000
    payloads, norm, causes = cohort(channel, size, 5)
    total = NoisySum(channel, size, max_norm=norm)
    assert list(total.add_all(payloads)) == list(causes)
    np.testing.assert_allclose(total.finish(), sum(channel.decode(*payloads[n]) for n in (0, 3)), rtol=0, atol=1e-12)


def test_damaged_streams_end_alike_together_and_one_by_one():
    for number in range(150):
        rng, channel = np.random.default_rng(number), Channel(**EVERY_CHANNEL[number % len(EVERY_CHANNEL)])
        x = gaussian(int(2 ** rng.uniform(0, 9)), 10 ** rng.uniform(-4, 4))
        (stream,) = streams_of(channel, channel.encode(x, key()), key(), len(x))
        payloads = [(forge(channel, [damage(stream, rng)], key(), len(x)), key()) for _ in range(3)]
        together, alone = (NoisySum(channel, len(x), np.linalg.norm(x), np.random.default_rng(0)) for _ in range(2))
        refused = together.add_all(payloads)
        for place, payload in enumerate(payloads):
            with pytest.raises(PayloadError) if place in refused else contextlib.nullcontext():
                alone.add(*payload)
        assert together.finish().tobytes() == alone.finish().tobytes()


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


@pytest.mark.parametrize(("owner", "step"), [(NoisySum, "_decode_in_steps"), (shapings.Chi, "draw_slots")])
def test_two_threads_work_at_once_on_a_small_model(use, monkeypatch, owner, step):
    use(2)
    monkeypatch.setattr(NoisySum, "_decode", lambda total, *task: total._decode_in_steps(*task))
    channel, meeting, work = Channel(), threading.Barrier(2, timeout=60), getattr(owner, step)
    met = []
    monkeypatch.setattr(owner, step, lambda *arguments: met.append(meeting.wait()) or work(*arguments))
    total = NoisySum(channel, 16_384)
    assert not total.add_all((channel.encode(np.zeros(16_384), key(n)), key(n)) for n in range(32))
    total.fill(128)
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
    assert peak < 14e6  # 200 decoded vectors would take 42 MB.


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
