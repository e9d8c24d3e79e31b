"""examples/deployment, on a real SuperLink and real SuperNodes."""

import json
import re
import shutil
import signal
import socket
import stat
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support.leaks import Haystack, read_notes

from fedrdq.ledger import LEDGER_NAME, read_ledger

KEYS = ("private-key", "shared-secret", "channel-key", "vote-key", "stream-key")
PLAIN_ARRAYS = ("trained-model", "update", "clipped-update")


def text_of(path):
    return path.read_text(errors="replace") if path.exists() else ""


def rewrite(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def add_spy(user, example):
    """Make the copied app write down its secrets, outside the deployment's folder."""
    package, folder = example / "app" / "clinics", user.work / "spy"
    shutil.copy(Path(__file__).with_name("spy.py"), package)
    (package / "__init__.py").write_text("from . import spy\n")
    folder.mkdir()
    user.environment["SPY_FOLDER"] = str(folder)
    return folder


def check_nothing_leaks(notes, database, logs, replies, final_model):
    assert len(notes["payload"]) >= replies
    assert all(len(notes[kind]) >= replies for kind in KEYS + PLAIN_ARRAYS)
    for searcher in (database, logs):
        assert not [kind for kind in KEYS if any(map(searcher.has_bytes, notes[kind]))]
        assert not [kind for kind in PLAIN_ARRAYS if any(map(searcher.has_array, notes[kind]))]
    # The same search does find what travels: the replies, both ends' public keys, and the released models.
    assert sum(map(database.has_bytes, notes["payload"])) >= replies
    assert sum(map(database.has_bytes, notes["public-key"])) >= replies + 3
    assert len(notes["coded-model"]) >= 3 and all(database.has_bytes(data[-16:]) for data in notes["coded-model"])
    assert logs.has_array(final_model.astype("<f8").tobytes())


def test_it_trains_through_a_nodes_restart_and_leaks_nothing(user):
    example, out = user.copy("deployment"), user.work / "the operator's run"
    spy_folder = add_spy(user, example)
    rewrite(example / "app/pyproject.toml", "min-nodes = 2", "min-nodes = 3")  # So round 2 waits for the restart.
    database, logs, stopped = Haystack(), Haystack(), []

    def meanwhile(process):
        database.read(out.glob("server/state.db*"))  # SQLite reuses its pages, so one look at the end would not do.
        if not stopped and re.search(r"ROUND 1\].*Received successfully", text_of(out / "logs/node-2.log"), re.S):
            stopped.append(user.program("flower-supernode", "node-2"))
            stopped[0].terminate()

    code, output = user.run(sys.executable, example / "run.py", "--out", out, meanwhile=meanwhile)
    assert code == 0, output
    assert not user.processes.alive()
    assert not list(user.home.iterdir())
    assert stat.S_IMODE(out.stat().st_mode) == 0o700

    report = json.loads((out / "run/report.json").read_text())
    assert (report["status"], report["rounds"]) == ("private", 3) and 7.9 < report["epsilon"] <= 8
    assert str(out / "run/report.html") in output and (out / "run/report.html").exists()
    final_model = np.load(out / "run/weights.npy")
    assert final_model.any()
    assert "passes only /v1/fleet/" in output

    first_id, second_id = re.findall(r"SuperNode ID: (\d+)", text_of(out / "logs/node-2.log"))
    assert first_id == second_id
    replies = [entry.operator["replies"] for entry in read_ledger(out / "run" / LEDGER_NAME).entries]
    assert replies == [2, 3, 3], output
    assert output.count(f"node {first_id} loses its slot") == 1

    database.read(out.glob("server/state.db*"))
    logs.add(output.encode())
    logs.read(path for path in out.rglob("*") if path.is_file() and not path.name.startswith("state.db"))
    assert logs.searcher().has_bytes(f"SuperNode ID: {first_id}".encode())
    check_nothing_leaks(read_notes(spy_folder), database.searcher(), logs.searcher(), int(sum(replies)), final_model)


@pytest.mark.parametrize("event", ["ctrl-c", "superlink dies"])
def test_nothing_is_left_running(user, event):
    example, out, sent = user.copy("deployment"), user.work / "out", []
    if without_nginx := event == "superlink dies":
        rewrite(example / "proxy.py", 'which("nginx"', 'which("no-such-program"')

    def meanwhile(process):
        if not sent and (out / "logs/node-1.log").exists():
            sent.append(len(user.processes.alive()))
            if event == "ctrl-c":
                process.send_signal(signal.SIGINT)
            else:
                user.program("flower-superlink").kill()

    # A shell's background job ignores SIGINT, and would pass that on.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        code, output = user.run(sys.executable, example / "run.py", "--out", out, meanwhile=meanwhile)
    finally:
        signal.signal(signal.SIGINT, previous)
    expected_code, message = (130, "Interrupted") if event == "ctrl-c" else (1, "error: superlink has exited")
    assert code == expected_code and message in output, output
    assert ("apt-get install nginx" in output) == without_nginx
    assert sent[0] >= 3 and not user.processes.alive()


def test_a_folder_with_files_is_refused(user):
    code, output = user.run(sys.executable, user.copy("deployment") / "run.py", "--out", user.work)
    assert code == 1 and "is not empty" in output
    assert [path.name for path in user.work.iterdir()] == ["deployment"]


def test_credentials_are_private_and_never_overwritten(tmp_path, launcher):
    credentials = launcher("credentials")
    credentials.write_tls(tmp_path, ["flower.example.org", "::1"])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert stat.S_IMODE((tmp_path / "server.key").stat().st_mode) == 0o600
    with pytest.raises(FileExistsError, match="never overwritten"):
        credentials.write_tls(tmp_path, ["flower.example.org"])
    with pytest.raises(ValueError, match="without a port"):
        credentials.write_tls(tmp_path / "other", ["flower.example.org:8000"])
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_the_traffic_count_sees_the_saving_in_both_directions(user):
    parameters = 2**20
    script = user.copy("deployment") / "measure_traffic.py"
    options = f"--parameters {parameters} --rounds 1 --slots 10 --idle-seconds 1".split()
    code, output = user.run(sys.executable, script, *options)
    assert code == 0 and not user.processes.alive(), output
    (results,) = user.work.glob("runs/traffic-*/traffic.json")
    plain, private = json.loads(results.read_text())["per_round"]
    for size in (plain["uplink"], plain["downlink"]):
        assert 4 * parameters < size < 5 * parameters
    assert 0 < private["payload"] < private["uplink"] < plain["uplink"] / 10
    assert plain["downlink"] / 10 < private["downlink"] < plain["downlink"] / 4  # The whole model, rounded.


def test_the_relays_connections_share_one_line(launcher):
    with socket.create_server(("127.0.0.1", 0)) as server, launcher("relay").Relay(server.getsockname()[1], 8) as relay:
        started = time.monotonic()
        for _ in range(4):
            with socket.create_connection(("127.0.0.1", relay.port)) as sender:
                sender.sendall(bytes(50_000))
        for _ in range(4):
            with server.accept()[0] as receiver:
                assert len(receiver.recv(50_000, socket.MSG_WAITALL)) == 50_000
        assert time.monotonic() - started > 0.19  # No machine's load can make it too fast.
        assert relay.take_counts() == {"uplink": 200_000}
