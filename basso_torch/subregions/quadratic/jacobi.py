"""Toward the eigenvectors of a large symmetric matrix, by block Jacobi rotations (Golub and Van Loan 2013, 8.5).

Small blocks are decomposed far sooner than a large matrix, on a GPU above all. A matrix that changes little between
rounds stays nearly diagonal under one rotation in each.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from basso_torch.numerics.linear_algebra import eigen

BLOCK = 32


class Rotation(NamedTuple):
    """An orthogonal matrix Q that shuffles the coordinates, and then turns each block of them."""

    order: Tensor  # (batch, d)
    axes: Tensor  # (batch, blocks, k, k): the new axes of each block, in rows. The last block may be padded.

    def __call__(self, rows: Tensor) -> Tensor:
        """Return Qᵀ `rows`, (batch, d, q)."""
        batch, blocks, size, _ = self.axes.shape
        if blocks == 1:
            return self.axes[:, 0] @ rows
        dim = self.order.shape[1]
        first = torch.arange(0, batch * dim, dim, device=rows.device)[:, None]
        shuffled = rows.flatten(0, 1).index_select(0, (pad(self.order, (0, blocks * size - dim)) + first).flatten())
        return (self.axes @ shuffled.view(batch, blocks, size, -1)).flatten(1, 2)[:, :dim]


def diagonalizing(symmetric: Tensor, draws: Tensor) -> Rotation:
    """Return a rotation after which blocks of `symmetric` (batch, d, d) are diagonal. `draws` (batch, d) group them."""
    batch, dim = draws.shape
    blocks = -(-dim // BLOCK)
    size = -(-dim // blocks)
    if blocks == 1:  # It needs no order.
        order = draws
        small = symmetric[:, None]
    else:
        order = draws.argsort()
        members = pad(order, (0, blocks * size - dim)).view(batch, blocks, size, 1)
        small = symmetric.flatten(1).gather(1, (members * dim + members.mT).flatten(1)).view(batch, blocks, size, size)
    small = small / (small.abs().amax((2, 3), keepdim=True) * size).clamp_min(torch.finfo(small.dtype).tiny)
    if blocks * size > dim:  # Padding gets the greatest eigenvalues, and so stays last.
        real = torch.arange(blocks * size, device=draws.device).view(blocks, size, 1) < dim
        small = torch.where(real & real.mT, small, 2 * torch.eye(size, dtype=small.dtype, device=small.device))
    return Rotation(order, eigen(small)[1].mT)
