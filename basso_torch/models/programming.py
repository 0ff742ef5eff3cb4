"""Convex quadratic programs, batched, by a primal-dual interior-point method (Nocedal and Wright 2006, 16.6)."""

import torch
from torch import Tensor

from basso_torch.models.iteration import idle

_STEPS = 24
_GAP = 1e-15  # The complementarity at which a program counts as solved.
_TO_BOUNDARY = 0.995
PRICE = 1e4  # Of violating a row, where the objective's slope and every row have length 1.


def solve_program(
    hessian: Tensor, slope: Tensor, rows: Tensor, limits: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimize slope·s + s·hessian·s / 2 over low <= s <= high, with rows @ s <= limits as far as possible.

    Rows are elastic (Fletcher's Sl1QP): one that cannot hold is violated at a high price, so there is always an answer.

    Args:
        hessian: (batch, k, k), positive semidefinite.
        slope, low, high: (batch, k). The step should be of order 1.
        rows: (batch, m, k), with `limits` (batch, m).

    Returns:
        The step (batch, k), and the rows' multipliers (batch, m).
    """
    count, size = rows.shape[1:]
    curvature = hessian.diagonal(dim1=1, dim2=2).mean(-1)
    scale = torch.maximum(slope.norm(dim=-1), curvature / PRICE).clamp_min_(1e-150)[:, None]
    lengths = rows.norm(dim=-1).clamp_min_(1e-150)
    hessian, slope, rows = hessian / scale[..., None], slope / scale, rows / lengths[..., None]
    # Beyond the reach of the box, it makes no difference how far a limit is.
    reach = 2 * torch.maximum(low.abs(), high.abs()).norm(dim=-1, keepdim=True) + 1
    limits = torch.cat([(limits / lengths).clamp(-reach, reach), high, -low], -1)
    price = torch.full_like(limits, PRICE)
    price[:, count:] *= PRICE

    def applied(step: Tensor) -> Tensor:
        return torch.cat([(rows @ step[..., None])[..., 0], step, -step], -1)

    def transposed(weights: Tensor) -> Tensor:
        return (weights[:, None, :count] @ rows)[:, 0] + weights[:, count:-size] - weights[:, -size:]

    # The pairs (slack, multiplier) and (violation, price - multiplier) are complementary.
    step = torch.zeros_like(slope)
    multiplier = torch.where(limits < 0, price / 2, 1.0)
    primal = torch.stack([limits.clamp_min(0) + 1, 1 / price - limits.clamp_max(0)])
    dual, centring = torch.stack([multiplier, price - multiplier]), 0.1
    for _ in range(_STEPS):
        gap = (primal * dual).mean((0, 2))[:, None]
        if idle(working := gap > _GAP):
            break
        aims, ratios = centring * gap / dual, primal / dual
        weight = ratios.sum(0).reciprocal_()
        excess = applied(step).sub_(limits).add_(aims[0]).sub_(aims[1])
        normal = hessian.baddbmm(rows.mT * weight[:, None, :count], rows)
        normal.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14).add_(weight[:, count:-size]).add_(weight[:, -size:])
        pull = (hessian @ step[..., None])[..., 0].add_(slope).add_(transposed(dual[0].addcmul(weight, excess)))
        factor, failed = torch.linalg.cholesky_ex(normal)
        half = torch.linalg.solve_triangular(factor, pull[..., None].neg_(), upper=False)
        change = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
        rise = applied(change).add_(excess).mul_(weight)
        dual_change = torch.stack([rise, -rise])
        primal_change = (aims - primal).addcmul_(ratios, dual_change, value=-1)
        fall = torch.minimum(primal_change / primal, dual_change / dual).amin((0, 2))[:, None]
        length = -_TO_BOUNDARY / fall.clamp_max(-_TO_BOUNDARY)
        moving = working & (failed[:, None] == 0) & (length > 0)
        step = torch.where(moving, step.addcmul(length, change), step)
        primal = torch.where(moving, primal.addcmul(length, primal_change), primal)
        dual = torch.where(moving, dual.addcmul(length, dual_change), dual)
        centring = (1 - length).square_().clamp_(0.02, 0.3)  # type: ignore[assignment]
    return step.clamp(low, high), (dual[0, :, :count] * (scale / lengths) * (lengths > 1e-150))
