import json
import os
import re
import shutil
import signal
import threading
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import basso_torch as bt
from basso_torch.cli import main
from basso_torch.sweeps import cells, grid
from tests.helpers import ROOT, bowl

GRID = {
    "problems": ["ackley+moved", "rosenbrock"],
    "dims": [2, 6],
    "variants": ["auto", "Ac"],
    "seeds": 3,
    "budget": 40,
}


def sweep(path, **changes):
    return bt.sweep(**GRID | {"path": path} | changes)


def same(first, second):
    pd.testing.assert_frame_equal(first.curves(), second.curves(), check_exact=True)


@pytest.mark.slow
def test_each_row_is_the_run_that_minimize_makes(tmp_path):
    report = sweep(tmp_path)
    table, curves = report.table(), report.curves()
    assert (report.ran, report.skipped, len(table)) == (24, 0, 24)
    problem = bt.problems.get("ackley", 6, moved=True, seed=2)
    result = bt.minimize(problem, problem.bounds, 40, variant="Ac", seed=2, vectorized=True)
    which = "problem == 'ackley+moved' and dim == 6 and variant == 'Ac' and seed == 2"
    row, curve = table.query(which).iloc[0], curves.query(which)
    assert (row.best, row.regret, row.nfev) == (pytest.approx(result.fun), pytest.approx(result.fun), 40)
    np.testing.assert_array_equal(row.x, result.x)
    np.testing.assert_allclose(
        curve.set_index("evaluation").best.reindex(range(1, 41)).ffill(), result.history.best_so_far()
    )
    stored = json.loads(next(tmp_path.iterdir()).read_text())
    assert stored["versions"]["basso_torch"] == bt.__version__ and stored["settings"]["budget"] == 40


@pytest.mark.slow
def test_finished_runs_are_skipped_and_the_grid_can_grow(tmp_path):
    # Chunks differ here, and the models of `auto` would amplify the rounding of batched arithmetic.
    sweep = partial(bt.sweep, **GRID | {"variants": ["fast", "Ac"]})
    sweep(path=tmp_path / "grown", seeds=[1], dims=2)
    (tmp_path / "grown" / "left-by-a-crash.partial").write_text("{")
    grown = sweep(path=tmp_path / "grown", variants=["Ac", "fast"])
    assert (grown.ran, grown.skipped, sweep(path=tmp_path / "grown").ran) == (20, 4, 0)
    np.testing.assert_allclose(grown.table().best, sweep(path=tmp_path / "whole").table().best)


def test_seeds_are_chunked_to_fit_memory(tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(
        grid, "run_chunk", lambda chunk, device: sizes.append(len(chunk.seeds)) or cells.run_chunk(chunk, device)
    )
    each = 2 * grid.bytes_needed(bt.VARIANTS["Aa"], 1, 100, 50)  # A run, and the copy in its result.
    bt.sweep("ackley", 100, "Aa", seeds=5, budget=50, path=tmp_path, memory=2.5 * each)
    assert sizes == [2, 2, 1]


@pytest.mark.slow
def test_a_common_start_is_shared_by_the_variants(tmp_path):
    first = sweep(tmp_path, common_start=True, budget=3).curves().query("evaluation == 1")
    assert (first.groupby(["problem", "dim", "seed"]).best.nunique() == 1).all() and first.best.nunique() == 12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 41}, "budget=40, not 41"),
        ({"dtype": "float32"}, "dtype='float64', not 'float32'"),
        ({"variants": {"Ac": "Ab"}}, "parts=.*range_distribution.*not.*sample_variance"),
        ({"problems": "sphere"}, "'sphere' is not known"),
        ({"problems": "ackley+shifted"}, "unknown ending"),
        ({"problems": "hartmann"}, "dim=2"),
        ({"problems": "no_such_module:f"}, "cannot be imported"),
        ({"problems": {"mine": bowl}}, r"bounds=None.*\(low, high\)"),
        ({"seeds": 0}, "seeds=0"),
    ],
)
def test_other_settings_and_bad_grids_are_refused_before_any_run(changes, message, tmp_path):
    sweep(tmp_path, problems="rosenbrock", dims=2, seeds=1, variants=["fast", "Ac"])
    with pytest.raises(ValueError, match=message):
        sweep(tmp_path, **changes)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_failed_cell_is_reported_and_tried_again(tmp_path):
    options = {"bounds": (-1, 1), "variants": "auto", "dims": [2, 3]}
    with pytest.warns(RuntimeWarning, match="1 of 2 cells failed"):
        report = sweep(tmp_path, problems={"mine": lambda x: x[:, 2]}, **options)
    assert report.ran == 3 and "IndexError" in report.failed[cells.Cell("mine", 2, "auto")]
    assert sweep(tmp_path, problems={"mine": lambda x: x[:, -1]}, **options).ran == 3


def test_damaged_and_newer_files_are_named(tmp_path):
    sweep(tmp_path, problems="rosenbrock", dims=2, variants="Ac")
    (path,) = tmp_path.iterdir()
    text = path.read_text()
    path.write_text(text, encoding="utf-8-sig")
    assert len(bt.load_sweep(tmp_path)) == 3
    for content, message in (
        (text[:50], "damaged"),
        ("[]", "not a sweep cell"),
        ('{"format": 9}', "format 9, newer"),
        (text.replace('"minimum"', '"lowest"'), "lacks a field"),
        (text.replace('"minimum"', '"minimum": "N/A", "was"'), "N/A.* is not a number"),
        (text.replace('"nfev"', '"nfev": "many", "was"'), "many.* is not a number"),
    ):
        path.write_text(content)
        with pytest.raises(ValueError, match=f"{path.name}.*{message}"):
            bt.load_sweep(tmp_path)


