"""The trust-region subproblem in a ball, for a Hessian that is diagonal (Moré and Sorensen 1983).

Every local method finds its step here, in the eigenvectors of its Hessian. Vectors are (..., 1, k).
"""

import torch
from torch import Tensor

from basso_torch.numerics.linear_algebra import norm

_DAMPINGS = 96  # They are all tried at once, so that no loop depends on the data.


def ball_step(curvatures: Tensor, gradient: Tensor, radius: Tensor) -> Tensor:
    """Return nearly the lowest step within `radius` (..., 1, 1), for nonnegative `curvatures`."""
    return -(gradient / (curvatures + damping(curvatures, gradient, radius))).nan_to_num_(0.0, 0.0, 0.0)


def ball_steps(curvatures: Tensor, gradient: Tensor, radii: Tensor) -> Tensor:
    """Return a step (batch, q, k) for each of `radii` (batch, q, 1)."""
    return ball_step(curvatures[:, None], gradient[:, None], radii[..., None])[:, :, 0]


def damping(curvatures: Tensor, gradient: Tensor, radius: Tensor) -> Tensor:
    """Return nearly the least addition to `curvatures` at which Newton's step is within the radius."""
    places = torch.linspace(0, 1, _DAMPINGS, dtype=gradient.dtype, device=gradient.device)
    dampings = places.pow_(2).mul_(-30).exp_()[:, None] * (norm(gradient) / radius)
    within = (norm(gradient / (curvatures + dampings)) <= radius).sum(-2, keepdim=True)
    return dampings.gather(-2, within.sub_(1).clamp_min_(0))


def convex(curvatures: Tensor) -> Tensor:
    """Raise ascending eigenvalues (batch, k) alike until none is negative, and return them as (batch, 1, k)."""
    return (curvatures - curvatures[:, :1].clamp_max(0))[:, None]
