"""Timeouts, causes of failures, and workers that must not outlive their run."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import basso_torch as bt
from tests.helpers import CUBE, ROOT, bowl, run, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize(("workers", "size"), [(1, None), (2, 5)])
def test_a_hung_evaluation_is_stopped_with_its_children(workers, size, tmp_path):
    def solver(x):
        (tmp_path / f"worker-{os.getpid()}").touch()
        if x[0] == 0.5:
            # The shell ends at once, so that its child has no parent to be traced by.
            subprocess.run(["sh", "-c", f"sleep 60 & echo $! > {tmp_path}/child"], check=True)
            time.sleep(60)
        return x[0]

    options = {"x0": [0.5], "timeout": 1, "workers": workers, "batch_size": size, "checkpoint": tmp_path / "run"}
    result = bt.minimize(solver, [(0, 1)], 10, variant="fast", seed=0, **options)
    history = bt.Optimizer.load(tmp_path / "run").result().history
    (hung,) = np.flatnonzero(np.isnan(history.y))
    assert "timeout of 1 seconds" in history.error[hung] and 1 <= history.seconds[hung] < 30
    assert result.errors == {"TimeoutError": 1} and list(history.error).count(None) == 9
    assert len(list(tmp_path.glob("worker-*"))) <= workers + 1
    wait_until(lambda: not alive(int((tmp_path / "child").read_text())), 10)


def test_a_timeout_that_cannot_be_enforced_is_refused():
    with ThreadPoolExecutor(1) as pool:
        for options in ({"workers": pool}, {"workers": map}, {"timeout": 0}):
            with pytest.raises(ValueError, match="timeout="):
                run(**{"timeout": 5} | options)
    with pytest.raises(ValueError, match="timeout=5"):
        bt.minimize_batch(bowl, CUBE, 5, seeds=[0], timeout=5)


def test_skipped_exceptions_are_warned_once_for_each_type_and_counted():
    def fragile(x):
        return {}["misspelt"] if x[0] > 0.3 else 1 / 0 if x[0] < -0.3 else np.nan

    with pytest.warns(RuntimeWarning) as caught:
        result = run("Aa", fragile, budget=30, vectorized=False, on_error="skip")
    x, table = result.history.x[:, 0], result.history.to_pandas(seconds=True)
    assert len(caught) == 2 and all("in fragile" in str(each.message) for each in caught)
    assert (
        result.errors == {"KeyError": (x > 0.3).sum(), "ZeroDivisionError": (x < -0.3).sum()}
        and "KeyError" in result.message
    )
    assert (
        set(table.error[x > 0.3]) == {"KeyError: 'misspelt'"}
        and table.error.notna().all()
        and (table.seconds > 0).all()
    )


@pytest.mark.parametrize("workers", [1, map])
def test_stop_iteration_is_an_exception_like_any_other(workers):
    values = iter(range(7))
    with pytest.raises(StopIteration) as caught:
        run("fast", lambda x: next(values), vectorized=False, workers=workers)
    assert caught.value.result.nfev == 7


def test_workers_run_an_unguarded_scripts_functions_and_end_when_it_is_killed(tmp_path):
    script = f"""
import os, time, basso_torch as bt
SHIFT = 2
def f(x): return x[0] + SHIFT
print(bt.minimize(f, [(0, 1)], 30, workers=2).fun, flush=True)
def hang(x):
    open({str(tmp_path)!r} + f"/{{os.getpid()}}", "w").close()
    time.sleep(60)
bt.minimize(hang, [(0, 1)], 9, workers=2)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **pipes) as main:
        try:
            wait_until(lambda: len(list(tmp_path.iterdir())) == 2, 120)
        finally:
            main.send_signal(signal.SIGKILL)
        assert float(main.stdout.readline()) == pytest.approx(2, abs=0.1)
    wait_until(lambda: not any(alive(path.name) for path in tmp_path.iterdir()), 10)
