"""Toward the eigenvectors of a large symmetric matrix, by block Jacobi rotations (Golub and Van Loan 2013, 8.5).

A GPU decomposes a batch of small blocks in one launch, and a large matrix slowly. A matrix that changes little between
rounds stays nearly diagonal under a rotation or two in each.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from basso_torch.numerics.linear_algebra import BATCHED_EIGH, eigen


@dataclass(frozen=True)
class Rotation:
    """An orthogonal matrix Q that shuffles the coordinates, and then turns each block of them."""

    order: Tensor  # (batch, d)
    axes: Tensor  # (batch, blocks, k, k): the new axes of each block, in rows. The last block may be padded.

    @classmethod
    def diagonalizing(cls, symmetric: Tensor, order: Tensor) -> "Rotation":
        """Return the rotation after which the diagonal blocks of `symmetric` (batch, d, d) are diagonal."""
        batch, dim = order.shape
        blocks = -(-dim // BATCHED_EIGH)
        size = -(-dim // blocks)
        members = pad(order, (0, blocks * size - dim)).view(batch, blocks, size, 1)
        small = symmetric.flatten(1).gather(1, (members * dim + members.mT).flatten(1)).view(batch, blocks, size, size)
        small = small.double().div_(small.abs().amax((2, 3), keepdim=True) * size).nan_to_num_(0.0, 0.0, 0.0)
        if real := dim % size:  # Padding gets the greatest eigenvalues, and so stays last.
            small[:, -1, real:].zero_()
            small[:, -1, :, real:].zero_()
            small[:, -1].diagonal(dim1=1, dim2=2)[:, real:].fill_(2)
        return cls(order, eigen(small)[1].mT)

    def __call__(self, rows: Tensor) -> Tensor:
        """Return Qᵀ `rows`, (batch, d, q)."""
        batch, blocks, size, _ = self.axes.shape
        dim = self.order.shape[1]
        first = torch.arange(0, batch * dim, dim, device=rows.device)[:, None]
        shuffled = rows.flatten(0, 1).index_select(0, (pad(self.order, (0, blocks * size - dim)) + first).flatten())
        return (self.axes.to(rows.dtype) @ shuffled.view(batch, blocks, size, -1)).flatten(1, 2)[:, :dim]
