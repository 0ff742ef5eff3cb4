import numpy as np
import pytest
import torch
from scipy import optimize

from basso_torch.paper.lasso.minimizer import minimize_on_unit_box, minimize_quadratic
from basso_torch.paper.lasso.quadratic import SparseQuadratic


def random_problems(size, seed, convex):
    generator = torch.Generator().manual_seed(seed)
    matrix = torch.randn(20, size, size, generator=generator, dtype=torch.float64)
    gradient, start = torch.rand(2, 20, size, generator=generator, dtype=torch.float64)
    return 4 * gradient - 2, matrix @ matrix.mT if convex else matrix + matrix.mT, start


@pytest.mark.parametrize("size", [1, 3, 12])
def test_convex_models_reach_scipys_minimum(size):
    problems = random_problems(size, size, convex=True)
    for g, h, start, found in zip(*(t.numpy() for t in (*problems, minimize_on_unit_box(*problems))), strict=True):

        def change(x, g=g, h=h, start=start):
            return g @ (x - start) + (x - start) @ h @ (x - start) / 2

        assert change(found) <= optimize.minimize(change, start, bounds=[(0, 1)] * size, tol=1e-12).fun + 1e-7


@pytest.mark.parametrize("size", [2, 8, 30])
def test_indefinite_models_end_at_a_local_minimum(size):
    gradient, hessian, start = random_problems(size, size, convex=False)
    found = minimize_on_unit_box(gradient, hessian, start)
    slope = gradient + ((found - start)[:, None] @ hessian)[:, 0]
    assert ((found - slope).clamp(0, 1) - found).abs().max() < 1e-4
    assert (((gradient + slope) * (found - start)).sum(-1) < 0).all()
    for point, matrix in zip(found, hessian, strict=True):
        free = (point > 1e-9) & (point < 1 - 1e-9)
        assert (torch.linalg.eigvalsh(matrix[free][:, free]) > -1e-8).all()


@pytest.mark.parametrize("coefficient", [3.0, -3.0])
def test_leaves_a_saddle_and_keeps_unused_coordinates(coefficient):
    model = SparseQuadratic(
        torch.tensor([[2 * 6 + 4]]), torch.tensor([[coefficient]]).double(), torch.zeros(1).double()
    )
    start = torch.tensor([[0.1, 0.0, -0.7, 0.0, 0.3]], dtype=torch.float64)
    found = minimize_quadratic(model, -2 * torch.ones_like(start), 2 * torch.ones_like(start), start)
    assert model(found[:, None]).item() == -12
    np.testing.assert_array_equal(found[0, [0, 2, 4]], start[0, [0, 2, 4]])
