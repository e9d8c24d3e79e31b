import numpy as np
import pytest
from support.visits import assert_same_arrays, prepared

X = np.random.default_rng(1).integers(256, size=(200, 3, 4, 4), dtype=np.uint8)
Y = np.arange(200) % 4
HELD = np.random.default_rng(0).random(200) < 0.2


def from_file(tmp_path, arrays, **options):
    np.savez_compressed(tmp_path / "data.npz", **arrays)
    return prepared(tmp_path / "data.npz", None, **options)


def test_images_keep_their_shape_and_take_the_held_out_scale(tmp_path):
    data = from_file(tmp_path, {"x": X, "y": Y})
    np.testing.assert_allclose(data.train_inputs, (X[~HELD] - X[HELD].mean()) / X[HELD].std(), atol=1e-6)
    np.testing.assert_array_equal(data.train_targets, Y[~HELD])


def test_a_vectors_entries_are_scaled_apart_and_gaps_take_the_mean():
    x = np.column_stack([Y * 1e6, np.full(200, 0.1), np.where(Y, Y, np.nan), np.where(HELD, Y, np.inf)])
    data = prepared({"x": x, "y": Y}, None)
    np.testing.assert_allclose(data.test_inputs[:, :2].std(0), [1, 0], atol=1e-6)
    assert np.abs(data.train_inputs).max() <= 5 and not data.train_inputs[data.train_targets == 0, 2].any()


@pytest.mark.parametrize(
    "arrays",
    [
        {"images": X, "labels": Y[:, None], "class_names": np.array(list("abcd")), "version": 1},
        {"X": X.astype(">f4"), "Y": np.eye(4)[Y]},
        {"arr_0": X, "arr_1": Y.astype("S1")},
        {"data": X, "target": Y.astype(">i2"), "filenames": np.arange(200).astype(str)},
    ],
)
def test_usual_names_and_forms_give_the_same_arrays(tmp_path, arrays):
    assert_same_arrays(from_file(tmp_path, arrays), prepared({"x": X, "y": Y}, None))


@pytest.mark.parametrize(("x", "y"), [("x_{}", "y_{}"), ("{}_images", "{}_labels"), ("X{}", "Y{}"), ("{}X", "{}Y")])
def test_a_files_own_test_arrays_are_the_held_out_part(tmp_path, x, y):
    parts = {"train": slice(170), "test": slice(170, None)}
    arrays = {name.format(part): array[rows] for part, rows in parts.items() for name, array in ((x, X), (y, Y))}
    data = from_file(tmp_path, arrays | {"user": np.arange(170) // 10}, client="user", inputs="stored")
    np.testing.assert_array_equal(data.test_inputs, X[170:].astype(np.int64), strict=True)
    np.testing.assert_array_equal(data.owners, np.arange(170) // 10)
    assert (data.clients, data.test_clients, data.expected_rows) == (17, None, 200)
