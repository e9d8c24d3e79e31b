"""The released weights check out however they were saved, and no others do."""

import copy
import os
import random
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from support import ledgers
from support.ledgers import PLAN
from support.reports import Report
from torch import nn

from fedrdq.cli import main
from fedrdq.errors import InputError
from fedrdq.ledger.model_digest import BFLOAT16
from fedrdq.report import check_model, record_saved_model, write_report


def network(dtype=torch.float32):
    """Its layers are not in alphabetical order, and two have one shape."""
    torch.manual_seed(0)
    layers = {"stem": nn.Linear(3, 4), "norm": nn.BatchNorm1d(4), "q": nn.Linear(4, 4), "k": nn.Linear(4, 4)}
    return nn.ModuleDict(layers).to(dtype)


def as_numpy(tensor):
    tensor = tensor.detach()
    return tensor.view(torch.int16).numpy().view(BFLOAT16) if tensor.dtype == torch.bfloat16 else tensor.numpy()


def named(tensors):
    return {name: as_numpy(tensor) for name, tensor in dict(tensors).items()}


def flat(tensors):
    return torch.cat([tensor.detach().double().ravel() for tensor in tensors]).numpy()


def save_npz(state, path):
    with path.open("wb") as file:
        np.savez_compressed(file, *named(state).values())


SEEN_AS = {
    "state dict": lambda model: named(model.state_dict()),
    "list": lambda model: list(named(model.state_dict()).values()),
    "vector": lambda model: flat(model.state_dict().values()),
    "parameters": lambda model: named(model.named_parameters()),
    "vector of parameters": lambda model: flat(model.parameters()),
    "last layers": lambda model: named(list(model.named_parameters())[4:]),
}
SAVED_BY = {
    "torch": torch.save,
    "old torch": lambda state, path: torch.save(state, path, _use_new_zipfile_serialization=False),
    "nested": lambda state, path: torch.save({"epoch": 3, "model": {f"module.{k}": v for k, v in state.items()}}, path),
    "npz": save_npz,
    "safetensors": safetensors.torch.save_file,
}


def check(folder, state, save=torch.save):
    save(state, folder / "model")
    return check_model(folder, folder / "model")


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("seen", SEEN_AS)
def test_the_same_weights_match_in_every_file_and_one_changed_weight_in_none(tmp_path, seen, dtype):
    model = network(dtype)
    ledgers.write_run(tmp_path, models=[SEEN_AS[seen](model)])
    changed = copy.deepcopy(model.state_dict())
    changed["q.weight"][3, 3] *= 1.01
    for name, save in SAVED_BY.items():
        if (seen, name) != ("vector of parameters", "npz"):  # Nothing tells parameters from statistics there.
            assert check(tmp_path, model.state_dict(), save).round == 1, name
        assert not check(tmp_path, changed, save), name


def test_one_npy_vector_matches_named_arrays(tmp_path):
    ledgers.write_run(tmp_path, models=[named(network().state_dict())])
    np.save(tmp_path / "model.npy", flat(network().state_dict().values()).astype(np.float32))
    assert check_model(tmp_path, tmp_path / "model.npy")


@pytest.mark.parametrize(
    ("seen", "saved"), [("state dict", "torch"), ("state dict", "safetensors"), ("list", "torch"), ("vector", "npz")]
)
def test_two_layers_that_changed_places_do_not_match(tmp_path, seen, saved):
    ledgers.write_run(tmp_path, models=[SEEN_AS[seen](network())])
    state = network().state_dict()
    state["q.weight"], state["k.weight"] = state["k.weight"], state["q.weight"]
    assert not check(tmp_path, state, SAVED_BY[saved])


def test_two_layers_that_changed_names_do_not_match(tmp_path):
    ledgers.write_run(tmp_path, models=[named(network().state_dict())])
    swap = {"q.weight": "k.weight", "k.weight": "q.weight"}
    assert not check(tmp_path, {swap.get(name, name): value for name, value in network().state_dict().items()})


def test_arrays_beyond_the_released_ones_are_named_and_a_missing_one_is_a_mismatch(tmp_path):
    ledgers.write_run(tmp_path, models=[SEEN_AS["last layers"](network())])
    state = network().state_dict()
    result = check(tmp_path, state)
    assert result.uncovered == tuple(state)[:7]
    assert "7 arrays that the run did not release, such as 'stem.weight'" in result.message
    del state["k.bias"]
    assert not check(tmp_path, state)


