"""The command's dispatcher, and what importing the package loads."""

import argparse
import subprocess
import sys

import pytest

from fedrdq import __version__
from fedrdq.cli import main
from fedrdq.cli.flag_types import count, number

ACCOUNT = "account --noise-multiplier 5 --sample-rate 1 --population 10 --rounds 5 --delta 1e-5 --parameters 100"


def python(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)


def test_the_core_loads_no_heavy_package():
    done = python("import sys, fedrdq, fedrdq.cli, fedrdq.strategies; print(*sys.modules)")
    assert "fedrdq.channel" in done.stdout.split()
    assert not {"torch", "flwr", "ray", "matplotlib", "sklearn", "dp_accounting"} & set(done.stdout.split())


def test_a_missing_extra_is_named():
    hide = "import sys; sys.modules.update(torch=None, ray=None, sklearn=None, tqdm=None, matplotlib=None)"
    done = python(f"{hide}; from fedrdq.cli import main; sys.exit(main(['simulate']))")
    assert done.returncode == 2
    assert "'simulation' extra" in done.stderr


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"fedrdq {__version__}\n"


def test_a_misspelt_command_gets_a_suggestion(capsys):
    assert main(["acount"]) == 2
    assert "Did you mean 'account'?" in capsys.readouterr().err


def test_a_misspelt_flag_gets_a_suggestion(capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*ACCOUNT.split(), "--coluders=3"])
    assert "Did you mean '--colluders'?" in capsys.readouterr().err


def test_flags_take_other_spellings(capsys):
    assert main(ACCOUNT.split()) == 0
    usual = capsys.readouterr().out
    assert main(ACCOUNT.replace("noise-multiplier ", "Noise_Multiplier=").split()) == 0
    assert capsys.readouterr().out == usual


def test_numbers_are_read_as_people_write_them():
    assert [number(text) for text in ("0.03", " 3e-2", "3%", "3/100")] == [0.03] * 4
    assert [count(text) for text in ("3000", "3,000", "3_000", "3e3")] == [3000] * 4
    for read, text, cause in [(number, "0,03", "with a point"), (number, "1/0", "not a"), (count, "2.5", "whole")]:
        with pytest.raises(argparse.ArgumentTypeError, match=cause):
            read(text)


def test_a_closed_pipe_ends_the_command_quietly():
    command = [sys.executable, "-m", "fedrdq", *ACCOUNT.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)
