"""Failures in code that Flower runs outside the mods, and messages that outlive their round."""

import pytest
from flwr.app import Error, Message, RecordDict
from flwr.common.constant import ErrorCode
from support.flower import FIRST, TamperingGrid, counted, make_app, make_strategy, train, zeros

from fedrdq.strategies import rdq_mod

SECRET = "patient 4711"


def with_lifespan(where, error, mods=(rdq_mod,)):
    app = make_app(mods=mods)

    @app.lifespan()
    def _(context):
        if where == "set-up" and context.node_id == FIRST:
            raise error(SECRET)
        yield
        if where == "teardown":
            raise error(SECRET)

    return app


@pytest.mark.parametrize("error", [ValueError, SystemExit])
@pytest.mark.parametrize(("where", "expected"), [("set-up", [0, 1, 1, 1]), ("teardown", [1, 1, 1, 1])])
def test_a_lifespans_exception_stays_on_the_node_and_withholds_no_reply(where, expected, error, caplog):
    grid = TamperingGrid(with_lifespan(where, error))
    assert counted(train(grid)[0]) == expected
    assert not any(SECRET in reply.error.reason for reply in grid.received[0] if reply.has_error())
    assert SECRET in caplog.text


def test_an_exception_in_an_earlier_mod_stays_on_the_node():
    def earlier(message, context, call_next):
        raise ValueError(SECRET)

    grid = TamperingGrid(make_app(mods=[earlier, rdq_mod]))
    train(grid)
    assert [SECRET in reply.error.reason for reply in grid.received[0]] == [False] * 4


def test_an_app_without_the_mod_is_left_as_flower_made_it():
    grid = TamperingGrid(with_lifespan("set-up", ValueError, mods=()))
    assert SECRET in grid.deliver(Message(RecordDict({"arrays": zeros()}), FIRST, "train")).error.reason


@pytest.mark.parametrize("code", [0, ErrorCode.LOAD_CLIENT_APP_EXCEPTION, ErrorCode.CLIENT_APP_RAISED_EXCEPTION, 99])
def test_text_that_the_mod_did_not_write_stays_out_of_the_servers_log(code, caplog):
    grid = TamperingGrid(tamper=lambda _, r: [Message(Error(code, SECRET), reply_to=m) for m in grid.sent[-1]])
    train(grid, federated_evaluation=True)
    assert caplog.text.count("loses its slot") == caplog.text.count("did not evaluate") == 4
    assert "4711" not in caplog.text


def test_messages_expire_with_their_round():
    grid = TamperingGrid()
    make_strategy(federated_evaluation=True).start(grid, zeros(), 1, timeout=20)
    assert [[message.metadata.ttl for message in sent] for sent in grid.sent] == [[20] * 4] * 2


def test_a_node_does_not_train_for_a_closed_round():
    grid = TamperingGrid()
    train(grid)
    stale = grid.sent[0][0]
    stale.metadata.created_at -= 3700
    assert "expired" in TamperingGrid(make_app(lambda *_: pytest.fail("the app ran"))).deliver(stale).error.reason
