"""The steps of proposal B whose derivatives are written out. Autograd would take three times the operators."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from basso_torch.numerics.linear_algebra import cholesky_solve


class SquaredDistances(Function):
    """Between points (..., n, d) and (..., q, d), giving (..., n, q)."""

    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        origin = left[..., :1, :]  # Measured from one of the points, near ones keep their digits.
        left = left - origin
        right = right - origin
        context.save_for_backward(left, right)
        norms = left.square().sum(-1, keepdim=True) + right.square().sum(-1)[..., None, :]
        return norms.sub_(left @ right.mT, alpha=2).clamp_min_(0)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = context.saved_tensors
        weights = -2 * outer

        def toward(own: Tensor, others: Tensor, weights: Tensor) -> Tensor:
            return (weights @ others).addcmul_(own, weights.sum(-1, keepdim=True), value=-1)

        return (
            toward(left, right, weights) if context.needs_input_grad[0] else None,
            toward(right, left, weights.mT) if context.needs_input_grad[1] else None,
        )


class Deviance(Function):
    """rᵀ K⁻¹ r + ln |K|, for K (batch, n, n) with its Cholesky factor, and r (batch, n, 1) with its whitened form.

    The gradient is that of Rasmussen and Williams (2006), eq. 5.9.
    """

    @staticmethod
    def forward(context: Any, covariance: Tensor, residual: Tensor, factor: Tensor, whitened: Tensor) -> Tensor:
        context.save_for_backward(factor, residual)
        half_log_det = factor.diagonal(dim1=1, dim2=2).log().sum(-1)
        return (whitened.mT @ whitened)[:, 0, 0].add_(half_log_det, alpha=2)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, Tensor, None, None]:
        factor, residual = context.saved_tensors
        inverse = cholesky_solve(factor, torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device))
        alpha = inverse @ residual
        outer = outer[:, None, None]
        return inverse.baddbmm_(alpha, alpha.mT, alpha=-1).mul_(outer), alpha.mul_(2 * outer), None, None
