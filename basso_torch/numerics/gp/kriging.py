"""The Gaussian process of `auto`. It is local or global by the points that it is given, and in what lengths.

`local_gp` and `global_gp` choose its hyperparameters. Its formulas are written out, since GPyTorch's overhead would be
most of a step at this size: docs/algorithm.md, "The Gaussian process".

    points    (batch, n, k), in lengthscales over √7
    present   (batch, n, 1): 1, or 0 for padding
    queries   (batch, q, k), before they are stretched
"""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

OPTION_GAP = 0.5  # The squared distance between any two options, in widths of the box.
FAR = 200.0  # The kernel is 0 here in all but name, and further out its exponential would be slow.


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """Return (batch, n, q) for points (batch, n, k) and (batch, q, k)."""
    norms = left.square().sum(-1, keepdim=True) + right.square().sum(-1)[:, None]
    return norms.baddbmm_(left, right.mT, alpha=-2).clamp_min_(0)


def other_options(left: Tensor, right: Tensor, unordered: Tensor) -> Tensor:
    """Mark the options that differ, (batch, n, q, options), where `unordered` holds the indices of those variables."""
    ours, theirs = (each.index_select(2, unordered) for each in (left, right))
    return ((ours[:, :, None] - theirs[:, None]).abs_() > 1e-9).double()


def distances(left: Tensor, right: Tensor, stretch: Tensor, unordered: Tensor | None) -> Tensor:
    """Return the kernel's r, (batch, n, q), between points that have been multiplied by `stretch` (batch, 1, k)."""
    if unordered is None:
        return squared_distances(left, right).sqrt_()
    gaps = OPTION_GAP * stretch.index_select(2, unordered).square_()[..., None]
    squares = squared_distances(left.index_fill(2, unordered, 0.0), right.index_fill(2, unordered, 0.0))
    return squares.add_((other_options(left, right, unordered) @ gaps)[..., 0]).sqrt_()


def matern(r: Tensor) -> Tensor:
    """Return the Matérn-7/2 kernel of r = √7 distance / lengthscale (Rasmussen and Williams 2006, eq. 4.16)."""
    return r.div(15).add_(0.4).mul_(r).add_(1).mul_(r).add_(1).mul_(r.neg().exp_())


def matern_derivatives(r: Tensor) -> tuple[Tensor, Tensor]:
    """Return the kernel's gradient over r, and the gradient of that over r."""
    decay = r.neg().exp_().div_(15)
    second = decay.addcmul(decay, r)
    return (3 * second).addcmul_(decay, r.square()).neg_(), second


@dataclass(frozen=True)
class Kriging:
    """One factorization for several readings of the values. Means and variances are profiled out of the likelihood.

    Any further axes of candidates come after the batch's.
    """

    factor: Tensor  # (..., n, n): of the covariance, by Cholesky.
    ones: Tensor  # (..., n, 1): the constant term,
    residual: Tensor  # (..., n, readings): and what it leaves, both whitened.
    constant: Tensor  # (..., 1, readings)
    variance: Tensor  # (..., 1, readings): of the prior.
    loss: Tensor  # (..., 1, readings): the negated restricted likelihood (eq. 2.45), or inf where the factor broke.

    @classmethod
    def of(cls, r: Tensor, present: Tensor, readings: Tensor, noise: Tensor) -> "Kriging":
        """`r` (..., n, n) is overwritten. `noise` (..., n) is a share of the prior variance."""
        # Padding is put very far from every other point, which leaves it a row of the identity.
        apart = (1 - present) * FAR
        r.add_(apart + apart.mT).clamp_max_(FAR).diagonal(dim1=-2, dim2=-1).zero_()
        covariance = matern(r)
        covariance.diagonal(dim1=-2, dim2=-1).add_(noise * present[..., 0])
        factor, failed = torch.linalg.cholesky_ex(covariance)
        whitened = torch.linalg.solve_triangular(factor, torch.cat([present, readings * present], -1), upper=False)
        ones = whitened[..., :1]
        values = whitened[..., 1:]
        precision = ones.square().sum(-2, keepdim=True).clamp_min_(1e-150)
        constant = ones.mT @ values / precision
        residual = values - ones * constant
        freedom = (present.sum(-2, keepdim=True) - 1).clamp_min_(1)
        variance = residual.square().sum(-2, keepdim=True).div_(freedom).clamp_min_(1e-300)
        complexity = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)[..., None, None] + precision.log() / 2
        # On CUDA, a factor of NaN may be reported as a success.
        loss = complexity.addcmul(variance.log(), freedom, value=0.5).nan_to_num_(torch.inf, torch.inf)
        return cls(
            factor, ones, residual, constant, variance, loss.masked_fill_(failed[..., None, None] > 0, torch.inf)
        )


@dataclass(frozen=True)
class GP:
    points: Tensor
    stretch: Tensor  # (batch, 1, k) or (batch, 1, 1): √7 over the lengthscales.
    unordered: Tensor | None  # The indices of the variables that are options.
    present: Tensor
    factor: Tensor  # (batch, n, n)
    weights: Tensor  # (batch, n, outputs)
    constant: Tensor  # (batch, 1, outputs)
    variance: Tensor  # (batch, 1, outputs): of the prior.

    def only(self, index: Tensor) -> Self:
        parts: dict[str, Any] = {name: part if part is None else part[index] for name, part in vars(self).items()}
        return type(self)(**parts)

    def correlations(self, queries: Tensor) -> Tensor:
        """Return those with the points, (batch, q, n)."""
        return matern(distances(queries * self.stretch, self.points, self.stretch, self.unordered))

    def mean(self, queries: Tensor) -> Tensor:
        """Return (batch, q, outputs)."""
        return self.constant.baddbmm(self.correlations(queries), self.weights)

    def derivatives(self, point: Tensor, multipliers: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the mean's gradients at `point` (batch, 1, k), as (batch, outputs, k), and a Hessian (batch, k, k).

        That is the Hessian of the objective plus the constraints times `multipliers` (batch, 1, outputs - 1).
        """
        away = point * self.stretch - self.points
        first, second = matern_derivatives(torch.linalg.vector_norm(away, dim=-1, keepdim=True))
        gradients = ((self.weights * first).mT @ away).mul_(self.stretch)
        weights = self.weights[..., :1]
        if multipliers is not None:
            weights = weights.baddbmm(self.weights[..., 1:], multipliers.mT)
        hessian = (away * (weights * second)).mT @ away
        hessian.diagonal(dim1=1, dim2=2).add_((first.mT @ weights)[:, 0])
        return gradients, hessian.mul_(self.stretch * self.stretch.mT)

    def covariance(self, queries: Tensor) -> Tensor:
        """Return the posterior covariance, (batch, q, q), as a share of the prior variance."""
        explained = self._explained(self.correlations(queries))
        queries = queries * self.stretch
        prior = matern(distances(queries, queries, self.stretch, self.unordered))
        return prior.baddbmm_(explained.mT, explained, alpha=-1)

    def uncertainty(self, correlations: Tensor) -> Tensor:
        """Return the diagonal of `covariance`, (batch, q), from the queries' `correlations`."""
        return (1 - self._explained(correlations).square_().sum(1)).clamp_min_(0)

    def _explained(self, correlations: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, correlations.mT * self.present, upper=False)
