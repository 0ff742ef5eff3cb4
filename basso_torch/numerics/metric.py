"""The one update of a metric: shorten it where the model is steep, so that the model's Hessian drifts to the identity.

With H the Hessian in the metric A, that is A ← A |H|^(-rate), at the same volume (Glasmachers and Krause 2020).
"""

import math

import torch
from torch import Tensor


def stretches(
    curvatures: Tensor,
    lengths: Tensor,
    rate: Tensor | float,
    condition: float,
    narrowest: float = 1e-8,
    longest: Tensor | float = math.inf,
    moving: Tensor | None = None,
) -> Tensor:
    """Return the factors (batch, k) for the axes of H, along which it has `curvatures` and A has `lengths`.

    Args:
        condition: No curvature counts as more than so many times below the greatest.
        narrowest: The shortest axis over the longest. Below the default, an inverse of A loses its digits.
        longest: The greatest length.
        moving: (batch, k): the share of each axis that lies in variables which are in use.
    """
    sizes = curvatures.abs()
    logs = sizes.maximum(sizes.amax(-1, keepdim=True) / condition).clamp_min_(torch.finfo(sizes.dtype).tiny).log_()
    moving = torch.ones_like(logs) if moving is None else moving
    mean = (logs * moving).sum(-1, keepdim=True) / moving.sum(-1, keepdim=True)
    factors = ((mean - logs) * rate * moving).exp_()
    return factors.clamp_(narrowest * lengths.amax(-1, keepdim=True) / lengths, longest / lengths)
