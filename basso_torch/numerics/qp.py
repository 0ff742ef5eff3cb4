"""Convex quadratic programs, batched, by a primal-dual interior-point method (Nocedal and Wright 2006, 16.6)."""

import torch
from torch import Tensor

from basso_torch.numerics.iteration import idle
from basso_torch.numerics.linear_algebra import cholesky_solve

_STEPS = 24
_GAP = 1e-15  # The complementarity at which a program counts as solved.
_TO_BOUNDARY = 0.995
_RIDGE = 1e-14
PRICE = 1e4  # Of violating a row, where the objective's gradient and every row have length 1.


def solve_program(
    hessian: Tensor, gradient: Tensor, rows: Tensor, limits: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimize gradient·s + s·hessian·s / 2 over low <= s <= high, with rows @ s <= limits as far as possible.

    Rows are elastic (Fletcher's Sl1QP): one that cannot hold is violated at a high price, so there is always an answer.

    Args:
        hessian: (batch, k, k), positive semidefinite.
        gradient, low, high: (batch, k). The step should be of order 1.
        rows: (batch, m, k), with `limits` (batch, m).

    Returns:
        The step (batch, k), and the rows' multipliers (batch, m).
    """
    count, size = rows.shape[1:]
    curvature = hessian.diagonal(dim1=1, dim2=2).mean(-1)
    scale = torch.maximum(gradient.norm(dim=-1), curvature / PRICE).clamp_min_(1e-150)[:, None]
    lengths = rows.norm(dim=-1).clamp_min_(1e-150)
    hessian = hessian / scale[..., None]
    gradient = gradient / scale
    rows = rows / lengths[..., None]
    # Beyond the reach of the box, it makes no difference how far a limit is.
    reach = 2 * torch.maximum(low.abs(), high.abs()).norm(dim=-1, keepdim=True) + 1
    limits = torch.cat([(limits / lengths).clamp(-reach, reach), high, -low], -1)
    limits = limits[:, None]
    gradient = gradient[:, None]
    price = torch.full_like(limits, PRICE)
    price[..., count:] *= PRICE
    identity = torch.eye(size, dtype=rows.dtype, device=rows.device).expand(len(rows), -1, -1)
    every = torch.cat([rows, identity, -identity], 1)

    # The time is that of the calls, so all variables share one tensor (batch, 4, rows): slacks and violations, and
    # their complements, which are the multipliers and the prices less those.
    multiplier = torch.where(limits < 0, price / 2, 1.0)
    state = torch.cat([limits.clamp_min(0) + 1, 1 / price - limits.clamp_max(0), multiplier, price - multiplier], 1)
    primal = state[:, :2]
    dual = state[:, 2:]
    multiplier = state[:, 2:3]
    change = torch.empty_like(state)
    primal_change = change[:, :2]
    dual_change = change[:, 2:]
    signs = torch.cat([gradient.new_ones(len(rows), 1, 1), -gradient.new_ones(len(rows), 1, 1)], 1)
    weight = torch.empty_like(limits)
    row_weight, upper_weight, lower_weight = weight.split([count, size, size], 2)
    normal = torch.empty_like(hessian)
    columns = rows.mT
    every_column = every.mT
    diagonal = normal.diagonal(dim1=1, dim2=2)[:, None]
    step = torch.zeros_like(gradient)
    centring = torch.full_like(gradient[..., :1], 0.1)
    for _ in range(_STEPS):
        gap = (primal * dual).mean((1, 2), keepdim=True)
        if idle(working := gap > _GAP):
            break
        aims = gap.mul_(centring) / dual
        ratios = primal / dual
        torch.sum(ratios, 1, keepdim=True, out=weight).reciprocal_()
        excess = limits.baddbmm(signs.mT, aims, beta=-1).baddbmm_(step, every_column)
        torch.baddbmm(hessian, columns * row_weight, rows, out=normal)
        diagonal.mul_(1 + _RIDGE).add_(upper_weight).add_(lower_weight)
        pull = gradient.baddbmm(step, hessian).baddbmm_(multiplier.addcmul(weight, excess), every)
        factor, failed = torch.linalg.cholesky_ex(normal)
        back = cholesky_solve(factor, pull.mT).mT
        torch.mul(excess.baddbmm_(back, every_column, alpha=-1).mul_(weight), signs, out=dual_change)
        torch.addcmul(aims.sub_(primal), ratios, dual_change, value=-1, out=primal_change)
        length = (change / state).amin((1, 2), keepdim=True).clamp_max_(-_TO_BOUNDARY).reciprocal_().mul_(-_TO_BOUNDARY)
        length = torch.where(working.logical_and_(failed.view_as(length) == 0), length, 0.0).nan_to_num_(0.0)
        step.addcmul_(length, back.nan_to_num_(0.0, 0.0, 0.0), value=-1)
        state.addcmul_(length, change.nan_to_num_(0.0, 0.0, 0.0))
        centring = (1 - length).square_().clamp_(0.02, 0.3)
    return step[:, 0].clamp(low, high), multiplier[:, 0, :count] * (scale / lengths) * (lengths > 1e-150)
