"""Which files a report reads and writes, and who may see what is in them."""

import stat

import pytest
from support import ledgers
from support.ledgers import PLAN
from support.reports import Report, report_of

from fedrdq.cli import main
from fedrdq.errors import InputError, LedgerError
from fedrdq.ledger import LEDGER_NAME, read_ledger
from fedrdq.report import write_report

SHAREABLE = ["ledger-shareable.jsonl", "report.html", "report.json"]


@pytest.fixture
def run(tmp_path):
    return ledgers.write(tmp_path / "run" / LEDGER_NAME, [PLAN] * 2).parent


def contents(folder):
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


def test_no_shareable_byte_depends_on_the_operators_figures(run, tmp_path):
    write_report(run, tmp_path / "before")
    with ledgers.open_ledger(run / LEDGER_NAME) as ledger:
        ledger.annotate(1, operator={"cohort": 3, "payload_bytes": 1, "accuracy": 0.1})
    write_report(run, tmp_path / "after")
    assert list(contents(tmp_path / "before")) == SHAREABLE
    assert contents(tmp_path / "before") == contents(tmp_path / "after")


def test_a_reviewer_recomputes_the_same_report_from_the_shareable_ledger(run, tmp_path):
    write_report(run, tmp_path / "sent")
    sent = contents(tmp_path / "sent")
    write_report(tmp_path / "sent" / SHAREABLE[0], tmp_path / "check")
    write_report(tmp_path / "sent" / SHAREABLE[0])
    assert sent == contents(tmp_path / "check") == contents(tmp_path / "sent")


def test_the_operators_version_is_marked_private_and_apart(run, tmp_path):
    page = write_report(run, tmp_path / "out", operator=True)
    report = Report(page)
    assert list(contents(page.parent)) == ["report-operator.html", "report-operator.json"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in page.parent.iterdir()} == {0o600}
    assert "Operator only: do not share" in report.text
    assert report.plots[-2:] == ["Uplink bytes", "Cohort size"]
    assert report.data["operator"]["cohort"] == {"rounds": [1, 2], "values": [70_001, 70_002]}


def test_a_live_run_can_be_reported_again_and_again(run):
    with ledgers.open_ledger(run / LEDGER_NAME) as ledger:
        assert Report(write_report(run)).data["rounds"] == 2
        ledger.charge(PLAN)
        assert Report(write_report(run)).data["rounds"] == read_ledger(run / SHAREABLE[0]).rounds == 3


@pytest.mark.parametrize("name", SHAREABLE)
def test_another_runs_file_is_not_replaced(run, tmp_path, name):
    report_of(tmp_path / "other", [PLAN])
    (tmp_path / "other" / name).rename(run / name)
    before = contents(run)
    with pytest.raises(InputError, match=f"{name} exists and is not from this ledger"):
        write_report(run)
    assert contents(run) == before


@pytest.mark.parametrize(("plans", "seeded"), [([PLAN], False), ([], True)])
def test_a_ledger_rolled_back_behind_its_shareable_copy_is_refused(run, tmp_path, plans, seeded):
    backup = (run / LEDGER_NAME).read_bytes()
    report_of(run, plans, seeded=seeded)
    (run / LEDGER_NAME).write_bytes(backup)
    for options in ({}, {"operator": True}, {"out_dir": tmp_path / "elsewhere"}):
        with pytest.raises(LedgerError, match="with 2 rounds, does not continue its earlier copy"):
            write_report(run, **options)


def test_a_ledger_that_was_rolled_back_and_trained_again_is_refused(run):
    backup = (run / LEDGER_NAME).read_bytes()
    write_report(ledgers.write_run(run))
    (run / LEDGER_NAME).write_bytes(backup)
    with pytest.raises(LedgerError, match="does not continue its earlier copy"):
        write_report(ledgers.write_run(run))


def test_a_file_is_no_place_for_a_report(run):
    with pytest.raises(InputError, match="needs a folder"):
        write_report(run, run / LEDGER_NAME)


def test_a_shareable_copy_never_stands_in_for_a_lost_ledger(run):
    write_report(run)
    (run / LEDGER_NAME).unlink()
    with pytest.raises(LedgerError, match=r"holds no ledger\.jsonl.*name the file"):
        write_report(run)


@pytest.mark.parametrize(("flags", "page"), [([], "report.html"), (["--operator"], "report-operator.html")])
def test_the_command_prints_the_statement_and_the_digest(run, tmp_path, capsys, flags, page):
    assert main(["report", str(run), "--out", str(tmp_path / "out"), *flags]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == Report(tmp_path / "out" / page).data["statement"]
    assert lines[1] == f"Ledger digest: {read_ledger(run / LEDGER_NAME).digest}"


def test_the_command_writes_nothing_from_a_damaged_ledger(run, capsys):
    (run / LEDGER_NAME).write_bytes((run / LEDGER_NAME).read_bytes()[:-2])
    assert main(["report", str(run)]) == 2
    assert "cut short" in capsys.readouterr().err
    assert not list(run.glob("report*"))
