"""Gaussian processes on data sets of unequal size, as one batch, and their expected improvement.

The kernel and priors are those of BoTorch's `SingleTaskGP`: GPyTorch's RBF kernel with a lengthscale for each
coordinate under the dimension-scaled prior, log-normal noise, and a constant mean, on standardized values.
Padding rows get unit variance, no covariance and a zero target, which leaves posterior and likelihood untouched.

Importing this module imports BoTorch, which is slow and changes `linear_operator` settings: do so only when needed.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.analytic import LogExpectedImprovement
from botorch.models.model import Model
from gpytorch.kernels import RBFKernel
from torch import Tensor

from basso_torch.models.ascent import ascend

MIN_LENGTHSCALE, MIN_NOISE = 2.5e-2, 1e-4
_NOISE_PRIOR = (-4.0, 1.0)  # Mean and variance of the logarithm.
_FIT_STEPS, _SEARCH_STEPS, _RESTARTS = 12, 12, 4


@dataclass(frozen=True)
class Marginals:
    """The part of a BoTorch posterior that analytic acquisition functions read."""

    mean: Tensor
    variance: Tensor


class PaddedGP(Model):
    """Models of `y` (batch, n) at `x` (batch, n, d) in the unit cube. Predictions are of standardized values.

    `hyperparameters` is (batch, d + 2): log lengthscales, log noise variance, and the constant mean.
    """

    def __init__(self, x: Tensor, y: Tensor, seen: Tensor) -> None:
        super().__init__()
        batch, _, dim = x.shape
        self.kernel = RBFKernel()  # For its distances; lengthscales are divided out first, to fit them in log space.
        self.x, self.weight = x, seen.double()
        self.count = self.weight.sum(-1, keepdim=True)
        y = torch.where(seen, y, 0.0)
        size = y.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(y.dtype).tiny)  # Squares of 1e200 would overflow.
        mean = (y / size).sum(-1, keepdim=True) / self.count
        centred = (y / size - mean) * self.weight
        std = (centred.norm(dim=-1, keepdim=True) / (self.count - 1).clamp_min(1).sqrt()).clamp_min(1e-15)
        self.y, self.y_mean, self.y_std = centred / std, mean * size, std * size
        self.best = torch.where(seen, self.y, self.y.amax(-1, keepdim=True)).amin(-1)

        priors = [(math.sqrt(2) + math.log(dim) / 2, 3.0)] * dim + [_NOISE_PRIOR]
        self.prior_mean, self.prior_variance = torch.tensor(priors, dtype=x.dtype).to(x.device).T
        mode = torch.cat([self.prior_mean - self.prior_variance, x.new_zeros(1)])
        self.condition(mode.expand(batch, -1))

    @property
    def num_outputs(self) -> int:
        return 1

    def condition(self, hyperparameters: Tensor) -> None:
        self.hyperparameters = hyperparameters
        self.scaled = self.x * torch.exp(-hyperparameters[:, None, :-2])
        diagonal = torch.where(self.weight > 0, hyperparameters[:, -2:-1].exp(), 1.0)
        covariance = self._covariance(self.scaled) * self.weight[..., None] + torch.diag_embed(diagonal)
        self.factor = torch.linalg.cholesky_ex(covariance).L
        residual = (self.y - hyperparameters[:, -1:]) * self.weight
        self.whitened = torch.linalg.solve_triangular(self.factor, residual[..., None], upper=False)

    def log_posterior(self, hyperparameters: Tensor) -> Tensor:
        """Condition on `hyperparameters`, and return the log marginal likelihood plus log prior: (batch,)."""
        self.condition(hyperparameters)
        half_log_det = self.factor.diagonal(dim1=1, dim2=2).log().sum(-1)
        logs = hyperparameters[:, :-1]
        surprise = (logs - self.prior_mean).square() / self.prior_variance + torch.log(
            2 * math.pi * self.prior_variance
        )
        fit = self.whitened.square().sum((1, 2)) + self.count[:, 0] * math.log(2 * math.pi)
        return -(fit / 2 + half_log_det + (surprise / 2 + logs).sum(-1))

    def fit(self) -> "PaddedGP":
        floor = torch.full_like(self.hyperparameters[0], math.log(MIN_LENGTHSCALE))
        floor[-2], floor[-1] = math.log(MIN_NOISE), -10.0
        best, _ = ascend(self.log_posterior, self.hyperparameters, floor, torch.full_like(floor, 10.0), 0.4, _FIT_STEPS)
        self.condition(best)
        return self

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Marginals:  # type: ignore[override]
        """Predict at `X` (batch, candidates, 1, d), giving shapes (batch, candidates, 1, 1)."""
        cross = self._covariance(X[:, :, 0] * torch.exp(-self.hyperparameters[:, None, :-2]))
        projected = torch.linalg.solve_triangular(self.factor, cross.mT, upper=False)
        mean = self.hyperparameters[:, -1:] + (projected * self.whitened).sum(1)
        return Marginals(mean[..., None, None], 1 - projected.square().sum(1)[..., None, None])

    def _covariance(self, scaled: Tensor) -> Tensor:
        """Return the covariance of points (batch, q, d), in units of lengthscales, with the data: (batch, q, n)."""
        squared = self.kernel.covar_dist(self.scaled, scaled, square_dist=True).mT
        return torch.exp(squared / -2) * self.weight[:, None]


def maximize_improvement(model: PaddedGP, candidates: Tensor) -> Tensor:
    """Climb log expected improvement from the best of `candidates` (batch, count, d), within the unit cube."""
    acquisition = LogExpectedImprovement(model, best_f=model.best[:, None, None], maximize=False)

    def improvement(points: Tensor) -> Tensor:
        return acquisition(points[:, :, None])

    promising = improvement(candidates).nan_to_num(-torch.inf).topk(_RESTARTS).indices
    starts = candidates.take_along_dim(promising[..., None], 1)
    points, values = ascend(improvement, starts, 0.0, 1.0, 0.05, _SEARCH_STEPS)
    return points.take_along_dim(values.argmax(-1)[:, None, None], 1)[:, 0]
