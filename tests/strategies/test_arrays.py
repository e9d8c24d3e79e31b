"""Real state dicts: every dtype and shape survives a round, and the clipped norm is within its bound."""

import io

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from support.flower import TamperingGrid, make_app, record, train, warnings_of, weights

from fedrdq.errors import InputError
from fedrdq.strategies import rdq_mod
from fedrdq.strategies.client import clipping
from fedrdq.strategies.protocol import arrays
from fedrdq.strategies.protocol.layout import Layout


def bfloat16(values):
    """As `Array` stores an ml_dtypes array: the upper halves of float32 numbers, typed as raw bytes."""
    bits = (np.asarray(values, np.float32).view(np.uint32) >> 16).astype(np.uint16)
    file = io.BytesIO()
    np.save(file, bits.view("V2"))
    return Array("bfloat16", bits.shape, "numpy.ndarray", file.getvalue())


def from_bfloat16(array):
    return (array.numpy().view(np.uint16).astype(np.uint32) << 16).view(np.float32)


pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def add_a_little(model, partition):
    return {name: value + (0.125 if value.dtype.kind == "f" else True) for name, value in model.items()}


@pytest.mark.parametrize("wrapped", [FedAvg, FedAdam, lambda: FedAvgM(server_momentum=0.5)])
def test_dtypes_and_shapes_are_kept_and_buffers_keep_the_servers_value(wrapped):
    model = record(
        half=np.ones((2, 3), np.float16),
        single=np.asfortranarray(np.arange(6, dtype=np.float32).reshape(2, 3)),
        double=np.ones(3),
        scalar=np.float32(2),
        empty=np.ones((0, 4), np.float32),
        count=np.int64(7),
        mask=np.array([True, False]),
    )
    result, summaries = train(TamperingGrid(make_app(add_a_little)), 2, wrapped(), model)
    assert summaries[-1].plan.parameters == 16
    assert summaries[-1].replies == 4
    assert list(result.arrays) == list(model)
    for name, array in model.items():
        before, after = array.numpy(), result.arrays[name].numpy()
        assert (after.dtype, after.shape, result.arrays[name].dtype) == (before.dtype, before.shape, array.dtype)
        if before.dtype.kind != "f":
            assert np.array_equal(after, before)
        elif wrapped is FedAvg:
            np.testing.assert_allclose(after, before + 0.25, atol=1e-3)
        else:
            assert (after > before).all()


def test_bfloat16_is_trained_and_stays_bfloat16():
    app = ClientApp(mods=[rdq_mod])

    @app.train()
    def _(message, context):
        trained = bfloat16(from_bfloat16(message.content["arrays"]["w"]) + 0.25)
        return Message(RecordDict({"arrays": ArrayRecord({"w": trained})}), reply_to=message)

    result, _ = train(TamperingGrid(app), 2, model=ArrayRecord({"w": bfloat16([1, -2, 3])}))
    assert result.arrays["w"].dtype == "bfloat16"
    assert from_bfloat16(result.arrays["w"]).tolist() == [1.5, -1.5, 3.5]


def test_bfloat16_rounds_as_torch_does():
    import torch

    values = np.append(np.random.default_rng(0).normal(size=1000), [1 + 2**-8, 1 + 3 * 2**-8]).astype(np.float32)
    built = arrays.build_like([values], "w", bfloat16(values))
    assert np.array_equal(from_bfloat16(built), torch.from_numpy(values).bfloat16().float().numpy())


def test_steps_too_small_for_float16_add_up_on_the_server():
    app = make_app(lambda model, _: {"w": model["w"].astype(np.float32) + 0.25})
    result, _ = train(TamperingGrid(app), 4, model=record(w=np.full(4, 1024, np.float16)))
    assert weights(result).tolist() == [1025] * 4


def test_noise_never_makes_float16_infinite():
    model = record(w=np.full(64, 65504, np.float16))
    result, _ = train(TamperingGrid(make_app(lambda m, _: m)), model=model, noise_multiplier=1, clipping_norm=1e4)
    assert np.isfinite(weights(result)).all()
    assert weights(result).min() < 65000