def test_format_1_loads_whole_and_is_extended(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "sweep-format-1", tmp_path, dirs_exist_ok=True)
    stored = bt.load_sweep(tmp_path)
    assert stored[["problem", "dim", "variant", "seed", "nfev"]].values.tolist() == [
        ["rosenbrock", 2, "auto", s, 40] for s in (0, 1)
    ]
    np.testing.assert_allclose(stored.best, bt.problems.get("rosenbrock", 2)(np.stack(stored.x)))
    assert sweep(tmp_path, problems="rosenbrock", dims=2, variants="auto").ran == 1
    assert bt.load_sweep(tmp_path).version.tolist() == ["0.1.0", "0.1.0", bt.__version__]
    assert set(bt.load_sweep(tmp_path, curves=True).version) == {"0.1.0", bt.__version__}


def test_cells_of_the_first_release_are_skipped_though_defaults_changed(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "sweep-format-1-variants", tmp_path, dirs_exist_ok=True)
    variants = {start: bt.Variant(bt.LassoQuadratic(start)) for start in ("centre", "best")}
    variants["plain"] = bt.Variant(bt.Zoom(newton=False), bt.rules.unexplored, bt.branching.most_visited)
    options = {"problems": "rosenbrock", "dims": 2, "seeds": 2, "budget": 12}
    report = sweep(tmp_path, variants=variants | {"auto": "auto", "Cc": "Cc"}, **options)
    assert (report.ran, report.skipped) == (0, 10)
    with pytest.raises(ValueError, match="parts="):
        sweep(tmp_path, variants={"centre": variants["best"]}, **options)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
class TestOnDask:
    def test_results_equal_those_in_process(self, client, tmp_path, monkeypatch):
        local = sweep(tmp_path / "local", budget=20)
        monkeypatch.setattr(grid, "run_chunk", None)
        same(sweep(tmp_path / "dask", client=client, budget=20), local)

    def test_the_command_line_takes_an_address_and_reports_failures(self, client, tmp_path, capsys):
        arguments = ["--dims", "3", "--budget", "20", "--bounds", "-1", "1", "--out", str(tmp_path)]
        assert main(["sweep", "torch:sin", "ackley", *arguments, "--scheduler", client.scheduler.address]) == 1
        assert "Failed: torch:sin, d=3, auto: ValueError" in capsys.readouterr().err
        assert set(bt.load_sweep(tmp_path).problem) == {"ackley"}

    def test_killing_a_worker_loses_nothing(self, client, tmp_path):
        def slow(x):
            if not (tmp_path / "released").exists():
                (tmp_path / f"busy-{os.getpid()}").touch()
                time.sleep(0.05)
            return x.square().sum(-1)

        def kill_a_busy_worker():
            while not (busy := list(tmp_path.glob("busy-*"))):
                time.sleep(0.01)
            os.kill(int(busy[0].name[5:]), signal.SIGKILL)
            (tmp_path / "released").touch()

        options = {"problems": {"slow": slow}, "bounds": (-1, 2), "budget": 20}
        (killer := threading.Thread(target=kill_a_busy_worker, daemon=True)).start()
        report = sweep(tmp_path / "dask", client=client, **options)
        killer.join(5)
        assert (report.ran, report.failed) == (12, {})
        same(report, sweep(tmp_path / "local", **options))


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_a_client_as_the_workers_of_one_run(client):
    result = bt.minimize(lambda x: ((x - 0.3) ** 2).sum(), [(-1, 1)] * 2, 40, workers=client, seed=0)
    assert result.nfev == 40 and result.fun < 1e-3


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_evaluations_that_run_at_the_time_limit_are_kept(client, tmp_path):
    def slow(x):
        time.sleep(0.5)
        (tmp_path / str(x[0])).touch()
        return x[0]

    result = bt.minimize(slow, [(0, 1)], workers=client, time_limit=0.7, variant="Aa", seed=0)
    time.sleep(0.6)
    assert result.nfev == len(list(tmp_path.iterdir())) > 0


@pytest.mark.parametrize(
    ("stored", "switches"),
    [
        ("leaps=False, models=False, span=False", {}),
        ("models=False, scouts=False, survey=False", {"multistart": False, "survey": False}),
    ],
)
def test_cells_that_name_a_deleted_switch_load_and_are_extended(stored, switches, tmp_path):
    grid = ["rosenbrock"], 2, {"mine": bt.variant("fast", **switches)}
    bt.sweep(*grid, seeds=[0], budget=5, path=tmp_path, progress=False)
    (cell,) = tmp_path.glob("*.cell.json")
    cell.write_text(re.sub(r"Zoom\(.*?\)", f"Zoom({stored})", cell.read_text()))
    first = bt.load_sweep(tmp_path)
    bt.sweep(*grid, seeds=[0, 1], budget=5, path=tmp_path, progress=False)
    assert stored in cell.read_text() and bt.load_sweep(tmp_path).best.tolist()[:-1] == first.best.tolist()
