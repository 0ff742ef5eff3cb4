"""Derivatives as users really hand them in: odd, missing or wrong."""

import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from torch.autograd.function import once_differentiable

import basso_torch as bt
from tests.helpers import CUBE, bowl

T = torch.linspace(0, 5, 25, dtype=torch.float64)
DATA = 2 * (-0.7 * T).exp() + torch.tensor(np.random.default_rng(0).normal(0, 0.02, 25))
FITTED, COVARIANCE = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T.numpy(), DATA.numpy())


def fit(fun, jac="autograd", budget=30, count=25):
    return bt.minimize(fun, [(0.1, 5)] * 2, budget, n_residuals=count, jac=jac, seed=0)


def decay(p):
    falling = np.exp(-p[1] * T.numpy())
    return p[0] * falling - DATA.numpy(), np.stack([falling, -T.numpy() * p[0] * falling], 1)


class Falling(torch.autograd.Function):
    @staticmethod
    def forward(ctx, rate):
        ctx.save_for_backward(falling := (-rate * T).exp())
        return falling

    @staticmethod
    @once_differentiable
    def backward(ctx, weights):
        return -(weights * T * ctx.saved_tensors[0]).sum()


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda p: p[0] * Falling.apply(p[1]) - DATA, "autograd"),
        (lambda p: list(p[0] * (-p[1] * T).exp() - DATA), "autograd"),
        (lambda p: (p[0] * (-p[1] * T).exp() - DATA).split([20, 5]), "autograd"),
        (lambda p: (decay(p)[0], sparse.csr_array(decay(p)[1])), True),
        (lambda p: (decay(p)[0], torch.tensor(decay(p)[1]).to_sparse()), True),
    ],
    ids=["no second derivative", "list", "two sets", "sparse", "sparse tensor"],
)
def test_a_fit_has_the_parameters_and_the_errors_of_curve_fit(fun, jac):
    result = fit(fun, jac)
    np.testing.assert_allclose(result.x, FITTED, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-4)


@pytest.mark.parametrize("by_rows", [False, True])
def test_a_vectorized_list_holds_columns_or_rows(by_rows):
    def fun(x):
        residuals = torch.stack([x[:, 0] - 0.2, 3 * x[:, 1] - x[:, 0]], 1)
        return list(residuals if by_rows else residuals.T)

    # The last round is square.
    options = {"n_residuals": 2, "jac": "autograd", "vectorized": True, "batch_size": 3, "seed": 0}
    np.testing.assert_allclose(bt.minimize(fun, CUBE[:2], 26, **options).x, [0.2, 0.2 / 3], atol=1e-8)


@pytest.mark.slow
def test_a_compiled_model_that_has_had_a_backward_pass():
    model = torch.compile(lambda p: p[0] * (-p[1] * T).exp().square().sqrt() - DATA, backend="aot_eager")
    model(torch.ones(2, dtype=torch.float64, requires_grad=True)).sum().backward()
    np.testing.assert_allclose(fit(model).x, FITTED, rtol=1e-6)


def test_a_grad_of_none_is_zero():
    def fun(p):
        return (p["used"] - 0.3) ** 2, {"used": 2 * (p["used"] - 0.3), "unused": None}

    result = bt.minimize(fun, {"used": (-1, 1), "unused": (-1, 1)}, 20, jac=True, seed=0)
    assert result.success and result.fun < 1e-20


def power(p):
    """Autograd gives NaN at t = 0, where p[1] < 1."""
    return 3 * (T / p[0]) ** p[1] - 3 * (T / 2) ** 0.6


def test_a_fit_is_solved_although_one_residual_has_nan_derivatives():
    np.testing.assert_allclose(fit(power).x, [2, 0.6], rtol=1e-6)


