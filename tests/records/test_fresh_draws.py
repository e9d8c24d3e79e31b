"""A record's random draws are its own, whatever seeds the app or another record sets."""

import random
import types

import numpy as np
import pytest
import torch
from support.silo_sums import labelled, net, silo_sum
from torch import nn
from torch.nn import functional
from torch.utils.data import ConcatDataset, Subset

from fedrdq.strategies.client.silo.generators import Generators

ROWS = labelled(torch.randn(7, 6, generator=torch.Generator().manual_seed(0)))
SHARED_RNG = np.random.default_rng(0)
COUNT = 12
PLACES = [(torch.eye(COUNT)[place], torch.zeros(())) for place in range(COUNT)]


def held_generators():
    return {
        "of_torch": torch.Generator().manual_seed(0),
        "of_numpy": np.random.default_rng(0),
        "legacy": np.random.RandomState(0),
        "of_python": random.Random(0),
    }


DRAWS = {
    "torch": lambda s: torch.rand(()),
    "dropout": lambda s: functional.dropout(torch.linspace(0, 1, 999).sqrt()).mean(),
    "numpy": lambda s: np.random.rand(),
    "random": lambda s: random.random(),
    "own torch": lambda s: torch.rand((), generator=s.of_torch),
    "own numpy": lambda s: s.of_numpy.random(),
    "own legacy": lambda s: s.legacy.rand(),
    "own random": lambda s: s.of_python.random(),
    "global": lambda s: SHARED_RNG.random(),
    "system": lambda s: np.random.default_rng().random(),
}


def seed_everything():
    torch.manual_seed(0)
    np.random.seed(0)
    random.seed(0)
    SHARED_RNG.bit_generator.state = np.random.PCG64(0).state


def draws_of(draw, where, **options):
    """What each record drew. The gradient of record i is its draw, a tenth of it, at coordinate i."""

    class Augmented(types.SimpleNamespace):
        def __len__(self):
            return COUNT

        def __getitem__(self, place):
            return PLACES[place][0] * draw(self), PLACES[place][1]

    def forward(self, x):
        return x @ self.w * (draw(self) if where == "model" else 1)

    def loss(self, output, target):
        return output * (draw(self) if where == "loss" else 1) / 10

    seed_everything()
    model = net(forward, w=nn.Parameter(torch.zeros(COUNT)), **held_generators())
    dataset = ConcatDataset([Subset(Augmented(**held_generators()), range(COUNT))]) if where == "data" else PLACES
    return 10 * silo_sum(model, dataset, net(loss, **held_generators()), **options)


@pytest.mark.parametrize("where", ["model", "loss", "data"])
@pytest.mark.parametrize("name", DRAWS)
def test_each_record_draws_afresh_though_the_app_sets_its_seeds(name, where):
    draws = np.concatenate([draws_of(DRAWS[name], where) for _ in range(2)])
    assert len(set(draws)) >= 2 * COUNT - 1
    assert draws.min() > 0


def test_without_fresh_seeds_the_draws_would_repeat(monkeypatch):
    monkeypatch.setattr(Generators, "seed", lambda *args, **options: None)
    assert np.array_equal(*(draws_of(DRAWS["dropout"], "model") for _ in range(2)))


@pytest.mark.parametrize("name", [name for name in DRAWS if name != "system"])
def test_a_seeded_run_repeats(name):
    first, same, other = (draws_of(DRAWS[name], "model", seed=seed) for seed in (b"a", b"a", b"b"))
    assert np.array_equal(first, same)
    assert not np.allclose(first, other)


def hidden_seed(self):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.rand(())


@pytest.mark.parametrize("where", ["model", "loss", "data"])
@pytest.mark.parametrize(
    "draw",
    [
        lambda s: torch.manual_seed(0) and torch.rand(()),
        lambda s: torch.rand((), generator=torch.Generator().manual_seed(0)),
        hidden_seed,
    ],
)
def test_code_that_seeds_itself_gives_a_record_the_same_draw_in_any_place(draw, where):
    assert draws_of(draw, where) == pytest.approx(float(draw(None)))


def test_one_record_that_seeds_does_not_fix_the_others_draws():
    def forward(self, x):
        if x[0, 0]:
            seed_everything()
        return x @ self.w * (torch.rand(()) + np.random.rand() + random.random())

    model = net(forward, w=nn.Parameter(torch.zeros(COUNT)))
    first, second = (silo_sum(model, PLACES, lambda output, _: output / 10) for _ in range(2))
    assert (first == second).tolist() == [True] + [False] * (COUNT - 1)


def test_the_apps_generators_go_on_where_they_were():
    def next_draws(step):
        model = net(lambda s, x: s.a(x) * sum(draw(s) for draw in DRAWS.values()), a=nn.Linear(6, 3))
        vars(model).update(held_generators())
        seed_everything()
        step(model)
        return [float(draw(model)) for name, draw in DRAWS.items() if name != "system"]

    assert next_draws(lambda model: silo_sum(model, ROWS)) == next_draws(lambda model: None)
