"""Gaussian processes on data sets of unequal size, as one batch, and the maximizer of an acquisition function.

The model is BoTorch's `SingleTaskGP`: a GPyTorch kernel with its priors, log-normal noise and a constant mean, on
standardized values. The default kernel is RBF, with a lengthscale for each coordinate under the dimension-scaled prior.
Padding rows get unit variance, no covariance and a zero target, which leaves posterior and likelihood untouched.

Importing this module imports BoTorch, which is slow and changes `linear_operator` settings: do so only when needed.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from basso_torch.models.ascent import ascend

with warnings.catch_warnings():
    # GPyTorch's own imports warn, which must not stop a program that turns warnings into errors.
    warnings.filterwarnings("ignore", ".*torch.jit.script", DeprecationWarning)
    from botorch.acquisition.analytic import LogExpectedImprovement
    from botorch.models.model import Model
    from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
    from gpytorch.kernels import Kernel

    from basso_torch.models.kernels import BatchedKernel

MIN_NOISE = 1e-4
_LOG_NOISE = -4.0  # The mean of its normal prior, whose variance is 1.
_LIMIT = 10.0  # On the log noise and on the mean.
_FIT_STEPS, _SEARCH_STEPS, _RESTARTS = 12, 12, 4


@dataclass(frozen=True)
class Marginals:
    """The part of a BoTorch posterior that analytic acquisition functions read."""

    mean: Tensor
    variance: Tensor


class PaddedGP(Model):
    """Models of `y` (batch, n) at `x` (batch, n, d) in the unit cube. Predictions are of standardized values.

    `hyperparameters` is (batch, count + 2): the kernel's, then the log noise variance and the constant mean.
    """

    def __init__(self, x: Tensor, y: Tensor, seen: Tensor, kernel: Kernel | None = None) -> None:
        super().__init__()
        batch, _, dim = x.shape
        self.kernel = BatchedKernel(_default_kernel(dim) if kernel is None else kernel, batch, x.device)
        self._unit_variance = kernel is None
        self.x, self.weight = x, seen.double()
        self.count = self.weight.sum(-1, keepdim=True)
        y = torch.where(seen, y, 0.0)
        size = y.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(y.dtype).tiny)  # Squares of 1e200 would overflow.
        mean = (y / size).sum(-1, keepdim=True) / self.count
        centred = (y / size - mean) * self.weight
        std = (centred.norm(dim=-1, keepdim=True) / (self.count - 1).clamp_min(1).sqrt()).clamp_min(1e-15)
        self.y, self.y_mean, self.y_std = centred / std, mean * size, std * size
        self.best = torch.where(seen, self.y, self.y.amax(-1, keepdim=True)).amin(-1)

        start = torch.cat([self.kernel.start, x.new_full((1,), _LOG_NOISE - 1), x.new_zeros(1)])
        self.condition(start.expand(batch, -1))

    @property
    def num_outputs(self) -> int:
        return 1

    def condition(self, hyperparameters: Tensor) -> None:
        self.hyperparameters = hyperparameters
        self.kernel.set(hyperparameters[:, :-2])
        diagonal = torch.where(self.weight > 0, hyperparameters[:, -2:-1].exp(), 1.0)
        covariance = self._covariance(self.x) * self.weight[..., None] + torch.diag_embed(diagonal)
        self.factor = torch.linalg.cholesky_ex(covariance).L
        residual = (self.y - hyperparameters[:, -1:]) * self.weight
        self.whitened = torch.linalg.solve_triangular(self.factor, residual[..., None], upper=False)

    def log_posterior(self, hyperparameters: Tensor) -> Tensor:
        """Condition on `hyperparameters`, and return the log marginal likelihood plus log prior: (batch,)."""
        self.condition(hyperparameters)
        half_log_det = self.factor.diagonal(dim1=1, dim2=2).log().sum(-1)
        noise = hyperparameters[:, -2]
        squares = self.whitened.square().sum((1, 2)) + (noise - _LOG_NOISE).square()
        constant = (self.count[:, 0] + 1) * math.log(2 * math.pi)
        return self.kernel.log_prior() - ((squares + constant) / 2 + half_log_det + noise)

    def fit(self) -> "PaddedGP":
        limit = self.x.new_full((1,), _LIMIT)
        low = torch.cat([self.kernel.low, torch.full_like(limit, math.log(MIN_NOISE)), -limit])
        high = torch.cat([self.kernel.high, limit, limit])
        best, _ = ascend(self.log_posterior, self.hyperparameters, low, high, 0.4, _FIT_STEPS)
        self.condition(best)
        return self

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Marginals:  # type: ignore[override]
        """Predict at `X` (batch, candidates, 1, d), giving shapes (batch, candidates, 1, 1)."""
        cross = self._covariance(X[:, :, 0])
        projected = torch.linalg.solve_triangular(self.factor, cross.mT, upper=False)
        mean = self.hyperparameters[:, -1:] + (projected * self.whitened).sum(1)
        prior = 1.0 if self._unit_variance else self.kernel.variance(X[:, :, 0])
        return Marginals(mean[..., None, None], (prior - projected.square().sum(1))[..., None, None])

    def _covariance(self, points: Tensor) -> Tensor:
        """Return the covariance of `points` (batch, q, d) with the data: (batch, q, n)."""
        return self.kernel(self.x, points).mT * self.weight[:, None]


def log_expected_improvement(model: PaddedGP) -> Callable[[Tensor], Tensor]:
    return LogExpectedImprovement(model, best_f=model.best[:, None, None], maximize=False)


def maximize(acquisition: Callable[[Tensor], Tensor], candidates: Tensor) -> Tensor:
    """Climb an acquisition function from the best of `candidates` (batch, count, d), within the unit cube."""

    def utility(points: Tensor) -> Tensor:
        return acquisition(points[:, :, None])

    promising = utility(candidates).nan_to_num(-torch.inf).topk(_RESTARTS).indices
    starts = candidates.take_along_dim(promising[..., None], 1)
    points, values = ascend(utility, starts, 0.0, 1.0, 0.05, _SEARCH_STEPS)
    return points.take_along_dim(values.argmax(-1)[:, None, None], 1)[:, 0]


@lru_cache(8)
def _default_kernel(dim: int) -> Kernel:
    return get_covar_module_with_dim_scaled_prior(dim)
