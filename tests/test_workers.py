import os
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
