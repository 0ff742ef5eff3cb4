"""A Gaussian process on the points near a centre, with the derivatives of its mean.

The formulas are those of docs/algorithm.md, "The local model".

    z        (batch, n, k): points in the local metric, with the centre at 0
    seen     (batch, n): false for padding
    y        (batch, n, outputs): the objective less its value at the centre, then any constraints
    queries  (batch, q, k)
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

JITTER = 1e-13  # The least noise, as a share of the prior variance, that lets Cholesky's method work in float64.
_CACHED = 2**17  # Entries of the covariances that a CPU fits at once.
_FAR = 200.0  # The kernel is 0 here in all but name, and further out its exponential would be slow.


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """Return (batch, n, q) for points (batch, n, k) and (batch, q, k)."""
    norms = left.square().sum(-1, keepdim=True) + right.square().sum(-1)[:, None]
    return norms.baddbmm_(left, right.mT, alpha=-2).clamp_min_(0)


def matern(r: Tensor) -> Tensor:
    """Return the Matérn-7/2 kernel of r = √7 distance / lengthscale (Rasmussen and Williams 2006, eq. 4.16)."""
    return r.div(15).add_(0.4).mul_(r).add_(1).mul_(r).add_(1).mul_(r.neg().exp_())


@dataclass(frozen=True)
class LocalGP:
    points: Tensor  # (batch, n, k): z in units of lengthscale / √7.
    stretch: Tensor  # (batch, 1, 1): √7 / lengthscale.
    present: Tensor  # (batch, n, 1): `seen` as numbers.
    factor: Tensor  # (batch, n, n): of the covariance, by Cholesky.
    weights: Tensor  # (batch, n, outputs)
    constant: Tensor  # (batch, 1, outputs)
    variance: Tensor  # (batch, outputs): of the prior.
    compressed: Tensor  # (batch,): whether the objective is read as sign(y) log(1 + |y|).
    chosen: Tensor  # (batch,): the index of the likeliest hyperparameters, or -1 if none gave a model.

    @classmethod
    def fit(
        cls, z: Tensor, seen: Tensor, y: Tensor, lengthscales: Tensor, noises: Tensor, compress: bool = True
    ) -> "LocalGP":
        """Fit for each of some hyperparameters, (batch, trials), and keep the likeliest.

        The likelihood also chooses a reading of the objective: as it is, or compressed. All readings and outputs share
        one factorization, and their means and variances are profiled out.
        """
        most = max(1, _CACHED // (lengthscales.shape[1] * z.shape[1] ** 2))
        if z.device.type == "cpu" and len(z) > most:
            chunks = zip(*(each.split(most) for each in (z, seen, y, lengthscales, noises)), strict=True)
            fits = (vars(cls.fit(a, b, c, d, e, compress)).values() for a, b, c, d, e in chunks)
            return cls(*map(torch.cat, zip(*fits, strict=True)))
        batch, present = len(z), seen.double()[..., None]
        stretch, z = (math.sqrt(7) / lengthscales)[..., None, None], z * present
        # Padding is put very far from every other point, which leaves it a row of the identity.
        apart = (1 - present) * _FAR
        distances = torch.addcmul((apart + apart.mT)[:, None], squared_distances(z, z).sqrt_()[:, None], stretch)
        distances.clamp_max_(_FAR).diagonal(dim1=2, dim2=3).zero_()
        covariance = matern(distances)
        covariance.diagonal(dim1=2, dim2=3).add_(noises[..., None] * present.mT)
        factor, failed = torch.linalg.cholesky_ex(covariance)

        objective = y[..., :1] * present
        logs = objective.abs().log1p_()
        readings = [objective, logs.copysign(objective) if compress else objective]
        count, targets = len(readings), torch.cat([present, *readings, y[..., 1:] * present], -1)
        whitened = torch.linalg.solve_triangular(factor, targets[:, None], upper=False)
        ones, values = whitened[..., :1], whitened[..., 1:]
        precision = ones.square().sum(2, keepdim=True)
        constant = ones.mT @ values / precision
        residual = values - ones * constant
        freedom = (present.sum(1) - 1).clamp_min_(1)[..., None]
        variance = residual.square().sum(2).div_(freedom).clamp_min_(1e-300)

        # The restricted likelihood (Rasmussen and Williams 2006, eq. 2.45), with the compression's Jacobian.
        complexity = factor.diagonal(dim1=2, dim2=3).log().sum(-1, keepdim=True) + precision[..., 0].log() / 2
        losses = complexity.addcmul(variance.log(), freedom, value=0.5)
        loss = losses[..., :count]
        loss[..., 1] += logs.sum(1) if compress else torch.inf
        if y.shape[-1] > 1:  # Together, the constraints that vary weigh as much as the objective.
            varies = (variance[:, :1, count:] > 1e-20).double()
            loss += (losses[..., count:] * varies).sum(-1, keepdim=True) / varies.sum(-1, keepdim=True).clamp_min(1)
        loss.masked_fill_(failed[..., None] > 0, torch.inf).nan_to_num_(torch.inf, torch.inf)
        lowest, best = loss.flatten(1).min(1)
        each, trial, reading = torch.arange(batch, device=z.device), best // count, best % count

        # The residuals, constants and variances are picked in one go.
        picked = torch.cat([residual, constant, variance[:, :, None]], 2)[each, trial]
        picked = torch.cat([picked.take_along_dim(reading[:, None, None], 2), picked[..., count:]], -1)
        factor, stretch, usable = factor[each, trial], stretch[each, trial], lowest < torch.inf
        weights = torch.linalg.solve_triangular(factor.mT, picked[:, :-2], upper=True)
        return cls(
            z * stretch,
            stretch,
            present,
            factor,
            torch.where(usable[:, None, None], weights, 0.0),
            picked[:, -2:-1].nan_to_num_(0.0, 0.0, 0.0),
            picked[:, -1],
            reading == 1,
            torch.where(usable, trial, -1),
        )

    def only(self, index: Tensor) -> "LocalGP":
        return LocalGP(*(field[index] for field in vars(self).values()))

    def mean(self, queries: Tensor) -> Tensor:
        """Return (batch, q, outputs). The objective is the compressed one, where that was likelier."""
        near = matern(squared_distances(queries * self.stretch, self.points).sqrt_())
        return self.constant.baddbmm(near, self.weights)

    def expanded(self, compressed: Tensor) -> Tensor:
        """Undo the compression of objective values (batch,)."""
        return torch.where(self.compressed, compressed.abs().expm1_().copysign_(compressed), compressed)

    def derivatives(self, point: Tensor, multipliers: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the mean's slopes at `point` (batch, 1, k), as (batch, outputs, k), and a Hessian (batch, k, k).

        That is the Hessian of the objective plus the constraints times `multipliers` (batch, outputs - 1).
        """
        away = point * self.stretch - self.points
        r = torch.linalg.vector_norm(away, dim=-1, keepdim=True)
        decay = r.neg().exp_().div_(15)
        second = decay.addcmul(decay, r)
        first = (3 * second).addcmul_(decay, r.square_()).neg_()
        slopes = ((self.weights * first).mT @ away).mul_(self.stretch)
        weights = self.weights[..., :1]
        if multipliers is not None:
            weights = weights.baddbmm(self.weights[..., 1:], multipliers[..., None])
        hessian = (away * (weights * second)).mT @ away
        hessian.diagonal(dim1=1, dim2=2).add_((first.mT @ weights)[:, 0])
        return slopes, hessian.mul_(self.stretch.square())

    def covariance(self, queries: Tensor) -> Tensor:
        """Return the posterior covariance, (batch, q, q), as a share of the prior variance."""
        queries = queries * self.stretch
        explained = self._explained(queries)
        return matern(squared_distances(queries, queries).sqrt_()).baddbmm_(explained.mT, explained, alpha=-1)

    def uncertainty(self, queries: Tensor) -> Tensor:
        """Return the diagonal of `covariance`, (batch, q)."""
        return (1 - self._explained(queries * self.stretch).square_().sum(1)).clamp_min_(0)

    def _explained(self, queries: Tensor) -> Tensor:
        cross = matern(squared_distances(self.points, queries).sqrt_()).mul_(self.present)
        return torch.linalg.solve_triangular(self.factor, cross, upper=False)