@pytest.mark.parametrize("names", [("bn.running_mean", "bn.running_var", "bn.num_batches_tracked"), "012"])
@pytest.mark.parametrize("wrapped", [FedAvg, lambda: FedAvgM(server_momentum=0.9)])
def test_a_noised_batch_norm_variance_is_never_negative(names, wrapped):
    model = record(**dict(zip(names, [np.zeros(32), np.full(32, 1e-3), np.int64(0)], strict=True)))
    seen = []
    grid = TamperingGrid(make_app(lambda m, _: m))
    train(grid, 3, wrapped(), model, lambda _, arrays: seen.append(arrays), noise_multiplier=1, seed=0)
    for released in seen[1:]:
        assert released[names[0]].numpy().min() < 0
        assert released[names[1]].numpy().min() == 0


def test_a_float_mask_with_infinities_is_kept_and_does_not_zero_the_update():
    model = record(w=np.zeros(4, np.float32), mask=np.array([0, -np.inf], np.float32))
    result, _ = train(TamperingGrid(make_app(add_a_little)), wrapped=FedAvgM(server_momentum=0.5), model=model)
    np.testing.assert_allclose(weights(result), 0.125, atol=1e-3)
    assert result.arrays["mask"].numpy().tolist() == [0, -np.inf]


@pytest.mark.parametrize(("value", "warns"), [(0, False), (np.nan, True), (np.inf, True)])
def test_a_zero_or_non_finite_update_is_an_ordinary_reply_of_zero(value, warns, caplog):
    def update(model, partition):
        model["w"][:2] += [0.5 if warns else 0, value]
        return model

    result, (summary,) = train(TamperingGrid(make_app(update)))
    assert summary.replies == 4
    assert np.abs(weights(result)).max() < 1e-3
    assert sum("counts as zero" in line for line in warnings_of(caplog)) == 4 * warns


def test_a_float16_update_whose_norm_overflows_float16_is_clipped_with_its_scalars():
    model = record(w=np.zeros(15, np.float16), scalar=np.float16(0))
    app = make_app(lambda m, _: {name: value + np.float16(60000) for name, value in m.items()})
    result, _ = train(TamperingGrid(app), model=model)
    np.testing.assert_allclose([*weights(result), result.arrays["scalar"].numpy()], 0.25, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (record(w=np.ones(2, np.complex64)), "complex64"),
        (record(count=np.int64(1)), "no finite floating-point array"),
        (ArrayRecord({"w": Array("float32", (1,), "torch.tensor", bytes(4))}), "torch.tensor"),
        (ArrayRecord({"w": Array("float32", (2,), "numpy.ndarray", Array(np.ones(2)).data[:-1])}), "its shape"),
        ([np.ones(2)], "must be an ArrayRecord"),
    ],
)
def test_a_model_that_cannot_be_trained_is_refused(model, words):
    with pytest.raises(InputError, match=words):
        train(model=model)


def test_the_difference_spans_chunks_and_memory_orders():
    before, after = np.random.default_rng(0).normal(size=(2, 300, 500)).astype(np.float32)
    model = record(a=before, b=np.float32(1))
    difference = Layout.of(model).difference(record(b=np.float32(3), a=np.asfortranarray(after)), model)
    assert difference.dtype == np.float32
    assert np.array_equal(difference, np.append((after - before).ravel(), 2))


@settings(max_examples=200, deadline=None, derandomize=True)
@given(hnp.arrays(st.sampled_from([np.float32, np.float64]), st.integers(1, 40)), st.integers(-45, 30))
def test_any_vector_is_clipped_to_within_the_bound_as_stored(vector, exponent):
    bound = 1.1 * 10.0**exponent
    clipping.clip(vector, bound)
    assert np.sqrt(np.sum(vector.astype(np.longdouble) ** 2)) <= bound


def test_clipping_keeps_the_direction_and_leaves_a_short_vector_alone():
    long, short = np.array([30, -40], np.float32), np.array([0.3, -0.4], np.float32)
    assert clipping.clip(long, 1.0) == 50
    np.testing.assert_allclose(long, [0.6, -0.8], rtol=1e-6)
    clipping.clip(short, 1.0)
    assert np.array_equal(short, np.array([0.3, -0.4], np.float32))
