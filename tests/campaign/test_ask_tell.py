import io

import numpy as np
import pandas as pd
import pytest
import torch

import basso_torch as bt
from tests.helpers import CUBE, KINDS, OURS, QUICK, assert_distinct, assert_same_history, bowl, budget_for, plain


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
def test_ask_and_tell_make_the_same_run_as_minimize(variant):
    optimizer = bt.Optimizer(CUBE, variant, seed=0, budget=budget_for(variant, 100))
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask(), bowl(x))
    assert_same_history(optimizer.result(), plain(variant, optimizer.budget))
    assert optimizer.result().stopped_by == "budget" and optimizer.ask().shape == (0, 3)
    optimizer.budget += 2
    assert optimizer.ask(5).shape == (2, 3)


def through_text(pattern):
    def convert(x):
        np.savetxt(text := io.StringIO(), x, pattern, ",")
        return np.loadtxt(io.StringIO(text.getvalue()), delimiter=",", ndmin=2)

    return convert


HABITS = {
    "reversed": lambda x: x[::-1],
    "some never told": lambda x: x[np.sin(1e6 * x.sum(1)) < 0.9],
    "float32": lambda x: x.astype(np.float32),
    "six digits": through_text("%.6g"),
    "four decimals": through_text("%.4f"),
}


# Every habit meets both kinds of step 1. How a told point is matched does not depend on the rest of the variant.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "ahead", "habit"),
    [
        *((variant, ahead, habit) for variant, ahead in (("fast", 3), ("Aa", 1)) for habit in HABITS),
        *((variant, 3, habit) for variant in ("auto", "Cc") for habit in ("some never told", "four decimals")),
        ("fast", 1, "float32"),
    ],
)
def test_untidy_callers_do_not_stall_the_search(variant, habit, ahead):
    optimizer, asked, told = bt.Optimizer([(0.1, 0.9), (-0.7, 0.3), (0, 1), (0, 1)], variant, seed=0), [], []
    while len(asked) < {"auto": 160, "fast": 1200}.get(variant, 100):
        batch = np.concatenate([optimizer.ask() for _ in range(ahead)])
        asked.extend(batch)
        if len(x := HABITS[habit](batch)):
            optimizer.tell(x, bowl(x.astype(float)))
            told.extend(x)
    result = optimizer.result()
    assert_distinct(asked)
    np.testing.assert_allclose(result.history.x, told, rtol=1e-7)
    assert result.fun < (1e-5 if variant in OURS else 5)
    assert variant in OURS or result.partition.iterations > 3
    assert optimizer._session.ledger.pending[0] == len(asked) - len(told)


@pytest.mark.parametrize("variant", OURS)
def test_rounding_does_not_blind_the_narrow_moves(variant):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0] * np.geomspace(1, 300, 6)

    def reached(seed):
        optimizer = bt.Optimizer(CUBE * 2, variant, seed=seed, budget=400)
        while not optimizer.done and optimizer._session.ledger.best.score[0] >= 1e-3:
            optimizer.tell(x := optimizer.ask().astype(np.float32), np.square((x - 0.3) @ turn).sum(1))
        return optimizer.result().fun

    assert np.median([reached(seed) for seed in range(1 if variant == "auto" else 7)]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_a_steady_stream_of_workers_converges(variant):
    optimizer, rng = bt.Optimizer([(-1, 1)] * 40, variant, seed=0), np.random.default_rng(0)
    running = list(optimizer.ask(16))
    for _ in range(1500):
        optimizer.tell(x := running.pop(rng.integers(4)), bowl(x))
        if bowl(x) < 1e-6:
            break
        running.extend(optimizer.ask(1))
    assert optimizer.result().fun < 1e-6


@pytest.mark.parametrize("variant", KINDS)
def test_thousands_of_earlier_points_are_used(variant):
    table = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (5000, 3)), columns=list("abc"))
    optimizer = bt.Optimizer(CUBE, variant, seed=0)
    optimizer.tell(table, bowl(table.to_numpy()) * pd.Series(1, table.index))
    earlier = optimizer.result().fun
    for _ in range(30 if variant == "fast" else 1):
        optimizer.tell(x := optimizer.ask(), bowl(x))
    assert_distinct(optimizer.result().history.x)
    assert (optimizer.result().fun < earlier) == (variant != "Ab")


@pytest.mark.parametrize("variant", QUICK)
def test_told_and_pending_points_are_never_asked_and_replicates_count(variant):
    optimizer = bt.Optimizer([(0, 2)] * 3, variant, seed=0, integrality=True)
    optimizer.tell([[1, 1, 1], [1, 1, 1], [0, 0, 2]], [3.0, 4.0, None])
    asked = np.concatenate([optimizer.ask(10) for _ in range(4)])
    assert len(asked) == 25 and optimizer.done
    assert_distinct(np.concatenate([asked, [[1, 1, 1], [0, 0, 2]]]))
    optimizer.tell(asked, bowl(asked))
    assert (optimizer.result().nfev, optimizer.result().stopped_by) == (28, "exhausted")


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[0, 0, 0], [0, 1.5, 0]], [1, 2], r"x, row 1: variable 1 = 1.5 is outside its bounds \(-1.0, 1.0\)"),
        ([[0, 0, 0], [0, np.nan, 0]], [1, 2], "row 1: variable 1 = nan"),
        ([[0, 0, 0.5]], [1], "row 0: variable 2 = 0.5 is not an integer"),
        ([[0, 0, 0]], [1, 2], r"y has shape \(2,\), but shape \(1,\)"),
        ([[0, 0]], [1], r"x has shape \(1, 2\)"),
        ([[0, 0, 0]], ["low"], "y=.*not an array of real numbers"),
    ],
)
def test_a_refused_tell_changes_nothing(x, y, message):
    touched, untouched = (bt.Optimizer(CUBE, seed=0, integrality=[0, 0, 1]) for _ in range(2))
    np.testing.assert_array_equal(touched.ask(3), untouched.ask(3))
    with pytest.raises(ValueError, match=message):
        touched.tell(x, y)
    assert touched.result().nfev == 0 and not touched.result().success
    np.testing.assert_array_equal(touched.ask(5), untouched.ask(5))


def test_a_result_is_a_snapshot():
    optimizer = bt.Optimizer(torch.tensor(CUBE), "Aa", seed=0)
    optimizer.tell(x := optimizer.ask(5), bowl(x))
    early = optimizer.result()
    early.history.x.zero_()
    for _ in range(60):
        optimizer.tell(more := optimizer.ask(), bowl(more))
    assert torch.equal(optimizer.result().history.x[:5], x)
    assert early.partition.high.tolist() == [[1, 1, 1]]
