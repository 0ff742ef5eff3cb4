import pytest
import torch

from basso_torch.auto.methods.batch_quadratic.jacobi import Rotation


@pytest.mark.parametrize("dim", [5, 32, 33, 70, 97])
def test_block_rotations_are_orthogonal_and_find_the_eigenvalues(dim):
    generator = torch.Generator().manual_seed(dim)
    root = torch.randn(2, dim, dim, generator=generator, dtype=torch.float64)
    matrix = original = root + root.mT
    axes = identity = torch.eye(dim, dtype=torch.float64).expand(2, -1, -1)
    for _ in range(1 if dim <= 32 else 150):
        turn = Rotation.diagonalizing(matrix, torch.rand(2, dim, generator=generator).argsort())
        matrix, axes = turn(turn(matrix).mT), turn(axes)
    torch.testing.assert_close(axes @ axes.mT, identity)
    torch.testing.assert_close(axes @ original @ axes.mT, matrix)
    torch.testing.assert_close(matrix.diagonal(dim1=1, dim2=2).sort().values, torch.linalg.eigvalsh(original))
