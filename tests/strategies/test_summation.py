"""A seeded round, with its warnings, on any number of threads."""

import numba
import pytest
from support.flower import TamperingGrid, make_app, reply_bytes, train, warnings_of, weights, with_bytes, zeros


def damage_every_third(_, replies):
    """In turn the payload's last byte, the public key and the byte after it, which is the vote's if there is one."""
    for number, reply in enumerate(replies[::3]):
        data = bytearray(reply_bytes(reply))
        data[[-1, 3, 35][number % 3]] ^= 1
        replies[3 * number] = with_bytes(reply, bytes(data))
    return replies


@pytest.mark.parametrize("settings", [{}, {"clipping_quantile": 0.5}], ids=["fixed", "adaptive"])
def test_a_seeded_run_and_its_warnings_do_not_depend_on_the_threads(monkeypatch, caplog, settings):
    runs = set()
    for threads in (1, 2, 5):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        caplog.clear()
        grid = TamperingGrid(make_app(lambda model, _: {"w": model["w"] + 1e-3}), 18, tamper=damage_every_third)
        result, summaries = train(
            grid, rounds=2, model=zeros(5000), population=18, noise_multiplier=1, seed=0, **settings
        )
        lost = tuple(line for line in warnings_of(caplog) if "loses its slot" in line)
        assert [summary.replies for summary in summaries] == [12, 12] and len(lost) == 12
        runs.add((weights(result).tobytes(), summaries[-1].plan.clipping_norm, lost))
    assert len(runs) == 1
