"""The strategy as a user of Flower meets it."""

import itertools
import logging
import random

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import FedAvg, FedAvgM, FedProx
from support.flower import (
    TamperingGrid,
    counted,
    descend,
    make_app,
    make_strategy,
    spike,
    train,
    warnings_of,
    weights,
    zeros,
)

from fedrdq import lattices
from fedrdq.accounting import account
from fedrdq.errors import InputError, SettingsError
from fedrdq.ledger import LEDGER_NAME, read_ledger
from fedrdq.strategies import RDQStrategy, rdq_mod
from fedrdq.strategies.local import LocalGrid


@pytest.mark.parametrize(
    "make",
    [
        FedAvg,
        lambda: FedAvgM(server_learning_rate=0.7, server_momentum=0.8),
        lambda: FedProx(proximal_mu=0.1),
        flower.FedAdam,
        flower.FedYogi,
        flower.FedAdagrad,
    ],
)
def test_with_little_noise_the_result_is_that_of_the_plain_strategy(make):
    plain = make().start(LocalGrid(make_app(descend, mods=[]), 4), zeros(), 4)
    private, _ = train(TamperingGrid(make_app(descend)), 4, make())
    assert weights(plain).min() > 0.01
    np.testing.assert_allclose(weights(private), weights(plain), atol=1e-3)


def test_two_lines_with_default_settings_keep_within_the_budget(caplog):
    caplog.set_level(logging.INFO, logger="flwr")
    strategy = RDQStrategy(FedAvg(), epsilon=3, delta=1e-5, clipping_norm=0.3)
    result = strategy.start(LocalGrid(make_app(), 12), zeros(), num_rounds=2)
    guarantee = strategy.guarantee()
    assert (strategy.plan.population, strategy.plan.slots, guarantee.rounds) == (12, 12, 2)
    assert 2.97 <= guarantee.epsilon <= 3
    assert weights(result).std() > 0.01
    assert "private at epsilon = " in caplog.text
    assert "Sampled 1 nodes" not in caplog.text
    assert "Received 1 results" not in caplog.text


def test_the_app_gets_its_own_record_keys_and_the_strategys_config():
    class Decaying(FedProx):
        def configure_train(self, server_round, arrays, config, grid):
            config["lr"] = config["lr"] / 2
            return super().configure_train(server_round, arrays, config, grid)

    seen = []
    app = ClientApp(mods=[rdq_mod])

    @app.train()
    def _(message, context):
        seen.append((set(message.content), dict(message.content["knobs"])))
        (model,) = message.content["net"].to_numpy_ndarrays(keep_input=False)
        return Message(RecordDict({"other-name": ArrayRecord([model + 0.1])}), reply_to=message)

    wrapped = Decaying(proximal_mu=0.5, arrayrecord_key="net", configrecord_key="knobs", weighted_by_key="n")
    model = ArrayRecord([np.zeros(8, np.float32)])
    result = make_strategy(wrapped).start(LocalGrid(app, 4), model, 2, train_config=ConfigRecord({"lr": 1.0}))
    assert seen[-1] == ({"net", "knobs"}, {"lr": 0.25, "proximal-mu": 0.5, "server-round": 2})
    np.testing.assert_allclose(result.arrays["0"].numpy(), 0.2, atol=1e-3)
    assert (wrapped.min_train_nodes, wrapped.min_available_nodes) == (2, 2)


@pytest.mark.parametrize(("options", "rate"), [({"fraction_train": 0.25}, 0.25), ({"fraction_train": 0.01}, 0.05)])
def test_fraction_train_and_min_train_nodes_set_the_expected_cohort(options, rate):
    _, summaries = train(TamperingGrid(nodes=40), 30, FedAvg(**options), population=40, seed=1)
    assert summaries[0].plan.sample_rate == rate
    assert np.mean([summary.cohort for summary in summaries]) == pytest.approx(40 * rate, rel=0.25)


def test_the_wrapped_strategy_sees_one_reply_with_the_mean_and_no_count(caplog):
    seen = []

    class Watching(FedAvg):
        def aggregate_train(self, server_round, replies):
            seen.extend(replies)
            return super().aggregate_train(server_round, replies)

    result, _ = train(wrapped=Watching())
    (reply,) = seen
    assert np.array_equal(reply.content["arrays"]["w"].numpy(), weights(result))
    assert [dict(metrics) for metrics in reply.content.metric_records.values()] == [{"num-examples": 1}]
    assert "Watching.aggregate_train will get one reply a round" in caplog.text


@pytest.mark.parametrize("returned", [None, zeros(3)])
def test_a_subclass_may_keep_the_model_but_not_return_another(returned):
    class Vetoing(FedAvgM):
        def aggregate_train(self, server_round, replies):
            return returned, super().aggregate_train(server_round, replies)[1]

    if returned is None:
        assert train(wrapped=Vetoing())[0].arrays == zeros()
    else:
        with pytest.raises(InputError, match="wrapped strategy's result is of another model"):
            train(wrapped=Vetoing())


class FirstReply(FedAvg):
    def aggregate_train(self, server_round, replies):
        return next(iter(replies)).content["arrays"], None


class LoggingMedian(flower.FedMedian):
    def aggregate_train(self, server_round, replies):
        return super().aggregate_train(server_round, replies)


