"""`python -m benchmarks.gpu`, which has to work the first time that it meets a GPU."""

import json
import os
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks import gpu, report
from tests.helpers import python

pytestmark = pytest.mark.slow

MISSING = ("loky", "cloudpickle", "moocore", "optuna", "cma", "pandas", "matplotlib", "distributed", "hypothesis")


def test_the_quick_run_needs_no_optional_library(tmp_path):
    for name in MISSING:
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError('No module named {name}', name='{name}')")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = python("-m", "benchmarks.gpu", "--quick", "--device=cpu", "--out", tmp_path / "out", env=environment)
    results = {row["case"]: row["result"] for row in json.loads((tmp_path / "out").read_text())["rows"]}
    assert results.pop("the CUDA tests") in ("ok", "skipped")
    assert results == {case.name: "ok" for case in gpu.cases(True, torch.device("cpu"))}
    assert "aten::" in printed


def test_a_case_that_kills_its_process_stops_no_other(tmp_path, capsys):
    cpu = torch.device("cpu")
    cases = [gpu.Case("auto", "fatal", float), gpu.Case("auto", "dead", abort)]
    cases.append(gpu.Case("auto", "sound", partial(gpu.time_runs, "fast", 3, 30, 1)))
    assert not gpu.run(cases, ["auto"], cpu, tmp_path / "out")
    results = {row["case"]: row["result"] for row in json.loads((tmp_path / "out").read_text())["rows"]}
    assert results == {"fatal": "FAILED: TypeError", "dead": "FAILED: BrokenProcessPool", "sound": "ok"}
    assert capsys.readouterr().err.count("Traceback") >= 2


def abort(device):
    os._exit(1)


def test_the_manual_gets_the_table_with_the_cards_name(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "Card 9")
    monkeypatch.setattr(report, "RESULTS", tmp_path)
    seconds, values = {"cpu": 6.0, "cuda": 2.0}, np.array([[5.0, 4.0, 1.0]])
    case = gpu.Case("auto", "made up", lambda device: gpu.Timing(seconds[device.type], values))
    gpu.store_rows(tmp_path / "gpu.json", [gpu.compared(case, torch.device("cuda", 0))])
    (tmp_path / "page.md").write_text("<!-- results: gpu -->\n")
    header, _, row = report.current(tmp_path / "page.md").splitlines()[1:]
    assert header == "| case | CPU, s | Card 9, s | times as fast | CPU, value | Card 9, value | result |"
    assert row == "| made up | 6 | 2 | 3 | 1 | 1 | ok |"
