"""The step of every local model under constraints: sequential quadratic programming on the model, in a trust region.

Steps z and values are (batch, 1, ...), in the model's own lengths and from the centre of the region.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from basso_torch.numerics.linear_algebra import cholesky_solve, eigen, norm
from basso_torch.numerics.qp import solve_program
from basso_torch.numerics.subproblem.ball import damping

CORRECTIONS = 3  # Of a step, on the constraints' own models, which curve where the program's rows do not.
_FLATTEST = 1e-6  # The least curvature of a convexified Hessian, as a share of its greatest.
_TINY = 1e-150

# Constraints that need no model. From a step: the nearest allowed one, g there, and its gradients (batch, rows, k).
Exact = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


class Model(Protocol):
    """Its outputs are the objective and then m constraints."""

    @property
    def linearizations(self) -> int:
        """How many programs a step should solve, each at the end of the last."""

    def mean(self, z: Tensor, /) -> Tensor:
        """Return the outputs (batch, q, 1 + m) at `z` (batch, q, k)."""

    def derivatives(self, z: Tensor, multipliers: Tensor | None = None, /) -> tuple[Tensor, Tensor]:
        """Return the gradients (batch, 1 + m, k), and the Hessian of the Lagrangian (batch, k, k)."""


@dataclass(frozen=True)
class Limits:
    """A step lies between `low` and `high`, about within `radius`, and on multiples of a positive `resolution`."""

    low: Tensor
    high: Tensor
    radius: Tensor  # (batch, 1, 1)
    resolution: Tensor | None = None
    exact: Exact | None = None
    side: float = 1.4  # No coordinate of a constrained step is over this many times its even share of the radius.
    ball: bool = False  # Whether such a step is also damped into the ball, which suits a model that errs in all axes.

    def nearest(self, step: Tensor) -> Tensor:
        if self.resolution is not None:
            step = torch.where(self.resolution > 0, (step / self.resolution).round_() * self.resolution, step)
        return step.clamp(self.low, self.high)

    def allowed(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        step = self.nearest(step)
        return (step, step[..., :0], step[:, :0]) if self.exact is None else self.exact(step)


@dataclass(frozen=True)
class Step:
    z: Tensor  # (batch, 1, k)
    reduction: Tensor  # (batch,): that the model predicts, of the merit if constrained.
    curvatures: Tensor | None = None  # (batch, k): the eigenvalues of the Hessian at the centre,
    axes: Tensor | None = None  # (batch, k, k): and its eigenvectors, in columns.
    multipliers: Tensor | None = None  # (batch, 1, m)
    outputs: Tensor | None = None  # (batch, 1, 1 + m): the objective's change, and the constraints, at the step.


def constrained_step(
    model: Model, limits: Limits, error_rate: Tensor, weights: Tensor, multipliers: Tensor, restoring: Tensor
) -> Step:
    """Minimize the model's objective where its constraints hold.

    Args:
        error_rate: (batch, 1, m): how far to aim inside, for each unit of the step's length.
        weights, multipliers: (batch, 1, m): the prices of violations, and a first guess.
        restoring: (batch, 1, 1): marks the problems that only seek the nearest feasible point.
    """
    radius = limits.radius
    dim = limits.low.shape[2]
    count = error_rate.shape[2]
    side = radius * min(1.0, limits.side / dim**0.5)
    z = torch.zeros_like(limits.low)
    low = limits.low.maximum(-side)
    high = limits.high.minimum(side)
    _, exact, normals = limits.allowed(z)
    start = there = model.mean(z)
    visited = []
    outputs = []
    for turn in range(model.linearizations):
        gradients, hessian = model.derivatives(z, multipliers)
        curvatures, axes = eigen(hessian)
        if not turn:
            first_curvatures = curvatures
            first_axes = axes
        gradient = gradients[:, :1]
        curvatures = curvatures.abs()[:, None]
        curvatures = curvatures.maximum(_FLATTEST * curvatures.amax(-1, keepdim=True))
        if limits.ball:  # The damping of Levenberg and Marquardt stands for the ball, which a program cannot hold.
            pull = gradient.baddbmm(multipliers, gradients[:, 1:])
            pull *= torch.where(pull > 0, z - limits.low, limits.high - z) > 1e-3 * radius
            curvatures += damping(curvatures, pull @ axes, radius).maximum(1e-3 * norm(gradient) / radius)
        convex = axes * torch.where(restoring, 1 / radius, curvatures) @ axes.mT
        rows = torch.cat([gradients[:, 1:], normals], 1)
        values = torch.cat([there[..., 1:] + error_rate * norm(z), exact], 2)
        program = (each[:, 0] / side[:, 0] for each in (-values, low - z, high - z))
        change, found = (
            each[:, None] for each in solve_program(convex * side, (gradient * ~restoring)[:, 0], rows, *program)
        )
        multipliers = found[..., :count]
        weights = weights.maximum(2 * found[..., :count])
        z, exact, normals = limits.allowed(z.addcmul(change, side))
        visited.append(z)
        outputs.append(there := model.mean(z))

    lengths = norm(rows).mT.clamp_min(_TINY)
    directions = rows / lengths.mT
    active = found * lengths > 1e-6 * (found * lengths).amax(-1, keepdim=True)
    free = torch.minimum(z - limits.low, limits.high - z) > 1e-6 * side
    free = free if limits.resolution is None else free & (limits.resolution == 0)
    for _ in range(CORRECTIONS * (count > 0) * (model.linearizations == 1)):
        excess = torch.cat([there[..., 1:] + error_rate * norm(z), exact], 2) / lengths
        active = (excess > 0) | (active & (excess > -0.1 * norm(z)))
        held = directions * free * active.mT
        gram = held @ held.mT
        gram.diagonal(dim1=1, dim2=2).add_(1e-4)
        factor = torch.linalg.cholesky_ex(gram).L
        shift = cholesky_solve(factor, (excess * active).mT).mT.nan_to_num_(0.0, 0.0, 0.0) @ held
        wanted = z - shift * (norm(z) / norm(shift)).nan_to_num_(0.0).clamp_max_(1)
        z, exact, _ = limits.allowed(wanted)
        free = free & (z == wanted)
        visited.append(z)
        outputs.append(there := model.mean(z))

    steps = torch.cat(visited, 1)
    values = torch.cat(outputs, 1)
    values[..., :1] -= start[..., :1]
    penalties = ((values[..., 1:] + error_rate * norm(steps)).clamp_min_(0) * weights).sum(-1, keepdim=True)
    best = (values[..., :1] * ~restoring + penalties).nan_to_num_(torch.inf).argmin(1, keepdim=True)
    z = steps.take_along_dim(best, 1)
    there = values.take_along_dim(best, 1)
    relief = ((start[..., 1:].clamp_min(0) - there[..., 1:].clamp_min(0)) * weights).sum(-1)
    return Step(z, (relief - there[..., 0])[:, 0], first_curvatures, first_axes, multipliers, there)
