"""Bad input is refused before Ray starts, and nothing of the user's is lost."""

import socket
import sys
from pathlib import Path

import pytest

from fedrdq.cli import main
from fedrdq.simulations.simulate import folders, isolation
from fedrdq.simulations.simulate.simulation_settings import SimulationSettings


@pytest.fixture(autouse=True)
def without_ray(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(isolation, "run_isolated", lambda job, own_ray: job())
    monkeypatch.setitem(sys.modules, "fedrdq.simulations.simulate.runtime", None)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--dataset fashon", "Did you mean 'fashion-mnist'"),
        ("--clients 0", "--clients must be"),
        ("--clients 2000", "only 1,437 training examples"),
        ("--clients 1", "colluders"),
        ("--cohort 401", "only 400 clients"),
        ("--rounds 0", "--rounds must be"),
        ("--epsilon nan", "epsilon must be"),
        ("--epsilon 0", "epsilon must be"),
        ("--delta 1", "delta must be"),
        ("--clipping-norm 0", "clipping_norm must be"),
        ("--learning-rate inf", "--learning-rate must be"),
        ("--momentum 1", "--momentum must be"),
        ("--seed -1", "seed must be"),
        ("--lattice E9", "lattice must be"),
        ("--lattice Leech --block 32", "block"),
        ("--shaping weibull", "noise_multiplier"),
        ("--shaping weibull --noise-multiplier 1 --epsilon 3", "takes no epsilon"),
        ("--noise-multiplier 0.5 --epsilon 0.1", "one round would already exceed"),
        ("--split iid --alpha 1", "--alpha only applies"),
        ("--data-dir .", "--data-dir only applies"),
        ("--dataset fashion-mnist --data-dir .", "holds neither"),
        ("--unit record --cohort 5", "--cohort only applies"),
        ("--unit record --batch-size 2000", "only 1,437 records"),
        ("--unit record --clipping-quantile 0.5", "clipping_quantile"),
        ("--workers 0", "--workers must be"),
        ("--ray-address 127.0.0.1", "HOST:PORT"),
        ("--ray-address ray://127.0.0.1:1", "HOST:PORT"),
    ],
)
def test_a_bad_setting_is_named_and_leaves_no_folder(capsys, tmp_path, flags, cause):
    assert main(["simulate", *flags.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_cluster_that_is_not_there_is_refused(capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert main(["simulate", "--ray-address", f"127.0.0.1:{closed.getsockname()[1]}"]) == 2
    assert "no Ray cluster answers" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["summary.json", "model.pt", "ledger.jsonl", "checkpoint.zip", "report.html"])
def test_earlier_results_are_kept(capsys, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert main(["simulate", "--out", "."]) == 2
    assert f"already holds {name}" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"


def test_a_file_is_no_folder(capsys, tmp_path):
    (tmp_path / "file").write_text("mine")
    assert main(["simulate", "--out", "file"]) == 2
    assert "cannot use file as a folder" in capsys.readouterr().err
    assert (tmp_path / "file").read_text() == "mine"


def test_each_run_without_a_folder_gets_a_new_one():
    for number in (1, 2):
        with folders.run_folder(None, "digits") as folder:
            (folder / folders.SUMMARY_NAME).touch()
        assert folder == Path(f"runs/digits-{number}")


def test_defaults_follow_the_other_choices():
    assert SimulationSettings.resolve(dataset="Fashion_MNIST").clients == 3000
    assert SimulationSettings.resolve(clients=5).cohort == 5
    assert SimulationSettings.resolve(alpha=0.1).split == "dirichlet"
    assert SimulationSettings.resolve(noise_multiplier=1.0).epsilon is None
    assert SimulationSettings.resolve(unit="record").cohort is None
