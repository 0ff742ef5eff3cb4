"""Sequential quadratic programming with the exact penalty of Han (1977). Shapes leave out (runs, subregions)."""

import torch
from torch import Tensor

from basso_torch.numerics.linear_algebra import norm
from basso_torch.numerics.qp import solve_program

SAFETY = 1.5  # A weight over its multiplier. From 1 on, the merit has its minimum where the problem does.
# The two sides of an equality have multipliers without bound, unless there is some room between them.
SLACK = 1e-9  # In reaches.
# Where the constraints cannot all hold, theirs have none either. No weight gives one more than so many times the force
# of all together.
MOST_FORCE = 10.0
RESTORING = 0.9  # The most of a step's gain in feasibility that the objective may cost.


def merit(outputs: Tensor, weights: Tensor) -> Tensor:
    """Add the weighted violations to the value, for `outputs` (1 + m,)."""
    if not weights.shape[-1]:
        return outputs[..., 0]
    return outputs[..., 0] + (weights * outputs[..., 1:].relu()).sum(-1)


def linearized(outputs: Tensor, jacobian: Tensor, step: Tensor) -> Tensor:
    return outputs + (jacobian * step[..., None, :]).sum(-1)


def solved(
    hessian: Tensor, gradient: Tensor, constraints: Tensor, normals: Tensor, low: Tensor, high: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the step (d,) between `low` and `high`, and within `reach` (1,), with its multipliers (m,)."""
    low = (low / reach).clamp(-1, 0)
    high = (high / reach).clamp(0, 1)
    parts = hessian * reach[..., None], gradient, normals, -constraints / reach, low, high
    step, multipliers = solve_program(*[part.flatten(0, 1).nan_to_num(0.0) for part in parts])
    return step.view_as(gradient) * reach, multipliers.view_as(constraints)


def reweighted(
    weights: Tensor, multipliers: Tensor, hessian: Tensor, outputs: Tensor, jacobian: Tensor, step: Tensor
) -> Tensor:
    """Follow the multipliers as Powell (1978) does, and see that `step` descends (Nocedal and Wright 2006, 18.33)."""
    force = norm(jacobian[..., 0, :] + (step[..., None, :] @ hessian)[..., 0, :]).maximum(norm(jacobian[..., 0, :]))
    wanted = (SAFETY * multipliers).fmin(MOST_FORCE * force / norm(jacobian[..., 1:, :])[..., 0])
    weights = wanted.maximum((weights + wanted) / 2)
    after = linearized(outputs, jacobian, step)
    restored = (weights * (outputs[..., 1:].relu() - after[..., 1:].relu())).sum(-1, keepdim=True)
    cost = after[..., :1] - outputs[..., :1]
    return weights * torch.where(restored > 0, cost / (RESTORING * restored), 1.0).clamp(1, MOST_FORCE)
