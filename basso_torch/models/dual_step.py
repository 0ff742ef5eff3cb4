"""Trust-region steps on a dual quadratic. Vectors are (batch, 1, d) and numbers (batch, 1, 1), in its lengths."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from basso_torch.models.dual_quadratic import DualQuadratic
from basso_torch.models.iteration import idle
from basso_torch.models.local_step import eigen
from basso_torch.models.programming import solve_program

EXPLICIT_DIM = 100  # Up to so many variables, one eigendecomposition is quicker than Lanczos's iterations.
PASSES = 3  # Each holds the variables that the last one took to a bound.
KRYLOV = 10  # Vectors. The model is too unsure for more to matter.
SIDE = 4.0  # No coordinate of a constrained step is over this many times its even share of the radius.
CORRECTIONS = 3
_DAMPINGS = 96
_TINY = 1e-150


@dataclass(frozen=True)
class Limits:
    """A step from `centre` lies between `low` and `high`, within `radius`, and on multiples of a positive `grain`."""

    centre: Tensor
    low: Tensor
    high: Tensor
    radius: Tensor
    grain: Tensor | None

    def nearest(self, step: Tensor) -> Tensor:
        if self.grain is not None:
            step = torch.where(self.grain > 0, (step / self.grain).round_() * self.grain, step)
        return step.clamp(self.low, self.high)


def free_step(model: DualQuadratic, limits: Limits) -> tuple[Tensor, Tensor]:
    """Return the step that minimizes the first output, and the reduction that it predicts."""
    slope = model.slopes(limits.centre)
    hessian = model.whole_hessian() if slope.shape[2] <= EXPLICIT_DIM else None
    bend = model.bending() if hessian is None else lambda vector: vector @ hessian
    free = torch.where(slope > 0, -limits.low, limits.high) > 1e-9 * limits.radius
    held = best = torch.zeros_like(slope)
    lowest, pull, going = torch.zeros_like(limits.radius), slope, torch.ones_like(limits.radius, dtype=torch.bool)
    for _ in range(PASSES):
        room = (limits.radius.square() - _norm(held).square()).clamp_min_(0).sqrt_()
        if hessian is None:
            basis, small = _lanczos(bend, pull * free, free)
            wanted = held + _in_ball(small, pull @ basis.mT, room) @ basis
        else:
            wanted = held + _in_ball(hessian * free * free.mT, pull * free, room) * free
        step = limits.nearest(wanted)
        change = (slope + bend(step) / 2) @ step.mT
        better = going & (change < lowest)
        best, lowest = torch.where(better, step, best), torch.where(better, change, lowest)
        going = going & (_norm(step - wanted) > 0.03 * _norm(step))
        if idle(going):
            break
        free = free & (step == wanted)
        held = step * ~free
        pull = slope + bend(held)
    return best, -lowest


def constrained_step(
    model: DualQuadratic,
    limits: Limits,
    multipliers: tuple[Tensor, Tensor],
    values: Tensor,
    doubt: Tensor,
    known: Tensor | None,
    restoring: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Take a step of SQP, whose first output is a Lagrangian, and correct it on the constraints' own models.

    Args:
        multipliers: (batch, 1, m) each: those in the first output, and the latest.
        values: (batch, 1, m + k): of the modelled and then the known constraints at the centre.
        doubt: (batch, 1, m): how far to aim inside for each unit of the step's length.
        known: (batch, k, d): the slopes of the known constraints.
        restoring: marks the problems that only seek the nearest feasible point.

    Returns:
        The step, the predicted changes of the objective and the modelled constraints (batch, 1, 1 + m), and their
        multipliers (batch, 1, m).
    """
    (mixed, latest), slopes, count = multipliers, model.slopes(limits.centre), doubt.shape[2]
    slope, rows = slopes[:, :1] - mixed @ slopes[:, 1:], slopes[:, 1:]
    hessian, radius, dim = model.whole_hessian(), limits.radius, slope.shape[2]
    hessian.diagonal(dim1=1, dim2=2).add_(((latest - mixed) @ model.diagonals().mT[:, 1:])[:, 0])
    curvatures, axes = eigen(hessian)
    # The damping of Levenberg and Marquardt stands for the ball, which a quadratic program cannot hold.
    pull = slope + latest @ rows
    pull = pull * (torch.where(pull > 0, -limits.low, limits.high) > 1e-3 * radius)
    curvatures = curvatures.abs()[:, None]
    damping = _damping(curvatures, pull @ axes, radius).maximum(1e-3 * _norm(slope) / radius)
    convex = axes * (curvatures + damping) @ axes.mT
    convex = torch.where(restoring, torch.eye(dim, dtype=convex.dtype, device=convex.device) / radius, convex)
    if known is not None:
        rows, doubt = torch.cat([rows, known], 1), torch.nn.functional.pad(doubt, (0, known.shape[1]))
    side = radius * min(1.0, SIDE / dim**0.5)
    low, high = limits.low.maximum(-side), limits.high.minimum(side)
    program = (
        convex * side,
        (slope * ~restoring)[:, 0],
        rows,
        *(each[:, 0] for each in (-values / side, low / side, high / side)),
    )
    step, found = (each[:, None] for each in solve_program(*program))
    step = limits.nearest(step * side)

    start, lengths = model(limits.centre), _norm(rows).mT.clamp_min(_TINY)
    normals, active = rows / lengths.mT, found * lengths > 1e-6 * (found * lengths).amax(-1, keepdim=True)
    free = torch.minimum(step - limits.low, limits.high - step) > 1e-6 * side
    free = free if limits.grain is None else free & (limits.grain == 0)
    for correction in range(CORRECTIONS + 1):
        changes = model(limits.centre + step) - start
        if correction == CORRECTIONS:
            break
        there = values + torch.cat([changes[..., 1:], step @ rows[:, count:].mT], -1)
        excess = (there + doubt * _norm(step)) / lengths
        active = (excess > 0) | (active & (excess > -0.1 * _norm(step)))
        held = normals * free * active.mT
        gram = held @ held.mT
        gram.diagonal(dim1=1, dim2=2).add_(1e-4)
        shift = torch.linalg.solve_ex(gram, (excess * active).mT).result.mT.nan_to_num_(0.0, 0.0, 0.0) @ held
        wanted = step - shift * (_norm(step) / _norm(shift)).nan_to_num_(0.0).clamp_max_(1)
        step = limits.nearest(wanted)
        free = free & (step == wanted)
    changes[..., :1] -= changes[..., 1:] @ mixed.mT
    return step, changes, found[..., :count]