def test_gradients_that_are_all_nan_are_named_within_ten_evaluations():
    with pytest.warns(UserWarning, match="NaN or missing"):
        result = bt.minimize(lambda p: power(p).square().sum(), [(1, 5), (0.1, 0.9)], 10, jac="autograd", seed=0)
    assert not result.success and "NaN" in result.message


def test_gradients_that_are_nan_around_the_minimum_are_no_success():
    result = bt.minimize(lambda p: power(p).square().sum(), [(1, 5), (0.1, 3)], 60, x0=[3, 2], jac="autograd", seed=0)
    assert not result.success and "NaN" in result.message


@pytest.mark.parametrize("width", [1, 16])
def test_a_parameter_that_is_cut_from_the_graph_is_named(width):
    def fun(p):
        return (p["a"] * (-p["k"].item() * T).exp() - DATA).square().sum()

    with pytest.warns(UserWarning, match="change with variable 'k', but"):
        result = bt.minimize(fun, {"a": (0, 5), "k": (0, 5)}, 20 + 2 * width, jac="autograd", batch_size=width, seed=0)
    assert not result.success


@pytest.mark.parametrize("factor", [10, 2, 0.1, -1])
def test_a_jacobian_of_the_wrong_scale_is_named_and_gives_no_wrong_errors(factor):
    with pytest.warns(UserWarning, match="times as much as jac says"):
        result = fit(lambda p: (decay(p)[0], decay(p)[1] / factor), True, 40)
    assert not result.success
    errors = np.sqrt(np.diag(COVARIANCE))
    assert np.isinf(result.x_error).all() or np.allclose(result.x_error, errors, rtol=0.2)


def test_a_constraints_wrong_jacobian_is_named():
    def fun(x):
        return (bowl(x), [x[1], x @ x - 0.1]), (100 * (x - 0.3), [[0, 1, 0], 20 * x])

    with pytest.warns(UserWarning, match="returned constraint 1 changes about 0.1 times"):
        bt.minimize(fun, CUBE, 60, n_constraints=2, jac=True, seed=0)


@pytest.mark.parametrize("width", [1, 16])
def test_noise_is_noticed(width):
    rng = np.random.default_rng(0)

    def fun(x):
        gap = x - 0.3 + rng.normal(0, 0.05, 3)
        return gap @ gap, 2 * gap

    with pytest.warns(UserWarning, match="looks noisy"):
        bt.minimize(fun, CUBE, 60 + 12 * width, jac=True, batch_size=width, seed=0)


HONEST = {
    "ripples": lambda x: x.square().sum(-1) + 0.01 * (3000 * x).sin().sum(-1),
    "kinks": lambda x: (x - 0.2).abs().amax(-1),
    "cliff": lambda x: x.sum(-1) + 5 * (x[:, 0] < 0.1),
    "float32": lambda x: (x.float() - 0.3).square().sum(-1) + 100,
    "idle variables": lambda x: (x[:, 0] - 0.3).square() + (x[:, 1] - 0.5).relu(),
}


@pytest.mark.parametrize("width", [1, 16])
@pytest.mark.parametrize("name", HONEST)
def test_right_derivatives_of_awkward_functions_are_not_doubted(name, width):
    options = {"jac": "autograd", "batch_size": width, "seeds": range(8)}
    results = bt.minimize_batch(lambda x: HONEST[name](x.flatten(0, 1)).view(8, -1), CUBE, 100 + 30 * width, **options)
    assert all(result.success for result in results)


def test_scipys_habits():
    def solved(**arguments):
        return optimize.minimize(bowl, np.zeros(3), method=bt.scipy_method, **arguments)

    assert solved(options={"autograd": True, "maxiter": 12}).fun < 1e-15
    assert solved(options={"maxiter": 3}).nfev == 12
    limit = {"type": "eq", "fun": lambda x: x @ x - 0.03}
    result = solved(jac=lambda x: 100 * (x - 0.3), constraints=limit, options={"maxiter": 30, "seed": 0})
    np.testing.assert_allclose(result.x, 0.1, atol=1e-4)
