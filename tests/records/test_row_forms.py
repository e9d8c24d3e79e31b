"""The forms that records, outputs and datasets come in, and the rehearsal that tries them."""

import collections
import os
import types

import numpy as np
import pytest
import torch
from support.silo_sums import assert_same, autograd_sum, labelled, net, seeded, silo_sum
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils import data

from fedrdq.errors import InputError, SettingsError
from fedrdq.strategies import records

ROWS = labelled(torch.randn(5, 6, generator=torch.Generator().manual_seed(0)))
Pair = collections.namedtuple("Pair", "left right")


def linear():
    return nn.Linear(6, 3)


def joined(self, left, right):
    return self.a(torch.cat([left, right], 1))


def plain(self, x):
    return self.a(x)


# A row from (x, y), the forward pass, and the loss.
FORMS = {
    "NumPy": (lambda x, y: (x.numpy()[::-1].copy()[::-1], np.int64(y)), plain, cross_entropy),
    "lists": (lambda x, y: [x.tolist(), int(y)], plain, nn.CrossEntropyLoss(reduction="none")),
    "tuple whole": (lambda x, y: ((x[:2], x[2:]), y), lambda s, both: joined(s, *both), cross_entropy),
    "tuple spread": (lambda x, y: ((x[:2], x[2:]), y), joined, cross_entropy),
    "optional": (lambda x, y: ((x[:2], x[2:]), y), lambda s, a, b=None: joined(s, a, b), cross_entropy),
    "three columns": (lambda x, y: (x[:2], x[2:], y), joined, cross_entropy),
    "namedtuple": (lambda x, y: Pair(Pair(x[:2], x[2:]), y), lambda s, p: joined(s, p.left, p.right), cross_entropy),
    "dict whole": (lambda x, y: ({"x": x, "note": None}, y), lambda s, x: s.a(x["x"]), cross_entropy),
    "dict spread": (lambda x, y: ({"left": x[:2], "right": x[2:]}, y), joined, cross_entropy),
    "dict of one": (lambda x, y: (collections.UserDict(x=x), y), plain, cross_entropy),
    "dict target": (lambda x, y: (x, {"y": y, "id": "a"}), plain, lambda out, t: cross_entropy(out, t["y"])),
    "dict output": (lambda x, y: (x, y), lambda s, x: {"z": s.a(x)}, lambda out, y: cross_entropy(out["z"], y)),
    "object": (lambda x, y: (types.SimpleNamespace(x=x), y), lambda s, o: s.a(o.x[None]), cross_entropy),
    "columns": (lambda x, y: {"x": x, "label": y, "id": 7}, plain, cross_entropy),
    "one feature": (lambda x, y: {"image": x, "label": y}, plain, cross_entropy),
    "row as target": (lambda x, y: {"x": x, "grade": y}, plain, lambda out, row: cross_entropy(out, row["grade"])),
    "own loss": (lambda x, y: {"x": x, "y": y}, lambda s, row: cross_entropy(s.a(row["x"]), row["y"]), None),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_sum(name, caplog):
    row, forward, loss_fn = FORMS[name]
    dataset = [row(*record) for record in ROWS]
    for micro_batch in (1, 4):
        total = silo_sum(net(forward, a=seeded(linear)), dataset, loss_fn, micro_batch=micro_batch)
        assert_same(total, autograd_sum(linear, ROWS))
    assert caplog.text == ""


class Classifier(nn.Module):
    """It is called, and answers, as Hugging Face's models do."""

    def __init__(self, output=types.SimpleNamespace):
        super().__init__()
        self.table, self.output = nn.Embedding(9, 3), output

    def forward(self, input_ids=None, attention_mask=None, labels=None, **options):
        logits = self.table(input_ids)
        logits = (logits if attention_mask is None else logits * attention_mask[..., None]).mean(1)
        return self.output(loss=None if labels is None else cross_entropy(logits, labels), logits=logits)


TEXTS = [([1, 2, 3], 0), ([4], 1), ([5, 6, 7], 2), ([8, 1], 1)]


@pytest.mark.parametrize("output", [types.SimpleNamespace, dict])
@pytest.mark.parametrize("loss_fn", [None, cross_entropy])
@pytest.mark.parametrize(
    "row",
    [
        lambda ids, y: {"input_ids": ids, "attention_mask": [1] * len(ids), "labels": y},
        lambda ids, y: {"text": "a note", "input_ids": torch.tensor(ids), "label": y},
        lambda ids, y: ({"input_ids": ids}, y),
    ],
)
def test_hugging_face_rows(row, loss_fn, output):
    tensors = [(torch.tensor(ids), y) for ids, y in TEXTS]
    wanted = autograd_sum(Classifier, tensors, lambda out, y: cross_entropy(out.logits, y))
    assert_same(silo_sum(seeded(lambda: Classifier(output)), [row(*text) for text in TEXTS], loss_fn), wanted)


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(())

    def __len__(self):
        return 0


@pytest.mark.parametrize(
    ("dataset", "remedy"),
    [
        (data.DataLoader([]), r"\.dataset"),
        (data.Subset(data.DataLoader(ROWS), [0]), r"\.dataset"),
        (data.RandomSampler(ROWS), "the dataset that the sampler"),
        (data.BatchSampler([], 2, False), "the dataset that the sampler"),
        (Stream(), r"list\(dataset\)"),
        (zip([], [], strict=True), r"list\(dataset\)"),
        ({"x": [], "y": []}, "a list of rows"),
        (type("DataFrame", (list,), {"iloc": None})(), "to_dict"),
        ("records.csv", "not the name"),
        (None, "has a length"),
    ],
)
def test_a_dataset_that_cannot_work_is_refused_with_the_remedy(dataset, remedy):
    with pytest.raises(SettingsError, match=remedy):
        silo_sum(linear(), dataset)


@pytest.mark.parametrize(("loss_fn", "remedy"), [(nn.MSELoss, r"MSELoss\(\)"), ("mse", "must be a function")])
def test_a_loss_that_cannot_work_is_refused(loss_fn, remedy):
    with pytest.raises(SettingsError, match=remedy):
        silo_sum(linear(), [], loss_fn)


def test_the_rehearsal_gives_the_gradients_norm(caplog):
    model, (x, y) = linear(), ROWS[0]
    slopes = torch.autograd.grad(cross_entropy(model(x), y), list(model.parameters()))
    assert records.rehearse(model, (x, y), cross_entropy) == pytest.approx(float(nn.utils.get_total_norm(slopes)))
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("example", "loss_fn", "cause"),
    [
        ((torch.ones(5), 0), cross_entropy, "shapes cannot be multiplied"),
        ((torch.full((6,), torch.nan), 0), cross_entropy, "norm nan"),
        (ROWS[0], lambda output, y: 0 * output, "norm 0"),
        (ROWS[0], lambda output, y: output.detach(), "does not require grad"),
        (ROWS[0], None, "Pass loss_fn"),
    ],
)
def test_the_rehearsal_names_the_cause(example, loss_fn, cause):
    with pytest.raises(InputError, match=cause):
        records.rehearse(linear(), example, loss_fn)


def test_the_rehearsal_shapes_lazy_layers_and_warns_of_unused_ones(caplog):
    model = net(plain, a=nn.LazyLinear(3), spare=nn.Linear(1, 1, bias=False))
    records.rehearse(model, ROWS[0], cross_entropy)
    assert tuple(records.initial_arrays(model)["a.weight"].shape) == (3, 6)
    assert "No gradient reaches spare.weight." in caplog.text


def test_the_rehearsal_warns_of_state_that_is_out_of_reach(monkeypatch, caplog):
    def forward(self, x):
        os.environ["MARKS"] += "|"
        return self.a(x) * len(os.environ["MARKS"])

    monkeypatch.setenv("MARKS", "")
    records.rehearse(net(forward, a=linear()), ROWS[0], cross_entropy)
    assert "the guarantee does not hold" in caplog.text
