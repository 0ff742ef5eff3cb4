"""Small operations on points and gradients in the unit cube."""

import torch
from torch import Tensor

TINY = torch.finfo(torch.float64).tiny


def root_mean_square(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True).div_(vectors.shape[-1] ** 0.5).clamp_min_(TINY)


def can_descend(gradient: Tensor, at: Tensor, margin: Tensor | float = 0.0) -> Tensor:
    """Mark the coordinates in which going downhill does not leave the unit cube."""
    return torch.where(gradient > 0, at, 1 - at) > margin
