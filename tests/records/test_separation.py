"""What a pass writes to the model or the loss does not reach the next record."""

import collections
import dataclasses
import itertools
import types

import numpy as np
import pytest
import torch
from support.silo_sums import CLIP, assert_same, autograd_sum, labelled, net, seeded, silo_sum
from torch import nn
from torch.nn import functional

from fedrdq.errors import SettingsError
from fedrdq.strategies.client.silo.saved_state import SavedState

ROWS = labelled(torch.randn(7, 6, generator=torch.Generator().manual_seed(0)))
CALLS = 0


@dataclasses.dataclass(slots=True)
class Slotted:
    calls: int = 0


def bump(owner, name):
    setattr(owner, name, getattr(owner, name, 0) + 1)
    return getattr(owner, name)


def count_globally(self, x):
    global CALLS
    CALLS += 1
    return CALLS


def count_in_a_closure():
    calls = 0

    def count():
        nonlocal calls
        calls += 1
        return calls

    return count


def cached(self, x):
    if self.cache is None:
        self.cache = x.mean()
    return self.cache


def reassigned(self, x):
    self.mean = 0.5 * self.mean + x.mean()
    return self.mean


def new_data(self, x):
    self.a.bias.data = self.a.bias.data + 1
    return 1


def thawing(self, x):
    scale = 1 + self.mean.requires_grad
    self.mean.requires_grad_()
    return scale


# Each writes to the model, and returns a factor for its output.
WRITES = {
    "counter": lambda s, x: bump(s, "calls"),
    "class attribute": lambda s, x: bump(type(s), "runs"),
    "global": count_globally,
    "closure": lambda s, x: s.count(),
    "slots": lambda s, x: bump(s.slotted, "calls"),
    "namespace": lambda s, x: bump(s.space, "calls"),
    "cache": cached,
    "list": lambda s, x: s.bank.append(x.mean()) or sum(s.bank),
    "deque": lambda s, x: s.queue.append(1) or len(s.queue),
    "Counter": lambda s, x: s.tally.update("a") or s.tally["a"],
    "array": lambda s, x: float(np.add(s.array, 1, out=s.array)[0]),
    "buffer": lambda s, x: s.mean.add_(x.mean()),
    "buffer with a history": lambda s, x: s.mean.add_(s.a(x).mean()),
    "view with a history": lambda s, x: s.view.add_(s.a(x).mean()),
    "resized buffer": lambda s, x: s.view.new_ones(()) * len(s.grown.resize_(len(s.grown) + 1)),
    "reassigned buffer": reassigned,
    "through data": lambda s, x: s.a.weight.data.mul_(x.mean()).sum(),
    "frozen weight": lambda s, x: s.frozen.data.add_(x.mean()),
    "new data": new_data,
    "requires_grad": thawing,
    "gradient hook": lambda s, x: s.a.bias.register_hook(lambda slope: 2 * slope) and 1,
    "forward hook": lambda s, x: s.a.register_forward_hook(lambda layer, inputs, y: 2 * y) and 1,
    "mode": lambda s, x: (1 + s.training) * (s.eval() is s),
    "input": lambda s, x: x.mul_(2).mean(),
}


def writer(write):
    def forward(self, x):
        factor = write(self, x)
        return self.a(x) * factor

    model = net(forward, a=nn.Linear(6, 3), cache=None, bank=[], queue=collections.deque(), array=np.zeros(1))
    model.slotted, model.space, model.tally = Slotted(), types.SimpleNamespace(), collections.Counter(a=1)
    model.count, model.view, model.grown = count_in_a_closure(), torch.zeros(2)[:1], torch.zeros(2)
    model.frozen = nn.Parameter(torch.ones(()), requires_grad=False)
    model.register_buffer("mean", torch.ones(()))
    return model


@pytest.mark.parametrize("name", WRITES)
def test_every_record_meets_the_same_model_and_the_silo_gets_its_own_back(name, caplog):
    def build():
        global CALLS
        CALLS = 0
        return writer(WRITES[name])

    wanted, model = autograd_sum(build, ROWS), seeded(build)
    for micro_batch in (1, 3, 1):
        assert_same(silo_sum(model, ROWS, micro_batch=micro_batch), wanted)
    assert caplog.text == ""


def test_without_the_snapshot_state_would_show(monkeypatch):
    def build():
        return writer(WRITES["cache"])

    monkeypatch.setattr(SavedState, "restore", lambda self: None)
    assert np.linalg.norm(silo_sum(seeded(build), ROWS, micro_batch=1) - autograd_sum(build, ROWS)) > CLIP


def test_a_loss_with_state_and_parameters_starts_afresh():
    def forward(self, output, target):
        self.centre.lerp_(output.detach()[0], 0.5)
        return functional.cross_entropy((output - self.centre) * self.scale, target) * bump(self, "calls")

    def build():
        return nn.Linear(6, 3)

    loss_fn = net(forward, centre=torch.zeros(3), scale=nn.Parameter(torch.ones(())))
    assert_same(silo_sum(seeded(build), ROWS, loss_fn), autograd_sum(build, ROWS, loss_fn))
    assert loss_fn.scale.grad is None


def test_the_silos_model_keeps_its_mode_and_gradients():
    model = nn.Sequential(nn.Linear(6, 3), nn.Dropout()).eval()
    model[0].bias.grad = slope = torch.ones(3)
    assert_same(silo_sum(model, ROWS, seed=b"0"), silo_sum(nn.Sequential(*model), ROWS, seed=b"0"))
    assert not model[1].training
    assert model[0].weight.grad is None
    assert model[0].bias.grad is slope
    assert slope.tolist() == [1, 1, 1]


def test_state_that_cannot_be_put_back_is_refused():
    with pytest.raises(SettingsError, match=r"holds an iterator \(count\)"):
        silo_sum(net(lambda s, x: s.a(x) * next(s.steps), a=nn.Linear(6, 3), steps=itertools.count(1)), [])
