"""`fedrdq audit` as a user meets it."""

import json
import logging
import subprocess
import sys

import pytest

from fedrdq.channel import Channel, NoisySum
from fedrdq.cli import main

QUICK = ["audit", "--trials", "20", "--population", "2", "--rounds", "1", "--parameters", "256", "--seed", "0"]
QUICK += ["--confidence", "99.9%"]


def test_json_has_the_accountants_epsilon_and_needs_neither_ray_nor_torch(capsys):
    script = "import sys, fedrdq.cli; sys.exit(fedrdq.cli.main() or {'ray', 'torch'} & sys.modules.keys() or 0)"
    words = [sys.executable, "-c", script, *QUICK, "--epsilon", "1", "--json"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout)
    assert (result["passed"], result["fault"], done.stderr) == (True, None, "")
    assert [attack["name"] for attack in result["attacks"]] == ["outsider", "insider", "cohort size"]
    main(["calibrate", *QUICK[3:9], "--epsilon", "1", "--sample-rate", "1", "--delta", "1e-5", "--json"])
    assert result["epsilon_lower_bound"] <= result["epsilon"] == json.loads(capsys.readouterr().out)["epsilon"] <= 1


def test_a_failed_audit_exits_with_1_and_leaves_the_mechanism_as_it_was(capsys):
    before = Channel.encode, NoisySum.fill, logging.getLogger("flwr").level
    assert main([*QUICK, "--fault", "Unfilled_Slots"]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("Broken on purpose: unfilled-slots.")
    assert any(line.split()[:3] == ["filled", "slots", "FAIL"] for line in lines)
    assert lines[-1].startswith("FAILED: ")
    assert (Channel.encode, NoisySum.fill, logging.getLogger("flwr").level) == before


def test_settings_without_a_guarantee_are_not_passed_off_as_private(capsys):
    assert main([*QUICK, "--shaping", "weibull", "--block", "32", "--colluders", "0"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "These settings have no guarantee" in text
    assert "insider" not in text


def test_a_pass_with_too_few_trials_says_so(capsys):
    assert main(QUICK) == 0
    assert "only the checks count" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--trials 5", "trials must be"),
        ("--trials 1e9", "trials must be"),
        ("--confidence 95", "confidence must be"),
        ("--population 1", "population must be"),
        ("--parameters 8", "parameters must be"),
        ("--population 1000 --parameters 1e6", "Use fewer parameters"),
        ("--sample-rate 0.01", "at least one client"),
        ("--noise-multiplier nan", "noise_multiplier must be"),
        ("--epsilon 0", "epsilon must be"),
        ("--delta 1e-30", "below what floating-point"),
        ("--colluders 4", "must be fewer than"),
        ("--seed -1", "seed must be"),
        ("--fault no-cliping", "Did you mean 'no-clipping'"),
    ],
)
def test_bad_settings_are_named(words, cause, capsys):
    assert main(["audit", *words.split()]) == 2
    assert cause in capsys.readouterr().err
