"""Where to go on a local model: the minimizer of its mean in the trust region."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from basso_torch.numerics.gp.isotropic import IsotropicGP
from basso_torch.numerics.iteration import idle
from basso_torch.numerics.linear_algebra import eigen
from basso_torch.numerics.subproblem.ball import ball_steps, convex
from basso_torch.numerics.subproblem.constrained import Limits, Step

_RUNGS = 6  # Radii from 2 down to 0.03, each of which gives a trial step.
_STIFF = 1e7  # The curvature, over the model's own, that holds a step on a bound.

# Explicit constraints at points (batch, k) of the cube: the nearest allowed points, and there g and its gradients.
Known = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True)
class Region:
    """The trust region: the points `centre + z @ frame.mT` of the unit cube with |z| <= 1. z is (batch, q, k)."""

    centre: Tensor  # (batch, 1, k)
    frame: Tensor  # (batch, k, k)
    inverse: Tensor
    held: Tensor | None = None  # (batch, 1, k): marks the variables that may not move.

    def only(self, index: Tensor) -> "Region":
        held = None if self.held is None else self.held[index]
        return Region(self.centre[index], self.frame[index], self.inverse[index], held)

    def to_cube(self, z: Tensor) -> Tensor:
        unit = self.centre.baddbmm(z, self.frame.mT).clamp_(0, 1)
        return unit if self.held is None else torch.where(self.held, self.centre, unit)

    def to_local(self, unit: Tensor) -> Tensor:
        return (unit - self.centre) @ self.inverse.mT

    def limits(self, known: Known | None) -> Limits:
        """In a turned frame the bounds are no box, so they join the constraints that need no model."""
        frame = self.frame

        def exact(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            unit = self.to_cube(z)
            more = []
            rows = [frame, -frame]
            if known is not None:
                allowed, values, gradients = known(unit[:, 0])
                unit = allowed[:, None]
                more = [values[:, None]]
                rows = [*rows, gradients @ frame]
            room = torch.stack([unit - 1, -unit]) * (1.0 if self.held is None else ~self.held)
            return self.to_local(unit), torch.cat([*room, *more], 2), torch.cat(rows, 1)

        one = torch.ones_like(self.centre)
        return Limits(-one, one, one[..., :1], exact=exact)


def minimize_mean(model: IsotropicGP, region: Region, steps: int = IsotropicGP.linearizations) -> Step:
    """Take Newton steps. Each tries a ladder of radii on the mean itself."""
    z = torch.zeros_like(region.centre)
    start = value = model.mean(z)[..., :1]
    radii = torch.logspace(1, -5, _RUNGS, 2, dtype=z.dtype, device=z.device)[:, None]
    normals = region.frame / torch.linalg.vector_norm(region.frame, dim=-1, keepdim=True)
    for count in range(steps):
        gradient, hessian = model.derivatives(z)
        gradient = gradient[:, :1]
        unit = region.to_cube(z)
        outward = gradient @ region.inverse
        blocked = torch.where(outward > 0, unit, 1 - unit) <= 1e-14
        blocked = blocked if region.held is None else blocked | region.held
        size = torch.linalg.vector_norm(gradient, dim=-1, keepdim=True)
        bounded = hessian
        if not idle(blocked):
            stiffness = torch.linalg.vector_norm(hessian, dim=(1, 2), keepdim=True).add_(size).mul_(_STIFF)
            bounded = hessian.baddbmm(normals.mT * (blocked * stiffness), normals)
        if count:
            curvatures, axes = eigen(bounded)
        elif bounded is hessian:
            curvatures, axes = first_curvatures, first_axes = eigen(hessian)
        else:
            both = eigen(torch.cat([bounded, hessian]))
            (curvatures, first_curvatures), (axes, first_axes) = (part.chunk(2) for part in both)
        ladder = ball_steps(convex(curvatures), gradient @ axes, radii)
        trials = _in_ball(region.to_local(region.to_cube(_in_ball(z.baddbmm(ladder, axes.mT)))))
        lowest, best = model.mean(trials)[..., :1].min(1, keepdim=True)
        z = torch.where(lowest < value, trials.take_along_dim(best, 1), z)
        value = torch.fmin(lowest, value)
    return Step(z, (start - value)[:, 0, 0], first_curvatures, first_axes)


def _in_ball(z: Tensor) -> Tensor:
    return z / torch.linalg.vector_norm(z, dim=-1, keepdim=True).clamp_min_(1)
