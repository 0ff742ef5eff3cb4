"""The local model, against least squares, autograd and plain arithmetic."""

import numpy as np
import pytest
import torch

from basso_torch.subregions.branching import Starts
from basso_torch.subregions.quadratic import design, fit
from basso_torch.subregions.quadratic.jacobi import diagonalizing
from basso_torch.subregions.quadratic.model import Quadratic

CPU = torch.device("cpu")


@pytest.mark.parametrize("dim", [5, 32, 33, 70, 97])
def test_block_rotations_are_orthogonal_and_find_the_eigenvalues(dim):
    generator = torch.Generator().manual_seed(dim)
    root = torch.randn(2, dim, dim, generator=generator, dtype=torch.float64)
    matrix = original = root + root.mT
    axes = identity = torch.eye(dim, dtype=torch.float64).expand(2, -1, -1)
    for _ in range(1 if dim <= 32 else 150):
        turn = diagonalizing(matrix, torch.rand(2, dim, generator=generator))
        matrix, axes = turn(turn(matrix).mT), turn(axes)
    torch.testing.assert_close(axes @ axes.mT, identity)
    torch.testing.assert_close(axes @ original @ axes.mT, matrix)
    torch.testing.assert_close(matrix.diagonal(dim1=1, dim2=2).sort().values, torch.linalg.eigvalsh(original))


def test_every_width_is_shared_out_whole():
    for dim in (1, 2, 7, 40):
        for width in range(design.LEAST_WIDTH, 400):
            groups = design.groups(dim, width, design.others_in(dim, width))
            assert sum(group.size * group.points for group in groups) == width
            assert 2 * groups[0].points >= width or 2 * groups[0].pairs >= dim * (dim + 1)
            assert 4 * groups[0].points >= width and groups[0].pairs >= 1
            assert all(2 <= group.rungs <= len(design.POWERS) for group in groups)


@pytest.mark.parametrize("pairs", [3, 6, 8, 12, 17])
def test_the_gradient_is_the_least_squares_one(pairs):
    rng = np.random.default_rng(pairs)
    directions = design.tables(6, pairs, torch.float64, CPU).aligned[:pairs]
    old, slopes = torch.tensor(rng.normal(size=(1, 6))), torch.tensor(rng.normal(size=(1, pairs)))
    expected = np.linalg.lstsq(directions, (slopes - old @ directions.T)[0], rcond=None)[0]
    np.testing.assert_allclose(fit.gradient_change(old, directions, slopes)[0], expected, atol=1e-12)


@pytest.mark.parametrize(("dim", "width"), [(1, 16), (5, 64), (12, 200), (40, 1024)])
def test_every_subregion_learns_a_quadratics_own_gradient_and_hessian(dim, width):
    generator = torch.Generator().manual_seed(dim)
    root = torch.randn(dim, dim, generator=generator, dtype=torch.float64)
    hessian = root @ root.T / dim + torch.eye(dim)
    others = design.others_in(dim, width)
    model = Quadratic(design.groups(dim, width, others), design.tables(dim, width, torch.float64, CPU))
    size = torch.full((1, 1 + others), 0.1, dtype=torch.float64)
    x = torch.rand(1, 1 + others, dim, generator=generator, dtype=torch.float64)
    starts = Starts(x, size, 0 * size + 1e3, None, None, None)  # A long walk, so that the pairs stay wide.
    state = model.begin(starts, torch.float64)
    for turn in range(12 * dim + 1):
        plan = model.plan(state)
        points = model.points(state, plan)
        state, _ = model.tell(state, plan, (points @ hessian * points).sum(-1) / 2, torch.tensor([turn]))
        frame = state.frame * state.spacing[..., None, None]
        gradient = (frame @ (state.x @ hessian)[..., None])[..., 0]
        torch.testing.assert_close(state.gradient * state.unit[..., None], gradient)
    expected = frame @ hessian @ frame.mT
    errors = (state.hessian * state.unit[..., None, None] - expected).norm(dim=(2, 3))
    assert (errors < 0.02 * expected.norm(dim=(2, 3))).all()


def test_failures_and_penalties_are_left_out_of_the_pairs():
    values = torch.tensor([[1.0, 0.5, 2, 1, 3, torch.inf, 1e20, 1, 4, 2, 1.5, 1.5]])
    pairs = fit.measured(values, 2)
    np.testing.assert_array_equal(pairs.slopes[0], [0.5, np.nan, np.nan, 1, 0])
    np.testing.assert_array_equal(pairs.curvatures[0], [1, np.nan, np.nan, 4, 1])