def _lanczos(bend: Callable[[Tensor], Tensor], start: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Return an orthonormal basis (batch, k, d) of the Krylov space in the free variables, and the Hessian in it."""
    basis, bent = (start.new_zeros(len(start), KRYLOV, start.shape[2]) for _ in range(2))
    vector, size = start, _norm(start)
    for place in range(KRYLOV):
        length = _norm(vector)
        vector = basis[:, place : place + 1] = torch.where(length > 1e-8 * size, vector / length, 0.0)
        vector = bent[:, place : place + 1] = bend(vector).mul_(free)
        size = _norm(vector)
        vector = vector.baddbmm(vector @ basis.mT, basis, alpha=-1)
        vector = vector.baddbmm_(vector @ basis.mT, basis, alpha=-1)
    return basis, bent @ basis.mT


def _in_ball(hessian: Tensor, slope: Tensor, radius: Tensor) -> Tensor:
    """Minimize a small quadratic in a ball."""
    curvatures, axes = eigen(hessian)
    curvatures = curvatures - curvatures[:, :1].clamp_max(0)
    curvatures, along = curvatures[:, None], slope @ axes
    return -(along / (curvatures + _damping(curvatures, along, radius))).nan_to_num_(0.0, 0.0, 0.0) @ axes.mT


def _damping(curvatures: Tensor, slope: Tensor, radius: Tensor) -> Tensor:
    """Return nearly the least addition to nonnegative `curvatures` at which Newton's step is within the radius."""
    shares = torch.linspace(0, 1, _DAMPINGS, dtype=slope.dtype, device=slope.device).pow_(2).mul_(-18).exp_()[:, None]
    dampings = shares * (_norm(slope) / radius)
    within = (_norm(slope / (curvatures + dampings)) <= radius).sum(1, keepdim=True)
    return dampings.gather(1, within.sub_(1).clamp_min_(0))


def _norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)
