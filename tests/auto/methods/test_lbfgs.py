import numpy as np
import pytest
import scipy.optimize
import torch

import basso_torch as bt
from basso_torch.api.optimizer import Optimizer
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods import LBFGS
from basso_torch.auto.methods.lbfgs.curvature import Curvature
from basso_torch.auto.widths import last_digit
from tests.helpers import bowl, run


@pytest.mark.parametrize("count", [2, 105])
def test_the_newton_step_equals_the_bfgs_update_written_out(count):
    rng, dim = np.random.default_rng(0), 6
    engine = Optimizer([(0, 1)] * dim, "fast")._session.engine
    curvature = Curvature(engine.search.context)
    subset = RunSubset(engine.search.context, np.arange(1))
    root, gradient = rng.normal(size=(dim, dim)), rng.normal(size=dim)
    hessian = root @ root.T + np.eye(dim)
    pairs = [(step, hessian @ step + rng.normal(size=dim) / 100) for step in rng.normal(size=(count, dim))]
    with np.errstate(divide="ignore"):
        for pair in pairs:
            curvature.learn(subset, torch.tensor(np.array([pair])))
    step, change = pairs[-1]
    inverse = np.eye(dim) * (step @ step) / (step @ change)
    for step, change in pairs[-99:]:
        left = np.eye(dim) - np.outer(step, change) / (step @ change)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ change)
    found = curvature.step(subset, torch.tensor(gradient)[None])
    np.testing.assert_allclose(found[0], -inverse @ gradient, rtol=1e-7)


def test_the_last_digit_of_values_shows_through_an_offset_and_float32():
    exact = np.random.default_rng(0).uniform(1, 2, 30)
    rounded = [(exact + 1000) - 1000, exact.astype(np.float32), np.r_[np.nan, np.zeros(29)]]
    found = last_digit(np.array([*rounded, exact.round(2)], float)[..., None])
    np.testing.assert_array_equal(found, [np.spacing(1000.0), 2.0**-23, np.nan, 0.01])


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [1, 20], ids=["a penalty", "a condition of a million"])
def test_follows_a_steep_oblique_valley_to_its_last_digits(stiff):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    turn[:, :stiff] *= np.geomspace(1000, 1, stiff)
    result = run("fast", lambda x: np.square((x - 0.3) @ turn).sum(-1) + 100, [(-1, 1)] * 20, 2000, target=100 + 1e-7)
    assert result.fun - 100 < 1e-6


def test_a_step_within_bounds_is_the_quadratics_minimum_there():
    """L-BFGS-B on the dense Hessian is the reference. Cutting the free step short would climb the valley's side."""
    rng, dim = np.random.default_rng(0), 12
    steep = rng.normal(size=(2, dim))
    hessian, gradient = np.eye(dim) + 1e4 * steep.T @ steep, rng.normal(size=dim)
    context = Optimizer([(0, 1)] * dim, "fast")._session.engine.search.context
    curvature, subset = Curvature(context), RunSubset(context, np.arange(1))
    with np.errstate(divide="ignore"):
        for step in rng.normal(size=(30, dim)):
            curvature.learn(subset, torch.tensor(np.array([[step, hessian @ step]])))
    model, g = curvature.matrix(subset)[0].numpy(), torch.tensor(gradient)[None]
    free = curvature.step(subset, g)
    side = float(free.abs().max()) * 0.8
    found = curvature.bounded(subset, g, free, torch.full_like(g, -side), torch.full_like(g, side))[0].numpy()

    def value(z):
        return gradient @ z + z @ model @ z / 2, gradient + model @ z

    best = scipy.optimize.minimize(value, 0 * gradient, jac=True, bounds=[(-side, side)] * dim, tol=1e-15)
    assert value(found)[0] == pytest.approx(best.fun, rel=1e-6) and np.abs(found).max() <= side
    assert value(free[0].numpy().clip(-side, side))[0] > best.fun * 0.99


def test_a_line_that_only_rose_is_searched_nearer_before_another_gradient_is_paid_for():
    start = np.full(80, 0.3) + 1e-7
    variant = bt.variant("auto", moves=[LBFGS], sparse=False)
    result = run(variant, bounds=[(-1, 1)] * 80, x0=start, budget=100)
    assert result.fun < bowl(start) / 2