@pytest.mark.parametrize(
    "wrapped",
    [
        flower.Krum(),
        flower.MultiKrum(),
        flower.Bulyan(),
        flower.FedMedian(),
        flower.FedTrimmedAvg(),
        flower.QFedAvg(client_learning_rate=0.1),
        flower.DifferentialPrivacyServerSideFixedClipping(FedAvg(), 1.0, 1.0, 2),
        FirstReply(),
        LoggingMedian(),
        make_strategy(),
    ],
    ids=lambda wrapped: type(wrapped).__name__,
)
def test_a_strategy_that_may_need_individual_updates_is_refused(wrapped):
    with pytest.raises(SettingsError, match=f"{type(wrapped).__name__} cannot be wrapped.*individual updates"):
        make_strategy(wrapped)


def test_no_round_runs_outside_start():
    with pytest.raises(SettingsError, match="only through start"):
        make_strategy().configure_train(1, zeros(), ConfigRecord(), TamperingGrid())


def test_training_stops_before_the_round_that_would_exceed_the_budget(caplog):
    strategy = make_strategy(noise_multiplier=4, epsilon=2)
    grid, released = TamperingGrid(), []
    result = strategy.start(grid, zeros(), 50, evaluate_fn=lambda _, arrays: released.append(arrays))
    rounds = len(grid.sent)
    assert 0 < rounds < 50
    assert strategy.guarantee().epsilon <= 2 < account([(strategy.plan, rounds + 1)], 1e-5).epsilon
    assert result.arrays == released[-1]
    assert any(f"Stopped after round {rounds} of 50" in line for line in warnings_of(caplog))

    again = strategy.start(grid, result.arrays, 50)
    assert len(grid.sent) == rounds
    assert again.arrays == result.arrays


def test_evaluate_fn_reaches_the_result_the_ledger_and_on_round(tmp_path):
    def evaluate(server_round, arrays):
        many = {f"class-{index}": 0.5 for index in range(300)}
        return MetricRecord({"height": float(arrays.pop("w").numpy()[0]), "list": [1, 2], **many})

    result, summaries = train(rounds=2, evaluate_fn=evaluate, run_dir=tmp_path)
    heights = [result.evaluate_metrics_serverapp[index]["height"] for index in range(3)]
    assert heights == pytest.approx([0, 0.125, 0.25], abs=1e-3)
    assert summaries[-1].metrics["height"] == heights[-1]
    entry = read_ledger(tmp_path / LEDGER_NAME).entries[-1]
    assert entry.public["height"] == heights[-1]
    traffic = {"payload_bytes": summaries[-1].payload_bytes, "downlink_bytes": summaries[-1].downlink_bytes}
    assert entry.operator == {"cohort": 4, "replies": 4, **traffic}
    assert counted(result) == [2, 2, 2, 2]


def test_by_default_clients_do_not_evaluate_and_the_result_has_none_of_their_figures():
    grid = TamperingGrid()
    result, _ = train(grid, 2)
    assert {message.metadata.message_type for messages in grid.sent for message in messages} == {"train"}
    assert result.train_metrics_clientapp == result.evaluate_metrics_clientapp == {}


def test_federated_evaluation_when_asked_for_returns_only_metrics(caplog):
    grid = TamperingGrid(node_config=lambda index: {"rdq-allow-evaluation": index != 3})
    result, _ = train(grid, federated_evaluation=True)
    assert result.evaluate_metrics_clientapp[1]["accuracy"] == pytest.approx(0.1)
    assert [list(reply.content) for reply in grid.received[1] if reply.has_content()] == [["metrics"]] * 3
    assert any("outside the guarantee" in line for line in warnings_of(caplog))


def test_inconsistent_evaluation_replies_do_not_end_the_training():
    def strip(call, replies):
        if call % 2 == 0:
            replies[0].content["metrics"].clear()
        return replies

    result, _ = train(TamperingGrid(tamper=strip), 2, federated_evaluation=True)
    assert counted(result) == [2, 2, 2, 2]
    assert result.evaluate_metrics_clientapp == {}


def test_only_the_seed_makes_a_run_repeatable(caplog):
    def run(seed, nodes=6):
        random.seed(0)
        np.random.seed(0)
        grid = TamperingGrid(nodes=nodes)
        return weights(train(grid, 3, population=8, sample_rate=0.5, noise_multiplier=1, seed=seed)[0])

    assert np.array_equal(run(1), run(1))
    assert any("NOT private" in line for line in warnings_of(caplog))
    assert not np.allclose(run(1), run(2), atol=0.1)
    assert not np.allclose(run(None), run(None), atol=0.1)


@pytest.mark.parametrize(
    ("lattice", "shaping"), [*itertools.product(lattices.NAMES, ["chi", "weibull"]), ("Z", "layered")]
)
def test_every_lattice_and_shaping_trains_and_fills_an_empty_slot(lattice, shaping):
    grid = TamperingGrid(tamper=lambda _, replies: replies[1:])
    result, (summary,) = train(grid, lattice=lattice.lower(), shaping=shaping, block=None)
    assert (summary.plan.lattice, summary.plan.shaping) == (lattice, shaping)
    assert counted(result) == [0, 1, 1, 1]
    assert 0.5e-4 < 4 * weights(result)[4:].std() < 2e-4


def test_the_sum_is_divided_by_the_expected_cohort_not_the_real_one():
    grid = TamperingGrid(make_app(lambda model, _: {"w": model["w"] + spike(0)}), nodes=20)
    result, (summary,) = train(grid, population=20, sample_rate=0.33, seed=0)
    assert weights(result)[0] == pytest.approx(0.5 * summary.cohort / 6.6, abs=1e-3)
