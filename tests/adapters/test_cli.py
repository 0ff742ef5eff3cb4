import re
import sys

import pytest
import torch

import basso_torch as bt
from basso_torch import check
from basso_torch.cli import _parser, main
from tests.helpers import ROOT


def test_run_prints_the_result_that_minimize_gives(capsys, tmp_path):
    arguments = ["run", "ackley+moved", "--dim", "1000", "--variant", "Cc", "--budget", "2e1", "--seed", "3"]
    assert main([*arguments, "--checkpoint", str(tmp_path / "run")]) == 0
    problem, (out, err) = bt.problems.get("ackley", 1000, moved=True), capsys.readouterr()
    assert str(bt.minimize(problem, problem.bounds, 20, variant="Cc", seed=3, vectorized=True)) in out
    assert err == "" and bt.Optimizer.load(tmp_path / "run").result().nfev == 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "ackly"], "'ackly' is not known"),
        (["run", "ackley", "--variant", "cc"], "variant='cc'"),
        (["run", "ackley", "--budget", "0"], "budget=0"),
        (["run", "ackley", "--device", "cuda:99"], "not available"),
    ],
)
def test_mistakes_get_one_line(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
def test_sweep_finds_a_function_in_the_working_directory(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "my_model.py").write_text("def cost(x):\n    return (x - 1).square().sum(-1)\n")
    for report in ("Made 2 runs and skipped 0", "Made 0 runs and skipped 2"):
        assert (
            main(
                [
                    "sweep",
                    "my_model:cost",
                    "--bounds",
                    "-2",
                    "2",
                    "--dims",
                    "4",
                    "--seeds",
                    "2",
                    "--budget",
                    "200",
                    "--out",
                    "out",
                ]
            )
            == 0
        )
        assert report in capsys.readouterr().out
    assert bt.load_sweep("out").best.max() < 1e-8


@pytest.mark.slow
def test_check_says_when_there_is_no_gpu(capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for name in check.WORKLOADS:
        monkeypatch.setitem(check.WORKLOADS, name, ((2, 5, 4),))
    assert main(["check"]) == 0
    printed = capsys.readouterr().out
    assert "No GPU was found" in printed and printed.count(" ok") == 15 and "A wide round" in printed


@pytest.mark.parametrize("box", [["--bounds", "-2", "2", "--dim", "2"], ["--bounds", "-2", "2", "-2", "2"]])
def test_run_takes_a_function_of_ones_own(box, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "my_hill.py").write_text("def height(x):\n    return 3 - (x - 1).square().sum(-1)\n")
    assert main(["run", "my_hill:height", *box, "--maximize", "--budget", "20d", "--checkpoint", "run"]) == 0
    result = bt.Optimizer.load("run").result()
    assert result.nfev == 40 and result.x.tolist() == pytest.approx([1, 1], abs=1e-2)
    with pytest.raises(SystemExit, match="2"):
        main(["run", "my_hill:height"])
    assert "needs (low, high)" in capsys.readouterr().err


def test_the_manual_names_every_flag():
    (commands,) = (action.choices for action in _parser()._actions if isinstance(action.choices, dict))
    flags = {
        action.option_strings[-1] for each in commands.values() for action in each._actions if action.option_strings
    }
    assert set(re.findall(r"`(--[\w-]+)`", (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8"))) == flags
