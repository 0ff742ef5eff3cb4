import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import NonlinearConstraint

import basso_torch as bt
from tests.helpers import CUBE, bowl, run


def rivals(x):
    return bowl(x), bowl(-x)


@pytest.mark.parametrize("kind", ["n_objectives", "n_residuals", "n_constraints"])
@pytest.mark.parametrize("form", [pd.DataFrame, dict, lambda d: pd.DataFrame(d).to_dict("records")])
def test_labelled_outputs_are_followed_by_label(kind, form):
    optimizer = bt.Optimizer(CUBE, **{kind: 2})
    for given in ({"cost": [1, 2], "mass": [3, 4]}, {"mass": [7, 8], "cost": [5, 6]}):
        x = optimizer.ask(2)
        optimizer.tell(x, *[[0, 0]] * (kind == "n_constraints"), form(given))
    history = optimizer.result().history
    found = {"n_objectives": history.y, "n_residuals": history.residuals, "n_constraints": history.constraints}[kind]
    assert found.tolist() == [[1, 3], [2, 4], [5, 7], [6, 8]]


@pytest.mark.parametrize("kind", ["n_objectives", "n_residuals", "n_constraints"])
@pytest.mark.parametrize(
    "form", [tuple, list, np.column_stack, lambda c: list(np.column_stack(c)), lambda c: np.column_stack(c).tolist()]
)
def test_a_square_batch_is_never_transposed(kind, form):
    def fun(x):
        return (x[:, 0], form(rivals(x))) if kind == "n_constraints" else form(rivals(x))

    history = run("fast", fun, budget=8, batch_size=2, **{kind: 2}).history
    found = {"n_objectives": history.y, "n_residuals": history.residuals, "n_constraints": history.constraints}[kind]
    np.testing.assert_array_equal(found, np.column_stack(rivals(history.x)))


def test_a_square_tell_follows_precedent_or_is_refused():
    optimizer = bt.Optimizer(CUBE, n_objectives=2)
    optimizer.tell(x := optimizer.ask(2), rivals(x))
    with pytest.raises(ValueError, match="rows or columns"):
        optimizer.tell(x := optimizer.ask(2), list(rivals(x)))
    for count in (3, 2):
        optimizer.tell(x := optimizer.ask(count), list(rivals(x)))
    history = optimizer.result().history
    np.testing.assert_array_equal(history.y, np.column_stack(rivals(history.x)))


@pytest.mark.parametrize(
    ("made", "opened", "message"),
    [
        ({"fun": lambda x: (bowl(x), x[:, 0]), "n_constraints": 1}, {}, "'g0'.*n_constraints"),
        ({"fun": lambda x: x, "n_objectives": 3}, {"n_objectives": 2}, "'y2'.*n_objectives"),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 9, 9)}, {}, "'feasible'.*constraints="),
    ],
)
def test_surplus_columns_are_refused(made, opened, message):
    with pytest.raises(ValueError, match=message):
        bt.Optimizer(CUBE, **opened).tell(
            run("Aa" if "n_objectives" not in made else "fast", budget=5, **made).history.to_pandas()
        )


@pytest.mark.parametrize("y", [[pd.Timedelta("2s")], pd.Series([pd.Timedelta("2s")]), np.array([2000], "m8[ms]")])
def test_durations_are_seconds(y):
    (optimizer := bt.Optimizer([(0, 1)])).tell([[0.5]], y)
    assert optimizer.result().fun == 2


@pytest.mark.parametrize("variant", ["auto", "fast", "Aa", "Cc"])
def test_a_sum_over_the_whole_round_is_named_at_the_second_call(variant):
    calls = []

    def total(x):
        calls.append(len(x))
        return np.square(x).sum()

    with pytest.raises(ValueError, match=r"shape \(\), but shape \(2,\)"):
        bt.minimize(total, [(0, 1)] * 5, 200, vectorized=True, variant=variant)
    assert calls == [1, 2]
    assert bt.minimize(lambda x: x.sum(1).squeeze(), [(0, 1)] * 5, 12, vectorized=True, variant=variant).nfev == 12


def test_a_float32_module_gets_a_note_about_dtype():
    layer = torch.nn.Linear(2, 1)
    with pytest.raises(RuntimeError) as raised:
        bt.minimize(layer, torch.tensor([[0.0, 0.0], [1.0, 1.0]]), 5)
    assert "dtype=torch.float32" in raised.value.__notes__[0]
