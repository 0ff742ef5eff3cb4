"""Failed values, flat objectives, exceptions and the ways to stop."""

import os
import signal
import time

import numpy as np
import pytest
import torch

import basso_torch as bt
from tests.helpers import (
    CUBE,
    KINDS,
    OURS,
    PARTS,
    QUICK,
    assert_distinct,
    assert_same_history,
    bowl,
    budget_for,
    plain,
    run,
)


def half_broken(x, failure, edge=0):
    return np.where(x[..., 0] < edge, failure, bowl(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "failure"), [*((kind, np.nan) for kind in KINDS), *(("fast", each) for each in (np.inf, -np.inf, None))]
)
def test_failures_are_recorded_and_never_the_best(variant, failure):
    result = run(
        variant,
        lambda x: failure if x[0] < 0 else bowl(x),
        budget=budget_for(variant, 80),
        vectorized=False,
        x0=[-0.9, 0, 0],
    )
    failed = result.history.x[:, 0] < 0
    np.testing.assert_array_equal(np.isfinite(result.history.y), ~failed)
    assert result.nfail == failed.sum() > 0
    assert result.success and result.fun == result.history.y[~failed].min()


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["auto", "Aa", "Ab", "Ac", "Ad", "Bc", "Cc"])
def test_the_search_moves_away_from_failures(variant):
    budget = 50 if variant == "Bc" else 150
    results = bt.minimize_batch(
        half_broken, CUBE, budget, seeds=range(5), variant=variant, x0=[-0.9, 0, 0], args=np.nan
    )
    assert np.mean([result.history.x[budget // 2 :, 0] < 0 for result in results]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
def test_a_penalty_does_not_blind_the_models(variant):
    failed, penalized = (
        run(variant, half_broken, args=(value, 0.1), x0=[0.1, 0.9, 0.9], budget=budget_for(variant, 250), target=1e-11)
        for value in (np.nan, 1e20)
    )
    assert (penalized.history.y == 1e20).any()
    if variant in OURS:
        assert max(failed.fun, penalized.fun) < 1e-10
    else:
        np.testing.assert_array_equal(penalized.history.x, failed.history.x)


@pytest.mark.slow
@pytest.mark.parametrize("variant", PARTS)
def test_no_finite_value_and_no_slope(variant):
    budget = budget_for(variant, 400 if variant == "auto" else 70)
    nothing = run(variant, lambda x: np.full(len(x), np.nan), budget=budget)
    assert (nothing.success, nothing.nfev, nothing.nfail, nothing.fun) == (False, budget, budget, np.inf)
    assert "No finite value" in nothing.message
    for fun in (lambda x: np.ones(len(x)), lambda x: np.maximum(bowl(x) - 40, 0)):
        result = run(variant, fun, budget=budget)
        assert result.nfev == budget and np.abs(result.history.x).max() <= 1
        assert_distinct(result.history.x)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["auto", "Cc"])
def test_float32_does_not_stall_in_small_subregions(variant):
    bounds = [(1000, 1000.01)] * 2
    result = run(variant, lambda x: 1e8 * np.abs(x - 1000.003).sum(-1), bounds, 500, dtype="float32")
    x = result.history.x.astype(float)
    assert result.nfev == 500 and x.min() >= 1000 and x.max() <= 1000.01
    assert_distinct(x)
    assert np.abs(result.x - 1000.003).max() <= 2 * np.spacing(np.float32(1000))


@pytest.mark.slow
def test_auto_reaches_float32_precision():
    assert run(bounds=[(-1, 1)] * 30, budget=1000, dtype="float32").fun < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "kind"), list(zip(QUICK, [KeyboardInterrupt, ZeroDivisionError] * 2, strict=True)))
