"""Tied weights stay tied, free ones stay free, and variances stay at or above zero."""

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvgM
from support.flower import TamperingGrid, make_app, notices_of, record, train
from torch import nn

from fedrdq.errors import SettingsError
from fedrdq.strategies import rdq_mod
from fedrdq.strategies.server.global_model import GlobalModel
from fedrdq.strategies.server.strategy_settings import read_run_config


def tied_model():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 4), nn.Linear(4, 5, bias=False))
    model[2].weight = model[0].weight
    return model


def descend(model):
    nn.functional.cross_entropy(model(torch.arange(5)), torch.arange(5).roll(1)).backward()
    torch.optim.SGD(model.parameters(), 0.1).step()
    model.zero_grad()


def torch_app():
    app = ClientApp(mods=[rdq_mod])

    @app.train()
    def _(message, context):
        model, received = tied_model(), message.content["arrays"].to_torch_state_dict()
        assert torch.equal(*list(received.values())[::3])
        model.load_state_dict(dict(zip(model.state_dict(), received.values(), strict=True)))
        descend(model)
        trained = dict(zip(received, model.state_dict().values(), strict=True))
        return Message(RecordDict({"arrays": ArrayRecord(trained)}), reply_to=message)

    return app


@pytest.mark.parametrize(
    ("as_list", "settings"),
    [
        (False, {"tied": tied_model()}),
        (False, {"tied": tied_model().state_dict(), "downlink": "rounded"}),
        (False, {"tied": [("2.weight", "0.weight")]}),
        (False, read_run_config({"rdq-tied": "0.weight = 2.weight"}, ())),
        (True, {"tied": tied_model()}),
        (True, {"tied": [[0, 3]]}),
    ],
)
def test_tied_weights_make_the_progress_of_plain_training(as_list, settings, tmp_path, caplog):
    model = tied_model()
    first = ArrayRecord(model.state_dict())
    first = ArrayRecord(first.to_numpy_ndarrays()) if as_list else first
    for rounds in (2, 3):
        result, summaries = train(TamperingGrid(torch_app()), rounds, FedAvgM(), first, run_dir=tmp_path, **settings)
    for _ in range(3):
        descend(model)
    arrays = result.arrays.to_numpy_ndarrays()
    assert (arrays[0] == arrays[3]).all()
    assert summaries[0].plan.parameters == 40
    for ours, plain in zip(arrays, model.state_dict().values(), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-3)
    assert not any("tied" in line for line in notices_of(caplog))


def echo(model, rounds=1, **settings):
    return train(TamperingGrid(make_app(lambda model, _: model)), rounds, model=model, seed=0, **settings)[0].arrays


@pytest.mark.parametrize(("tied", "warnings"), [(None, 1), ([], 0)])
def test_arrays_that_look_tied_get_a_warning(tied, warnings, caplog):
    echo(ArrayRecord(tied_model().state_dict()), tied=tied)
    assert sum("0.weight = 2.weight" in line for line in notices_of(caplog)) == warnings


@pytest.mark.parametrize("tell", [False, True])
def test_cloned_layers_and_zero_biases_stay_free_without_a_warning(tell, caplog):
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 4, batch_first=True), 2)
    result = echo(ArrayRecord(model.state_dict()), tied=model if tell else None)
    assert len({array.data for array in result.values()}) == len(result)
    assert not any("tied" in line for line in notices_of(caplog))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tied": [["0.weight", "2.weigth"]]}, "Did you mean '2.weight'"),
        ({"tied": [["0.weight", "1.weight"]]}, "they differ"),
        ({"tied": [["0.weight"]]}, "two or more"),
        ({"tied": [["0.weight", "2.weight"], ["2.weight", "1.bias"]]}, "none named twice"),
        ({"tied": nn.Linear(2, 2)}, "another model"),
        ({"variances": [7]}, "no float array"),
    ],
)
def test_wrong_names_are_refused(settings, words):
    with pytest.raises(SettingsError, match=words):
        echo(ArrayRecord(tied_model().state_dict()), **settings)


ONES, ZEROS, KERNEL = np.ones(8), np.zeros(8), np.ones((3, 8))
SIGNED, DEAD = np.linspace(-1, 1, 8), np.linspace(0, 1, 8)
KERAS = [ONES, ZEROS, ZEROS, ONES]


@pytest.mark.parametrize(
    ("model", "places"),
    [
        ([KERNEL, *KERAS], [4]),
        ([KERNEL, ZEROS, *KERAS, KERNEL, ZEROS], [5]),
        ([KERNEL, SIGNED, ONES, SIGNED, ONES, DEAD], [5]),
        ([KERNEL, ZEROS, ZEROS, ONES], [3]),
        ([KERNEL, ZEROS, *KERAS, *KERAS], [5, 9]),
        ([KERNEL, *KERAS, np.array(0)], [4]),
        ([KERNEL, SIGNED, ONES, ZEROS, ONES, ZEROS], []),
        ([KERNEL, SIGNED, ONES, ONES], []),
    ],
    ids=["keras", "bias", "pretrained", "no scale", "two", "pytorch", "layer norms", "rms norms"],
)
def test_variances_are_found_in_a_list(model, places):
    assert GlobalModel(ArrayRecord(model)).variances == set(map(str, places))


def test_variances_are_found_by_name():
    model = record(**{"batch_stats/bn/var": ONES, "bn/moving_variance:0": ONES, "log_var": ONES, "x.var": SIGNED})
    assert GlobalModel(model).variances == {"batch_stats/bn/var", "bn/moving_variance:0"}


@pytest.mark.parametrize(("variances", "warnings"), [(None, 1), ([2], 0)])
def test_a_doubtful_variance_gets_one_warning_until_it_is_named(variances, warnings, caplog):
    result = echo(ArrayRecord([KERNEL, ZEROS, ONES / 100]), 2, noise_multiplier=1, variances=variances)
    assert (result["2"].numpy().min() < 0) == bool(warnings)
    assert sum("variances=['2']" in line for line in notices_of(caplog)) == warnings
