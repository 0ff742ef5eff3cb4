"""Batched linear algebra, in the forms that are quick on CUDA too. Vectors are rows, (batch, q, k)."""

import torch
from torch import Tensor

BATCHED_EIGH = 32  # Before torch 2.12, CUDA decomposes larger matrices one at a time, and waits for each.


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """Solve L Lᵀ x = `right` (batch, k, q). On CUDA, torch's own function goes through MAGMA for a batch."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def eigen(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh`, for which one broken problem of a batch must not stop the others."""
    symmetric = symmetric.nan_to_num(0.0, 0.0, 0.0)
    try:
        return torch.linalg.eigh(symmetric)
    except torch.linalg.LinAlgError:
        # CUDA's solver can fail on repeated eigenvalues, which this parts.
        apart = torch.linspace(0, 1e-9, symmetric.shape[-1], dtype=symmetric.dtype, device=symmetric.device)
        largest = symmetric.abs().amax((-2, -1), keepdim=True).clamp_min(1e-290)
        return torch.linalg.eigh(symmetric + apart.diag() * largest)


def norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)
