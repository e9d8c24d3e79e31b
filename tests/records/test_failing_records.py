"""A record that fails counts as zero, alone, and the node's log says so."""

import sys

import pytest
import torch
from support.silo_sums import assert_same, autograd_sum, labelled, net, seeded, silo_sum
from torch import nn
from torch.nn import functional

ROWS = labelled(torch.randn(7, 6, generator=torch.Generator().manual_seed(0)))


def overflow_the_stack():
    return overflow_the_stack()


@pytest.mark.parametrize("where", ["model", "data"])
@pytest.mark.parametrize(
    "fail",
    [
        sys.exit,
        lambda: next(iter(())),
        overflow_the_stack,
        lambda: torch.empty(2**60),
        lambda: (torch.set_grad_enabled(False), 1 / 0),
    ],
    ids=["exit", "StopIteration", "recursion", "memory", "grad mode"],
)
def test_no_failure_of_a_record_costs_more_than_that_record(fail, where, caplog):
    class Failing(list):
        def __getitem__(self, place):
            return fail() if place == 0 else super().__getitem__(place)

    def build():
        return net(lambda s, x: fail() if x.shape[1] == 1 else s.a(x), a=nn.Linear(6, 3))

    dataset = (Failing if where == "data" else list)([(torch.ones(1), 0), *ROWS])
    total = silo_sum(seeded(build), dataset)
    assert_same(total, autograd_sum(build, ROWS))
    assert caplog.messages[-1] == "1 of the 8 records drawn count as zero"


def test_a_bad_record_does_not_move_its_neighbours_to_another_way():
    """Under vmap, torch does not check that a class is in range. So the two ways differ on such a record."""

    def loss_fn(output, target):
        return (output - functional.one_hot(target, 3)).square().sum() + output.gather(1, target[:, None] // 9).sum()

    model, odd = nn.Linear(6, 3), [(x, torch.tensor(5)) for x, _ in ROWS]
    assert_same(
        silo_sum(model, [(ROWS[0][0], torch.tensor(99)), *odd, *ROWS], loss_fn), silo_sum(model, odd + ROWS, loss_fn)
    )


def test_a_dataset_that_reuses_its_buffer_gives_each_record():
    class Buffered(list):
        buffer = torch.zeros(6)

        def __getitem__(self, place):
            return self.buffer.copy_(ROWS[place][0]), ROWS[place][1]

    model = nn.Linear(6, 3)
    assert_same(silo_sum(model, Buffered(ROWS)), silo_sum(model, ROWS))


@pytest.mark.parametrize(
    ("dataset", "loss_fn", "words"),
    [([None] * 3, None, "all 3 records drawn failed"), (ROWS, lambda output, y: 0 * output, "gradients is zero")],
)
def test_a_step_that_learns_nothing_is_an_error_in_the_nodes_log(dataset, loss_fn, words, caplog):
    assert not silo_sum(nn.Linear(6, 3), dataset, loss_fn).any()
    (error,) = [entry.getMessage() for entry in caplog.records if entry.levelname == "ERROR"]
    assert words in error
    assert "records.rehearse" in error
