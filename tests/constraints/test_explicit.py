from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basso_torch as bt
from tests.helpers import CUBE, QUICK, bowl, run


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda v: float(f"{v:.6g}"))], ids=["float32", "text"])
def test_a_rounded_copy_of_a_feasible_point_is_feasible(rounded, tmp_path):
    optimizer = bt.Optimizer([(0, 100)] * 3, "fast", constraints=LinearConstraint(np.ones(3), 100, 100), seed=0)
    for _ in range(8):
        optimizer.tell(x := rounded(optimizer.ask(3)), bowl(x / 100))
    optimizer.tell([10, 10, 80.001], 0)
    optimizer.save(tmp_path / "run")
    history = bt.Optimizer.load(tmp_path / "run").revised().result().history
    assert history.feasible.tolist() == [True] * 24 + [False] and (history.source == "told").sum() == 1


def ball(radius, **options):
    return NonlinearConstraint(lambda x: x @ x, -np.inf, radius**2, **options)


@pytest.mark.slow
def test_constraints_get_the_objectives_points_and_the_callers_modes():
    def square(x):
        assert x.dtype == torch.float32 and torch.is_grad_enabled()
        return x @ x

    limit = NonlinearConstraint(square, -np.inf, 0.25, jac=partial(torch.autograd.functional.jacobian, square))
    result = run("auto", lambda x: x.sum(-1), torch.tensor(CUBE), 40, constraints=limit, dtype="float32")
    assert result.fun == pytest.approx(-0.866, abs=2e-3)
    with_numpy = {"type": "ineq", "fun": lambda x: 0.25 - np.sum(x.astype(float) ** 2)}
    assert run("fast", bounds=torch.tensor(CUBE), budget=20, constraints=with_numpy).success


@pytest.mark.slow
@pytest.mark.parametrize("variant", QUICK)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_linear_constraint_holds_on_a_log_scale(variant, dtype):
    space, limit = dict.fromkeys(["kd", "kr"], bt.Real(5e-10, 1e-6, log=True)), LinearConstraint([-4, 1], ub=0)
    result = run(
        variant,
        lambda p: (np.log10(p["kd"]) + 8.5) ** 2 + (np.log10(p["kr"]) + 7) ** 2,
        space,
        40,
        constraints=limit,
        dtype=dtype,
    )
    assert (result.history.x["kr"] <= 4 * result.history.x["kd"] * (1 + 1e-6)).all() and result.success
    assert variant != "auto" or result.x["kr"] / result.x["kd"] == pytest.approx(4, rel=1e-3)
    (optimizer := bt.Optimizer(space, constraints=limit)).tell({"kd": 1e-9, "kr": 2.2e-8}, 0)
    assert not optimizer.result().success and optimizer.result().constr_violation == pytest.approx(1.8e-8)


def test_log_integers_meet_an_equality():
    space = {"a": bt.Integer(1, 1000, log=True), "b": bt.Integer(1, 1000, log=True)}
    x = run("fast", lambda p: p["a"] * 1.0, space, 30, constraints=LinearConstraint([1, 2], 301, 301)).history.x
    assert (x["a"] + 2 * x["b"] == 301).all() and len(set(x["a"])) == 30


def test_units_do_not_matter_and_rounding_is_allowed_for():
    result = run(
        "fast",
        lambda x: -x[:, :2].sum(1),
        [(0, 1), (0, 1), (1e15, 1e18)],
        40,
        constraints=LinearConstraint([1, 1, 0], ub=1),
    )
    assert result.fun == pytest.approx(-1)
    shares = run(
        "fast", bounds=[(0, 1000)] * 5, dtype="float32", constraints=LinearConstraint(np.ones(5), 1000, 1000)
    ).history
    assert shares.feasible.all() and np.abs(shares.x.sum(1, dtype=float) - 1000).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("variant", QUICK)
def test_keep_feasible_is_never_outside_by_one_bit(variant):
    result = run(
        variant,
        lambda x: np.sqrt(1 - x @ x) - x[0],
        budget=40,
        vectorized=False,
        constraints=ball(1, keep_feasible=True),
    )
    assert max(x @ x for x in result.history.x) <= 1 and result.nfail == 0
