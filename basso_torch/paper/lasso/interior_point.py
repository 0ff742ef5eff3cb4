"""A nearly exact lasso in a fixed, small number of operators: a start for the active-set method on a GPU.

An active set changes one term at a time, which takes a GPU thousands of launches. A primal-dual interior-point method
moves all terms at once (Mehrotra 1992; Chen, Donoho and Saunders 1998), and factors only a matrix of n by n.

With B the columns and their negatives, over the penalty, it solves r = y - Bᵀx and s = 1 - B r, where x and s are
nonnegative and x s = 0.
"""

import torch
from torch import Tensor

from basso_torch.numerics.linear_algebra import cholesky_solve

_TO_BOUNDARY = 0.99
_RIDGE = 1e-14


def approach_lasso(columns: Tensor, target: Tensor, penalty: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Take the arguments of `solve_lasso`. Return at most n coefficients (batch, terms), and r (batch, n)."""
    batch, terms, n = columns.shape
    B = torch.cat([columns, -columns], 1).div_(penalty[..., None])
    y = target[:, None]
    state = B.new_ones(batch, 2, 2 * terms)
    x, s = state.split(1, 1)
    x.mul_((y.norm(dim=2, keepdim=True) / B.norm(dim=(1, 2), keepdim=True)).nan_to_num_(0.0, 0.0))
    change = torch.empty_like(state)
    dx, ds = change.split(1, 1)
    # The fit is y - r.
    identity = torch.eye(n, dtype=B.dtype, device=B.device)
    fitted = y.clone()

    def newton(right: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
        """Fill in `change`. Return the change of r, and the longest step that keeps x and s positive, negated."""
        dr = cholesky_solve(factor, right.mT).mT
        torch.neg(dr @ B.mT, out=ds)
        torch.addcmul(base, ratio, ds, value=-1, out=dx)
        return dr, (change / state).amin((1, 2), keepdim=True).clamp_max_(-_TO_BOUNDARY).reciprocal_()

    for _ in range(steps):
        ratio = x / s
        normal = identity.baddbmm(B.mT * ratio, B)
        normal.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE)
        factor, failed = torch.linalg.cholesky_ex(normal)
        _, length = newton(fitted, -x)
        centre = (x @ s.mT).mul_(length.add_(1).pow_(3))
        aim = (dx * ds).sub_(centre, alpha=0.5 / terms).div_(s)  # The complementarity to aim at, over -s.
        dr, length = newton(fitted.baddbmm(aim, B), aim.add_(x).neg_())
        length = length.nan_to_num_(0.0).mul_(failed.view_as(length) == 0)
        state.addcmul_(length, change.nan_to_num_(0.0, 0.0, 0.0), value=-_TO_BOUNDARY)
        fitted.addcmul_(length, dr.nan_to_num_(0.0, 0.0, 0.0), value=_TO_BOUNDARY)

    # Of each pair of x and s, the one that is smaller for its kind is on its way to 0.
    sizes = (x * (x > s * x.amax(2, keepdim=True)))[:, 0]
    coefficients = (sizes[:, :terms] - sizes[:, terms:]) / penalty
    kept = coefficients.abs().topk(min(n, terms), sorted=False).indices
    return torch.zeros_like(coefficients).scatter_(1, kept, coefficients.gather(1, kept)), (y - fitted)[:, 0]
