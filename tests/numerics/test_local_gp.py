"""The local Gaussian process and its steps, against scikit-learn, autograd and SciPy."""

import numpy as np
import pytest
import torch
from scipy import optimize
from sklearn.gaussian_process.kernels import Matern

from basso_torch.auto.methods.local_gp.geometry import least_known
from basso_torch.numerics.gp.isotropic import IsotropicGP
from basso_torch.numerics.gp.step import Region, minimize_mean
from basso_torch.numerics.qp import solve_program
from basso_torch.numerics.subproblem.constrained import constrained_step

SIZES = (12, 30, 21)


def fitted(function, dim=3, lengthscales=(1.5,), noise=1e-8, compress=False):
    z = torch.rand(len(SIZES), max(SIZES), dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64) * 2 - 1
    seen, trials = torch.arange(max(SIZES)) < torch.tensor(SIZES)[:, None], torch.tensor([lengthscales] * len(SIZES))
    y = torch.where(seen[..., None], function(z), 1e9)
    return IsotropicGP.fit(z, seen, y, trials.double(), torch.full_like(trials, noise).double(), compress), z, y


def wavy(z):
    return torch.stack([torch.sin(2 * z[..., 0]) + z[..., 1] ** 2, z.prod(-1)], -1)


def round_region(centre, radius):
    identity = torch.eye(len(centre), dtype=torch.float64).expand(len(SIZES), -1, -1)
    return Region(
        torch.tensor(centre, dtype=torch.float64).expand(len(SIZES), 1, -1), identity * radius, identity / radius
    )


def test_equals_kriging_with_scikit_learns_kernel():
    (model, z, y), kernel = fitted(wavy), Matern(1.5, nu=3.5)
    queries = z[:, :5].flip(-1) / 2
    for index, n in enumerate(SIZES):
        points, values, ones = z[index, :n].numpy(), y[index, :n].numpy(), np.ones(n)
        inverse, cross = np.linalg.inv(kernel(points) + 1e-8 * np.eye(n)), kernel(queries[index].numpy(), points)
        constant = ones @ inverse @ values / (ones @ inverse @ ones)
        np.testing.assert_allclose(
            model.mean(queries)[index], constant + cross @ inverse @ (values - constant), atol=1e-6
        )
        expected = kernel(queries[index].numpy()) - cross @ inverse @ cross.T
        np.testing.assert_allclose(model.covariance(queries)[index], expected, atol=1e-7)
        np.testing.assert_allclose(
            model.uncertainty(model.correlations(queries))[index], expected.diagonal(), atol=1e-7
        )


def test_slopes_and_hessian_equal_differences_of_the_mean():
    model, multipliers = fitted(wavy)[0], torch.full((len(SIZES), 1, 1), 0.7, dtype=torch.float64)
    point, steps = torch.full((len(SIZES), 1, 3), 0.1, dtype=torch.float64), 1e-5 * torch.eye(3, dtype=torch.float64)
    slopes, hessian = model.derivatives(point, multipliers)
    torch.testing.assert_close(
        slopes, (model.mean(point + steps) - model.mean(point - steps)).mT / 2e-5, atol=1e-6, rtol=0
    )
    changes = torch.stack(
        [model.derivatives(point + step)[0] - model.derivatives(point - step)[0] for step in steps], 2
    )
    torch.testing.assert_close(hessian, (changes[:, 0] + 0.7 * changes[:, 1]) / 2e-5, atol=1e-6, rtol=0)


def test_the_likelihood_picks_lengthscale_and_compression():
    options = {"dim": 2, "lengthscales": (0.3, 10.0), "compress": True}
    smooth, rough, steep = (
        fitted(function, **options)[0]
        for function in (
            lambda z: z[..., :1] * 3,
            lambda z: torch.sin(9 * z[..., :1]),
            lambda z: (12 * (z[..., :1] + 1)).exp(),
        )
    )
    assert smooth.chosen.tolist() == [1] * 3 and rough.chosen.tolist() == [0] * 3
    assert steep.compressed.all() and not smooth.compressed.any()


@pytest.mark.parametrize(("centre", "expected"), [([0.5, 0.5], [0.3, -0.2]), ([0.99, 0.5], [0.1, -0.1])])
def test_the_step_finds_the_minimum_within_the_bounds(centre, expected):
    def bowl(z):
        a, b = z[..., :1] - 0.3, z[..., 1:] + 0.2
        return a**2 + a * b + b**2

    step = minimize_mean(fitted(bowl, 2, (30.0,), 1e-13)[0], round_region(centre, 0.1))
    np.testing.assert_allclose(step.z[:, 0], [expected] * 3, atol=0.01)


def test_the_constrained_step_finds_the_point_and_its_multiplier():
    model = fitted(lambda z: torch.stack([z.sum(-1), (z - 0.2).square().sum(-1) - 0.125], -1), 2, (30.0,), 1e-13)[0]
    zeros = torch.zeros(len(SIZES), 1, 1, dtype=torch.float64)
    step = constrained_step(model, round_region([0.5, 0.5], 0.1).limits(None), zeros, zeros + 5, zeros + 4, zeros > 0)
    np.testing.assert_allclose(step.z[:, 0], np.full((3, 2), -0.05), atol=0.01)
    np.testing.assert_allclose(step.multipliers, 2, rtol=0.2)


def test_a_batch_of_least_known_points_is_spread_out():
    model = fitted(wavy)[0]
    candidates = torch.tensor([[3.0, 0, 0], [3.01, 0, 0], [0, 0, 0], [0, -2.5, 0]]).double().expand(3, -1, -1)
    assert least_known(model, candidates, 2)[:, 1].tolist() == [[0, -2.5, 0]] * 3


@pytest.mark.parametrize("seed", range(8))
def test_quadratic_programs_equal_slsqp(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(2, 9), rng.integers(1, 20)
    root, slope, rows = rng.normal(size=(size, size - seed % 2)), rng.normal(size=size), rng.normal(size=(count, size))
    hessian, limits = root @ root.T, rows @ rng.uniform(-0.5, 0.5, size) + rng.uniform(0, 0.3, count)
    units = 10.0 ** rng.uniform(-6, 6, count)
    parts = hessian, slope, rows * units[:, None], limits * units, -np.ones(size), np.ones(size)
    step, multipliers = (part[0].numpy() for part in solve_program(*(torch.tensor(part)[None] for part in parts)))
    expected = optimize.minimize(
        lambda s: slope @ s + s @ hessian @ s / 2,
        np.zeros(size),
        jac=lambda s: slope + hessian @ s,
        bounds=[(-1, 1)] * size,
        constraints=optimize.LinearConstraint(rows, ub=limits),
        tol=1e-14,
    )
    np.testing.assert_allclose(step, expected.x, atol=1e-6)
    free = np.abs(step) < 0.999
    np.testing.assert_allclose((slope + hessian @ step + multipliers * units @ rows)[free], 0, atol=1e-5)


def test_a_program_that_cannot_hold_gets_the_least_violation():
    parts = [[0.0]], [1.0], [[-1.0]], [-5.0], [-1.0], [1.0]
    assert solve_program(*(torch.tensor([part]).double() for part in parts))[0].item() == pytest.approx(1)
