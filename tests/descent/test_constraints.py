"""Descents under constraints, against SLSQP and against minima that are known."""

import numpy as np
import pytest
import torch
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basso_torch as bt
from tests.helpers import CUBE, assert_same_history, bowl

# Problem 71 of Hock and Schittkowski (1981), which has an inequality, an equality and an active bound.
HS71 = [1.0, 4.7429994, 3.8211503, 1.3794082]
BOX = [(1, 5)] * 4


def cost(x):
    return x[..., 0] * x[..., 3] * x[..., :3].sum(-1) + x[..., 2]


def product(x):
    return x.prod(-1) - 25


def sphere(x):
    return (x**2).sum(-1) - 40


WAYS = {
    "two sides": {"fun": lambda x: (cost(x), (-product(x), sphere(x), -sphere(x))), "n_constraints": 3},
    "abs": {"fun": lambda x: (cost(x), (-product(x), sphere(x).abs() - 1e-7)), "n_constraints": 2},
    "objects": {
        "fun": cost,
        "constraints": [NonlinearConstraint(product, 0, np.inf), NonlinearConstraint(sphere, 0, 0)],
    },
    "dicts": {
        "fun": cost,
        "constraints": [{"type": "ineq", "fun": product}, {"type": "eq", "fun": sphere, "jac": lambda x: 2 * x}],
    },
}


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.filterwarnings("ignore:x0=.* breaks the constraints")
@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_state_constraints_solves_a_textbook_problem(way, width):
    options = {"jac": "autograd", "vectorized": True, "batch_size": width, "seed": 0}
    result = bt.minimize(bounds=BOX, budget=25 * width, x0=[1, 5, 5, 1], **options, **WAYS[way])
    assert result.success and result.constr_violation <= 1e-6
    np.testing.assert_allclose(result.x, HS71, atol=2e-3)
    assert result.fun == pytest.approx(17.0140173, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_convex_programs_at_any_scale_end_where_slsqp_does(seed):
    rng = np.random.default_rng(seed)
    centres, aim = rng.normal(0, 0.15, (12, 6)), rng.normal(0, 1, 6)
    size, sizes = 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-3, 3, 12)

    def balls(x):
        return np.square(x - centres).sum(1) - 0.8

    def fun(x):
        gap = x - aim
        return (-size * gap @ gap, sizes * balls(x)), (-2 * size * gap, 2 * sizes[:, None] * (x - centres))

    limit = {"type": "ineq", "fun": lambda x: -balls(x)}
    theirs = optimize.minimize(lambda x: np.square(x - aim).sum(), np.zeros(6), constraints=limit, tol=1e-12)
    options = {"n_constraints": 12, "jac": True, "maximize": True, "constraint_tol": 1e-9, "seed": seed}
    result = bt.minimize(fun, [(-3, 3)] * 6, 30, **options)
    assert result.success and -result.fun / size == pytest.approx(theirs.fun, rel=1e-5)
    np.testing.assert_allclose(result.jac, fun(result.x)[1][0])


def test_five_points_are_spread_as_far_as_they_can_be():
    first, second = torch.triu_indices(5, 5, 1)

    def fun(x):
        places = x[:, 1:].unflatten(1, (5, 2))
        return x[:, 0], x[:, :1].square() - (places[:, first] - places[:, second]).square().sum(2)

    options = {"n_constraints": 10, "maximize": True, "vectorized": True, "batch_size": 8, "seed": 0}
    assert bt.minimize(fun, [(0, 1)] * 11, 8 * 30, jac="autograd", **options).fun == pytest.approx(0.5**0.5, abs=1e-5)


@pytest.mark.parametrize("wrong", [lambda x: -2 * x, lambda x: 20 * x, lambda x: 2 * x[::-1], lambda x: 0 * x])
def test_a_constraints_wrong_jacobian_is_named_and_does_no_harm(wrong):
    given = [NonlinearConstraint(product, 0, np.inf, lambda x: x.prod() / x), NonlinearConstraint(sphere, 0, 0, wrong)]
    with pytest.warns(UserWarning, match=r"jac of the nonlinear rows \[1\] disagrees"):
        result = bt.minimize(cost, BOX, 150, jac="autograd", constraints=given, seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, HS71, atol=1e-3)


def test_an_impossible_problem_is_no_success():
    result = bt.minimize(lambda x: (bowl(x), 2 - x[:1]), CUBE, 25, n_constraints=1, jac="autograd", seed=0)
    assert not result.success and result.constr_violation == pytest.approx(1) and not len(result.minima.fun)


def test_a_fit_under_a_returned_constraint():
    def fun(x):
        return x - 1, x.square().sum() - 0.75

    result = bt.minimize(fun, CUBE, 30, n_residuals=3, n_constraints=1, jac="autograd", seed=0)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-3)
    assert result.constr_violation <= 1e-6 and result.jac.shape == (3, 3)


def test_ask_and_tell_with_a_checkpoint_is_the_unbroken_run(tmp_path):
    def rounds(optimizer, count):
        for _ in range(count):
            x = optimizer.ask(3)
            optimizer.tell(x, bowl(x), (x**2).sum(1, keepdims=True) - 0.03, jac=(100 * (x - 0.3), 2 * x[:, None]))
        return optimizer

    whole, half = (rounds(bt.Optimizer(CUBE, n_constraints=1, jac=True, seed=0), count) for count in (16, 7))
    half.save(tmp_path / "run")
    assert_same_history(rounds(bt.Optimizer.load(tmp_path / "run"), 9).result(), whole.result())
    np.testing.assert_allclose(whole.result().x, 0.1, atol=1e-4)


def test_a_round_that_cannot_fit_is_refused_before_any_evaluation(monkeypatch):
    monkeypatch.setattr("basso_torch.inputs.resources.free_memory", lambda device: 8e9)
    options = {"constraints": LinearConstraint(np.ones(1000), -np.inf, 1), "batch_size": 1024, "jac": True}
    with pytest.raises(MemoryError, match="batch_size"):
        bt.minimize(lambda x: pytest.fail("It was evaluated."), [(-1, 1)] * 1000, 4096, **options)
