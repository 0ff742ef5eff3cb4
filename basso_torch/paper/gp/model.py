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

from basso_torch.numerics.ascent import climb, differentiated, rprop
from basso_torch.paper.gp.derivatives import Deviance

with warnings.catch_warnings():
    # GPyTorch's own imports warn, which must not stop a program that turns warnings into errors.
    warnings.filterwarnings("ignore", ".*torch.jit.script", DeprecationWarning)
    from botorch.acquisition.analytic import LogExpectedImprovement
    from botorch.models.model import Model
    from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
    from gpytorch.kernels import Kernel

    from basso_torch.paper.gp.kernels import BatchedKernel

MIN_NOISE = 1e-4
_LOG_NOISE = -4.0  # The mean of its normal prior, whose variance is 1.
_LIMIT = 10.0  # On the log noise and on the mean.
_FIT_STEPS, _SEARCH_STEPS, _RESTARTS = 12, 12, 4

Acquisition = Callable[[Tensor], Tensor]  # From points (batch, candidates, 1, d) to values (batch, candidates).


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
        self.x = x
        self.weight = seen.double()
        self.count = self.weight.sum(-1, keepdim=True)
        y = torch.where(seen, y, 0.0)
        size = y.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(y.dtype).tiny)  # Squares of 1e200 would overflow.
        mean = (y / size).sum(-1, keepdim=True) / self.count
        centred = (y / size - mean) * self.weight
        std = (centred.norm(dim=-1, keepdim=True) / (self.count - 1).clamp_min(1).sqrt()).clamp_min(1e-15)
        self.y = centred / std
        self.y_mean = mean * size
        self.y_std = std * size
        self.best = torch.where(seen, self.y, self.y.amax(-1, keepdim=True)).amin(-1)

        self._identity = torch.diag_embed(self.weight)
        self._padding = torch.diag_embed(1 - self.weight)
        self._minus_weight = -self.weight
        self._pairs = self.weight[:, None] * self.weight[..., None]
        self._constant = 0.5 - _LOG_NOISE - (self.count[:, 0] + 1) * math.log(2 * math.pi) / 2
        start = torch.cat([self.kernel.start, x.new_full((1,), _LOG_NOISE - 1), x.new_zeros(1)])
        self.condition(start.expand(batch, -1))

    @property
    def num_outputs(self) -> int:
        return 1

    def condition(self, hyperparameters: Tensor) -> Tensor:
        """Factor the covariance of the data, and return their deviance: (batch,)."""
        self.hyperparameters = hyperparameters
        of_kernel, self._log_noise, self._mean = hyperparameters.split([hyperparameters.shape[1] - 2, 1, 1], 1)
        self.kernel.set(of_kernel)
        diagonal = self._padding + self._identity * self._log_noise.exp()[..., None]
        covariance = diagonal + self.kernel(self.x, self.x) * self._pairs
        residual = (self.y + self._minus_weight * self._mean)[..., None]
        self.factor = torch.linalg.cholesky_ex(covariance.detach()).L
        self.whitened = torch.linalg.solve_triangular(self.factor, residual.detach(), upper=False)
        return Deviance.apply(covariance, residual, self.factor, self.whitened)

    def log_posterior(self, hyperparameters: Tensor) -> Tensor:
        """Condition on `hyperparameters`, and return the log marginal likelihood plus log prior: (batch,)."""
        deviance = self.condition(hyperparameters)
        # The log-normal density of the noise is a normal one of its logarithm, about a mean that is lower by 1.
        offset = self._log_noise.squeeze(1) - (_LOG_NOISE - 1)
        return self._constant.sub(deviance + offset * offset, alpha=0.5) + self.kernel.log_prior()

    def fit(self) -> "PaddedGP":
        limit = self.x.new_full((1,), _LIMIT)
        low = torch.cat([self.kernel.low, torch.full_like(limit, math.log(MIN_NOISE)), -limit])
        high = torch.cat([self.kernel.high, limit, limit])
        best = climb(differentiated(self.log_posterior), self.hyperparameters, low, high, 0.4, _FIT_STEPS)
        self.condition(best)
        return self

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Marginals:  # type: ignore[override]
        """Predict at `X` (batch, candidates, 1, d), giving shapes (batch, candidates, 1, 1)."""
        points = X.squeeze(2)
        cross = self.kernel(self.x, points) * self.weight[..., None]
        projected = torch.linalg.solve_triangular(self.factor, cross, upper=False).mT
        mean = self._mean[..., None].baddbmm(projected, self.whitened)
        prior = 1.0 if self._unit_variance else self.kernel.variance(points)
        return Marginals(mean[..., None], (prior - (projected * projected).sum(2))[..., None, None])


def log_expected_improvement(model: PaddedGP) -> Acquisition:
    return LogExpectedImprovement(model, best_f=model.best[:, None, None], maximize=False)


def toward_improvement(model: PaddedGP) -> Acquisition:
    """Return a function whose gradient points where that of expected improvement does, at a sixth of the cost.

    With u = (best - μ) / σ, the improvement changes by -Φ(u) with μ and by φ(u) with σ (Jones et al. 1998).
    """

    def guide(X: Tensor) -> Tensor:
        posterior = model.posterior(X)
        mean = posterior.mean[..., 0, 0]
        variance = posterior.variance[..., 0, 0]
        with torch.no_grad():
            sigma = variance.clamp_min(1e-12).sqrt_()
            scaled = (mean - model.best[:, None]).div_(sigma).div_(math.sqrt(2)).clamp_min_(-20)
            weight = torch.special.erfcx(scaled).mul_(sigma).mul_(-math.sqrt(math.tau))  # -2 σ Φ(u) / φ(u)
        return variance + weight * mean

    return guide


def maximize(acquisition: Acquisition, candidates: Tensor, guide: Acquisition | None = None) -> Tensor:
    """Climb an acquisition function from the best of `candidates` (batch, count, d), within the unit cube.

    A `guide` stands in for it on the way. Its gradient must have the same direction.
    """

    def best_of(points: Tensor, count: int) -> Tensor:
        places = acquisition(points.unsqueeze(2)).nan_to_num(-torch.inf).topk(count).indices
        return points.take_along_dim(places[..., None], 1)

    climbed = differentiated(lambda points: (guide or acquisition)(points.unsqueeze(2)))
    path = rprop(climbed, best_of(candidates, _RESTARTS), 0.0, 1.0, 0.05, _SEARCH_STEPS)[0]
    return best_of(torch.cat(path, 1), 1)[:, 0]


@lru_cache(8)
def _default_kernel(dim: int) -> Kernel:
    return get_covar_module_with_dim_scaled_prior(dim)
