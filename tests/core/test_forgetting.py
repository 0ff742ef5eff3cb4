from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import basso_torch as bt
from benchmarks import objectives
from tests.helpers import CUBE, assert_same_history, bowl, run


@pytest.mark.slow
def test_keep_holds_the_records_and_changes_no_point_of_a_wide_run():
    objective, bounds = objectives.paper("rosenbrock", 15, 0)
    whole, kept = (run("auto", objective, bounds, 4000, batch_size=50, keep=keep) for keep in (None, 400))
    rows, best = kept.history.evaluation - 1, whole.history.best_so_far()
    assert (kept.nfev, kept.fun, len(rows)) == (4000, whole.fun, 400) and rows[-1] == 3999
    np.testing.assert_array_equal(kept.history.x, whole.history.x[rows])
    assert set(np.flatnonzero(np.diff(best, prepend=np.inf) < 0)) <= set(rows)
    assert kept.history.to_pandas().index.tolist() == (rows + 1).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"batch_size": None, "variant": "fast"}], ids=str)
def test_with_keep_a_checkpoint_stays_flat_and_resumes_alike(options, tmp_path):
    def fun(x):
        return np.where(np.sin(1e5 * x.sum(1)) > 0.95, np.nan, np.abs(x - 0.3).sum(1) + 0.01 * np.sin(1e7 * x[:, 0]))

    options, sizes = {"fun": fun, "bounds": CUBE * 8, "keep": 150, "batch_size": 100} | options, []
    if options.get("noisy"):  # Its plan depends on the budget, so the run is interrupted instead.
        options["callback"] = lambda intermediate_result: intermediate_result.nfev == 2000
    for budget in (2000, 6000):
        result = run(budget=6000 if "noisy" in options else budget, checkpoint=tmp_path / "run", **options)
        sizes.append((tmp_path / "run").stat().st_size)
    options.pop("callback", None)
    assert_same_history(result, unbroken := run(budget=6000, **options))
    assert result.nfail == unbroken.nfail > 150 and result.nfev == 6000 and sizes[1] < 1.6 * sizes[0]
    assert len(bt.Optimizer.load(tmp_path / "run").result().history.y) == 150


@pytest.mark.slow
def test_keep_with_workers_batches_and_fronts():
    with ThreadPoolExecutor(5) as pool:
        result = bt.minimize(bowl, CUBE, 600, variant="fast", workers=pool, keep=20, seed=0)
    np.testing.assert_array_equal(result.history.y, bowl(result.history.x))
    for each in bt.minimize_batch(bowl, CUBE, [3000, 900], seeds=[0, 1], batch_size=60, keep=40):
        np.testing.assert_array_equal(each.history.y, bowl(each.history.x))
        assert each.fun == each.history.y.min() < 1e-4 and len(each.history.y) == 40
    options = {"variant": "fast", "n_objectives": 2, "batch_size": 100, "keep": 60}
    fronts = bt.minimize_batch(lambda x: (bowl(x), bowl(-x)), CUBE, 3000, seeds=range(5), **options)
    assert np.median([front.hypervolume([54, 54]) for front in fronts]) > 2300
    for front in fronts:  # A front is kept whole, and nothing more beyond `keep`.
        assert len(front.x) == len(front.to_pandas()) and len(front.history.y) == max(60, len(front.x))


def test_a_budget_that_cannot_fit_names_keep_and_runs_with_it():
    with pytest.raises(MemoryError, match="keep="):
        run(bounds=CUBE * 100, budget=1e10)
    assert len(bt.Optimizer(CUBE * 100, budget=1e10, keep=1000).ask(3)) == 3


def test_keep_changes_no_count_of_failures(tmp_path):
    raised = []

    def fun(x):
        if np.sin(1e5 * x.sum()) > 0.7:
            raised.append(x)
            raise KeyError("lost")
        return bowl(x)

    options = {"vectorized": False, "on_error": "skip", "keep": 10, "checkpoint": tmp_path / "run"}
    for budget in (100, 200):
        with pytest.warns(RuntimeWarning, match="KeyError"):
            result = run("fast", fun, budget=budget, **options)
    assert result.errors == {"KeyError": len(raised)} and result.nfail == len(raised) > 20
