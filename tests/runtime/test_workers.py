import multiprocessing
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import basso_torch as bt
from tests.helpers import CUBE, KINDS, assert_distinct, assert_same_history, bowl, budget_for, run

pytestmark = pytest.mark.slow


def parallel(fun, workers, variant="auto", budget=60, **options):
    return bt.minimize(fun, CUBE, budget, variant=variant, seed=0, workers=workers, **options)


def assert_complete(result, budget):
    assert result.nfev == budget
    assert_distinct(result.history.x)
    finite = np.isfinite(result.history.y)
    np.testing.assert_allclose(result.history.y[finite], bowl(result.history.x[finite]))


def test_a_count_runs_a_lambda_in_other_processes():
    parent = os.getpid()
    assert_complete(parallel(lambda x: 50 * ((x - 0.3) ** 2).sum() if os.getpid() != parent else 1 / 0, 2), 60)


def test_a_standard_process_pool_gets_a_lambda_too():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert_complete(parallel(lambda x: 50 * ((x - 0.3) ** 2).sum(), pool, budget=20), 20)


def test_a_multiprocessing_pool():
    with get_context("spawn").Pool(2) as pool:
        assert_complete(parallel(lambda x: 50 * ((x - 0.3) ** 2).sum(), pool, budget=20), 20)


@pytest.mark.parametrize("variant", KINDS)
def test_executors_and_maps(variant):
    budget = budget_for(variant, 60)
    with ThreadPoolExecutor(3) as pool:
        assert_complete(parallel(bowl, pool, variant, budget, vectorized=True), budget)
        assert_same_history(
            parallel(bowl, pool.map, variant, budget, batch_size=4), run(variant, budget=budget, batch_size=4)
        )


@pytest.mark.parametrize("variant", ["auto", "Cc"])
def test_a_slow_evaluation_does_not_idle_the_others(variant):
    calls, others_done = iter(range(999)), threading.Event()

    def objective(x):
        call = next(calls)
        if call == 2:
            assert others_done.wait(60)
        if call == 149:
            others_done.set()
        return bowl(x)

    with ThreadPoolExecutor(3) as pool:
        result = parallel(objective, pool, variant, 150)
    assert_complete(result, 150)
    assert result.fun < 1e-3 if variant == "auto" else result.partition.iterations > 2


def test_a_dead_worker_costs_one_point(tmp_path):
    def dies_once(x):
        try:
            (tmp_path / "died").touch(exist_ok=False)
        except FileExistsError:
            time.sleep(0.01)
            return 50 * ((x - 0.3) ** 2).sum()
        os._exit(1)

    with pytest.warns(RuntimeWarning, match="worker process died"):
        result = parallel(dies_once, 2)
    assert_complete(result, 60)
    assert result.nfail == 1


def test_what_cannot_work_fails_at_once():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be sent.*ThreadPoolExecutor"):
        parallel(lambda x: lock and 0.0, 2)
    with pytest.warns(RuntimeWarning), pytest.raises(RuntimeError, match="Every worker process dies"):
        parallel(lambda x: os._exit(1), 2)


def test_an_exception_keeps_the_evaluations_that_were_under_way():
    calls, finished = iter(range(99)), []

    def objective(x):
        if next(calls) == 10:
            raise ZeroDivisionError
        time.sleep(0.05)
        finished.append(x)
        return bowl(x)

    with ThreadPoolExecutor(4) as pool, pytest.raises(ZeroDivisionError) as caught:
        parallel(objective, pool)
    assert caught.value.result.nfev == len(finished) >= 10


@pytest.mark.filterwarnings("ignore:The objective raised ZeroDivisionError")
def test_targets_and_skipped_errors_with_workers():
    with ThreadPoolExecutor(4) as pool:
        result = parallel(lambda x: bowl(x) if x[0] > 0.1 else 1 / 0, pool, budget=2000, target=0.01, on_error="skip")
    assert result.stopped_by == "target" and result.nfail > 0 and result.nfev < 1000


class Heavy:
    """An objective with a large model, which counts how often it is pickled, and notes each time it is loaded."""

    def __init__(self, log):
        self.log, self.model, self.pickled = log, np.ones(100_000), 0

    def __call__(self, x):
        return bowl(x)

    def __getstate__(self):
        self.pickled += 1
        return vars(self)

    def __setstate__(self, state):
        vars(self).update(state)
        with self.log.open("a") as file:
            file.write(f"{os.getpid()}\n")


class Metered(ProcessPoolExecutor):
    sent = 0

    def submit(self, *task):
        self.sent += len(pickle.dumps(task))
        return super().submit(*task)


@pytest.mark.parametrize("kind", ["count", "executor", "map"])
def test_an_objective_is_pickled_once_and_loaded_once_in_each_worker(kind, tmp_path):
    objective = Heavy(tmp_path / "log")
    with Metered(2, get_context("spawn")) as pool:
        assert_complete(parallel(objective, {"count": 2, "executor": pool, "map": pool.map}[kind], "fast", 40), 40)
    loads = objective.log.read_text().split()
    assert objective.pickled == 1 and len(loads) == len(set(loads))
    assert kind != "executor" or pool.sent < 10 * objective.model.nbytes


@pytest.mark.skipif(os.name == "nt", reason="needs process groups")
@pytest.mark.filterwarnings("ignore:A worker")
def test_a_worker_that_loky_replaces_is_set_up_again():
    def grow(x):
        from loky import process_executor

        process_executor._MAX_MEMORY_LEAK_SIZE = -np.inf
        process_executor._MEMORY_LEAK_CHECK_DELAY = 0
        watched = any("end_with_the_parent" in thread.name for thread in threading.enumerate())
        return os.getpid() if watched and os.getpgid(0) == os.getpid() else None

    result = parallel(grow, 1, "fast", 3, timeout=60)
    assert result.nfail == 0 and len(set(result.history.y)) > 1


def test_a_missing_library_is_named_before_any_evaluation_and_only_where_it_is_needed(monkeypatch):
    for name in ("loky", "cloudpickle", "moocore"):
        monkeypatch.setitem(sys.modules, name, None)
    with ThreadPoolExecutor(2) as pool:
        result = parallel(bowl, pool, "fast", 20)
    assert len(result.to_pandas()) == 1 and result.history.on_front().argmax() == result.history.y.argmin()
    with pytest.raises(ImportError, match="pip install loky"):
        parallel(pytest.fail, 2)
    with pytest.raises(ImportError, match="pip install moocore"):
        run(fun=pytest.fail, n_objectives=2)


def dying(x):
    return os._exit(3) if x[0] > 0.2 else bowl(x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("as_map", [False, True])
def test_a_pool_whose_worker_dies_ends_the_run_with_the_cause(as_map, monkeypatch):
    monkeypatch.setattr("basso_torch.runtime.workers._GRACE_SECONDS", 0.2)  # A dead worker never answers.
    with (
        multiprocessing.get_context("fork").Pool(2) as pool,
        pytest.raises(RuntimeError, match="exit code 3") as caught,
    ):
        bt.minimize(dying, CUBE, 200, variant="fast", seed=0, workers=pool.map if as_map else pool)
    assert caught.value.result.nfev > 0