def test_an_exception_propagates_with_the_result_and_a_current_checkpoint(variant, kind, tmp_path):
    calls, error = iter(range(1, 999)), kind("at 70")

    def fragile(x):
        if next(calls) == 70:
            raise error
        return bowl(x)

    with pytest.raises(kind) as caught:
        run(variant, fragile, vectorized=False, checkpoint=tmp_path / "run")
    assert caught.value is error
    assert (error.result.nfev, error.result.stopped_by, error.result.success) == (69, "interrupted", False)
    assert_same_history(bt.Optimizer.load(tmp_path / "run").result(), error.result)
    assert_same_history(run(variant, fragile, vectorized=False, checkpoint=tmp_path / "run"), plain(variant, 100))


def test_ctrl_c_inside_the_engine_waits_until_the_state_is_whole(tmp_path, request):
    # A test run in the background starts with interrupts ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    pressed = []

    def rule(regions):
        if regions.iteration.item() == 2 and not pressed:
            pressed.append(os.kill(os.getpid(), signal.SIGINT))
            pressed.append("went on")
        return regions.volume

    variant, handler = bt.Variant(bt.uniform, rule), signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        run(variant, checkpoint=tmp_path / "run")
    assert pressed == [None, "went on"] and signal.getsignal(signal.SIGINT) is handler
    assert_same_history(run(variant, checkpoint=tmp_path / "run"), run(variant))


@pytest.mark.slow
def test_skipped_exceptions_are_failures():
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        result = run(fun=lambda x: bowl(x) if x[0] > 0.1 else 1 / 0, vectorized=False, on_error="skip")
    assert result.nfail == (result.history.x[:, 0] <= 0.1).sum() > 0 and result.fun < 1e-3
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        assert run(fun=lambda x: 1 / 0, on_error="skip").nfail == 100


def test_a_target_stops_at_the_first_value_that_reaches_it():
    result = run(target=0.5, vectorized=False, budget=None)
    assert (result.stopped_by, result.success) == ("target", True)
    assert result.history.y[-1] <= 0.5 < result.history.y[:-1].min()


def test_a_time_limit_stops_inside_a_round():
    result = run(
        fun=lambda x: time.sleep(0.02) or bowl(x),
        bounds=[(0, 1)] * 500,
        budget=10**12,
        time_limit=0.3,
        vectorized=False,
    )
    assert result.stopped_by == "time_limit" and result.nfev <= 16


@pytest.mark.slow
def test_callbacks_follow_scipys_conventions():
    points, states = [], []
    finished = run("fast", callback=points.append)
    assert len(points) == finished.nit and points[-1].tolist() == finished.x.tolist()

    def watch(intermediate_result):
        states.append(intermediate_result)
        if intermediate_result.nit == 5:
            raise StopIteration

    stopped = run(callback=watch)
    assert (stopped.stopped_by, stopped.status, stopped.success, stopped.nit) == ("callback", 99, False, 5)
    assert (states[-1].fun, states[-1].nfev) == (stopped.fun, stopped.nfev)
    assert run(callback=lambda xk: True).nit == 1


@pytest.mark.slow
def test_progress_is_silent_in_pipes_and_shows_the_best_value(capsys, monkeypatch):
    run("fast")
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    result = run("fast")
    assert f"best={result.fun:.6g}" in (shown := capsys.readouterr().err) and "100/100 [" in shown and "<" in shown


def test_a_fault_in_the_report_loses_no_evaluation(monkeypatch):
    monkeypatch.setattr("basso_torch.api.report._trace", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        run("fast", budget=30)
    result = caught.value.result
    np.testing.assert_array_equal(result.history.y, bowl(result.history.x))
    assert result.nfev == 30 and result.fun == bowl(result.x) == result.history.y.min()


@pytest.mark.parametrize("dtype", [None, torch.float32])
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_the_advice_for_a_module_of_16_bits_works(half, dtype):
    net = torch.nn.Linear(3, 1).to(half)
    options = {"fun": lambda x: net(x)[:, 0], "bounds": torch.tensor(CUBE), "budget": 5}
    with pytest.raises(RuntimeError) as caught:
        run(dtype=dtype, **options)
    assert ".float(), and pass dtype=torch.float32" in caught.value.__notes__[0]
    net.float()
    assert run(dtype=torch.float32, **options).success