@pytest.mark.parametrize("seen", ["state dict", "list", "parameters", "vector of parameters"])
def test_tied_weights_match_though_safetensors_keeps_one(tmp_path, seen):
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 4), nn.Linear(4, 5))
    model[2].weight = model[0].weight
    ledgers.write_run(tmp_path, models=[SEEN_AS[seen](model)])
    assert check(tmp_path, model.state_dict())
    assert check(tmp_path, model, lambda model, path: safetensors.torch.save_model(model, str(path)))


def test_a_model_of_an_earlier_round_says_so(tmp_path):
    ledgers.write_run(tmp_path, [PLAN] * 2, models=[np.ones(3), np.zeros(3)])
    assert "round 1, not the last one, of round 2" in check(tmp_path, torch.ones(3)).message


def test_a_rounded_model_matches_only_once_it_is_recorded(tmp_path):
    ledgers.write_run(tmp_path, models=[named(network().state_dict())])
    result = check(tmp_path, network(torch.bfloat16).state_dict())
    assert not result
    assert "holds bfloat16 where the run released float32" in result.message
    sha256 = record_saved_model(tmp_path, tmp_path / "model")
    assert check_model(tmp_path, tmp_path / "model").sha256 == sha256
    assert sha256 in Report(write_report(tmp_path)).text


def test_digits_below_a_half_precision_release_are_a_mismatch(tmp_path):
    ledgers.write_run(tmp_path, models=[{"w": np.float16([1, 2])}])
    assert check(tmp_path, {"w": torch.tensor([1.0, 2.0])})
    assert not check(tmp_path, {"w": torch.tensor([1.00001, 2.0])})


def test_the_command_reports_on_a_match_and_stops_at_a_mismatch(tmp_path, capsys):
    ledgers.write_run(tmp_path, models=[np.ones(3)])
    np.save(tmp_path / "wrong.npy", np.ones(4))
    np.save(tmp_path / "right.npy", np.ones(3))
    assert main(["report", str(tmp_path), "--model", str(tmp_path / "wrong.npy")]) == 1
    assert "does not match" in capsys.readouterr().err
    assert not list(tmp_path.glob("report*"))
    assert main(["report", str(tmp_path), "--model", str(tmp_path / "right.npy")]) == 0
    assert "matches the model released in round 1." in capsys.readouterr().out
    assert check_model(tmp_path / "ledger-shareable.jsonl", tmp_path / "right.npy")


def test_a_version_1_ledger_can_vouch_for_no_model(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "golden" / "ledger-v1.jsonl", tmp_path / "ledger.jsonl")
    with pytest.raises(InputError, match="no model's SHA-256 is recorded"):
        check(tmp_path, torch.ones(3))
    assert record_saved_model(tmp_path, tmp_path / "model") is None


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def zip_of_text(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.txt", "hello")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "No such file"),
        (os.mkdir, "not a file"),
        (os.mkfifo, "not a file"),
        (Path.touch, "not a torch state dict"),
        (zip_of_text, "zip archive, but not"),
        (lambda path: torch.save({"epoch": 1}, path), "holds no array"),
        (lambda path: torch.save(torch.ones(1).expand(10**12), path), "expands"),
        (lambda path: torch.save(MakesFolder(path.with_name("ran")), path), "could run code"),
    ],
)
def test_what_is_no_model_is_refused_with_the_cause(tmp_path, make, cause):
    ledgers.write_run(tmp_path)
    make(tmp_path / "model")
    with pytest.raises(InputError, match=cause):
        check_model(tmp_path, tmp_path / "model")
    assert not (tmp_path / "ran").exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("saved", ["torch", "npz", "safetensors"])
def test_a_damaged_file_is_refused_or_judged_but_never_crashes(tmp_path, saved):
    ledgers.write_run(tmp_path, models=[named(network().state_dict())])
    released = check(tmp_path, network().state_dict(), SAVED_BY[saved]).sha256
    rng, path, refused = random.Random(0), tmp_path / "model", 0
    data = path.read_bytes()
    for _ in range(60):
        at = rng.randrange(len(data))
        path.write_bytes(data[:at] + rng.choice([b"", rng.randbytes(1) + data[at + 1 :]]))
        try:
            result = check_model(tmp_path, path)
            assert bool(result) == (result.sha256 == released)
        except InputError:
            refused += 1
    assert refused > 10
