"""The process on the whole box: a lengthscale for each variable, found by climbing the likelihood.

x        (batch, n, d): points of the unit cube
seen     (batch, n): false for padding
y        (batch, n)
logs     (batch, d + 1): the hyperparameters, which are logarithms of the lengthscales and then of the noise
queries  (batch, q, d)
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from basso_torch.numerics.ascent import climb
from basso_torch.numerics.gp.kriging import GP, OPTION_GAP, Kriging, distances, matern_derivatives, other_options

# Normal priors of `logs`, as a mean and a deviation. The lengthscale grows as √d (Hvarfner and others 2024).
LENGTHSCALE = (math.log(0.35), 1.0)
NOISE, NUGGET = (-4.0, 2.5), (-10.0, 3.0)  # Shares of the prior variance, with and without declared noise.
KNEES = (1.0, 0.6, 0.25)  # Quantiles of the values above which a warp turns logarithmic. The first is no warp.
FEWEST_LEVELS = 6  # With fewer distinct values, as with 0 and 1, neither a warp nor an outlier can be told.
COARSE_NOISE = 1.0  # Such values are taken to be at least this much noise, since a few can agree by chance.
OUTLIER = 4.0  # Robust deviations, by which a noisy value must exceed what all the others predict.
_LIMITS = (-18.0, 5.0)
_TINY = 1e-150


@dataclass(frozen=True)
class Warp:
    """Linear below the knee and logarithmic above, so that a few huge values do not flatten the low ones."""

    knee: Tensor
    width: Tensor

    def __call__(self, y: Tensor) -> Tensor:
        u = (y - self.knee) / self.width
        return torch.where(u > 0, u.log1p(), u)

    def undone(self, warped: Tensor) -> Tensor:
        return self.knee + self.width * torch.where(warped > 0, warped.clamp_max(50).expm1(), warped)


@dataclass(frozen=True)
class Data:
    x: Tensor
    seen: Tensor
    y: Tensor
    unordered: Tensor | None  # The indices of the variables that are options.
    noisy: bool
    warps: bool = True
    slack: Tensor | float = 0.0  # (batch, n): further noise, as a share of the prior variance.


def first_logs(like: Tensor, noisy: bool) -> Tensor:
    """Return the means of the priors, (d + 1,), for points such as `like`."""
    logs = like.new_full((like.shape[-1] + 1,), LENGTHSCALE[0] + math.log(like.shape[-1]) / 2)
    logs[-1:].fill_((NOISE if noisy else NUGGET)[0])
    return logs


@dataclass(frozen=True)
class AnisotropicGP(GP):
    """Predicts warped values, and has one output."""

    data: Data
    logs: Tensor
    warp: Warp  # Of (batch, 1).
    precisions: Tensor  # (batch, n): of each value given the others, over that of the prior.

    @classmethod
    def fit(cls, data: Data, logs: Tensor, step: float, steps: int) -> "AnisotropicGP":
        """Take `steps` toward the likeliest hyperparameters, from `logs`."""
        likelihood = _Likelihood.robust(data, logs)
        return likelihood.model(climb(likelihood, logs, *_LIMITS, step, steps))

    @classmethod
    def at(cls, data: Data, logs: Tensor) -> "AnisotropicGP":
        return _Likelihood.robust(data, logs).model(logs)

    @property
    def noise(self) -> Tensor:
        """The deviation of a warped value about the truth, (batch, 1)."""
        return (self.variance[:, 0] * self.logs[:, -1:].exp()).sqrt_()

    def predict(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation of the warped truth, each (batch, q)."""
        near = self.correlations(queries)
        left = self.uncertainty(near).clamp_min_(1e-12).mul_(self.variance[:, 0])
        return self.constant.baddbmm(near, self.weights)[..., 0], left.sqrt_()

    def surprises(self) -> Tensor:
        """Return by how many deviations each value exceeds what the others predict (Rasmussen and Williams, 5.12)."""
        return self.weights[..., 0] / (self.precisions * self.variance[:, 0]).sqrt_().clamp_min_(_TINY)

    def outliers(self) -> Tensor:
        """Return the further noise, (batch, n), that explains the values which are far too high."""
        surprises = self.surprises()
        usual = 1.48 * _quantiles(surprises.abs(), self.data.seen, (0.5,))
        return torch.where(surprises > OUTLIER * usual.clamp_min(0.25), 1e3, 0.0).double()


class _Likelihood:
    """The logarithm of the restricted likelihood times the prior, under the likeliest warp."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self._present = data.seen.double()[..., None]
        freedom = (self._present.sum(1) - 1).clamp_min_(1)
        self._means = first_logs(data.x, data.noisy)
        self._precisions = torch.full_like(self._means, LENGTHSCALE[1] ** -2)
        self._precisions[-1:].fill_((NOISE if data.noisy else NUGGET)[1] ** -2)
        self._identity = torch.eye(data.y.shape[1], dtype=torch.float64, device=data.y.device)

        marks = _quantiles(data.y, data.seen, (0.0, *KNEES))
        rises = data.y.masked_fill(~data.seen, torch.inf).sort().values.diff()
        self.many_levels = ((rises > 0) & (rises < torch.inf)).sum(1, keepdim=True) + 1 >= FEWEST_LEVELS
        knees = torch.where(self.many_levels & data.warps & (marks[:, 1:] > marks[:, :1]), marks[:, 1:], marks[:, 1:2])
        widths = torch.where(knees > marks[:, :1], knees - marks[:, :1], knees.abs().clamp_min(1.0))
        knees = knees[:, None]
        widths = widths[:, None]
        self._warps = Warp(knees, widths)
        self._readings = self._warps(data.y[..., None]).masked_fill_(~data.seen[..., None], 0.0)  # (batch, n, warps)
        self._jacobians = -self._readings.clamp_min(0).sum(1) - freedom * widths[:, 0].log()

    @classmethod
    def robust(cls, data: Data, logs: Tensor) -> "_Likelihood":
        """Under noise, give more of it to the values that are outliers at `logs`."""
        likelihood = cls(data)
        if data.noisy:
            slack = torch.where(likelihood.many_levels, likelihood.model(logs).outliers(), COARSE_NOISE)
            likelihood.data = replace(data, slack=slack)
        return likelihood

    def __call__(self, logs: Tensor, with_slope: bool) -> tuple[Tensor, Tensor | None]:
        value, _, r, model = self._solve(logs)
        pull = (self._means - logs).mul_(self._precisions)
        value = value + (pull * (logs - self._means)).sum(1) / 2
        if not with_slope:
            return value, None
        # Rasmussen and Williams 2006, eq. 5.9.
        outer = self._projected(model).neg_().baddbmm_(model.weights, model.weights.mT / model.variance)
        by_noise = outer.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) * logs[:, -1:].exp() / 2
        outer = outer.mul_(matern_derivatives(r)[0])
        x = self.data.x
        unordered = self.data.unordered
        spreads = 2 * (x * (outer.sum(2, keepdim=True) * x).baddbmm_(outer, x, alpha=-1)).sum(1)
        if unordered is not None:
            by_option = (outer.flatten(1)[:, None] @ other_options(x, x, unordered).flatten(1, 2))[:, 0]
            spreads.index_copy_(1, unordered, OPTION_GAP * by_option)
        return value, torch.cat([spreads * model.stretch[:, 0].square() / -2, by_noise], 1).add_(pull)

    def model(self, logs: Tensor) -> AnisotropicGP:
        _, best, _, model = self._solve(logs)
        warp = Warp(self._warps.knee.gather(2, best)[:, 0], self._warps.width.gather(2, best)[:, 0])
        precisions = self._projected(model).diagonal(dim1=1, dim2=2)
        return AnisotropicGP(**vars(model), data=self.data, logs=logs, warp=warp, precisions=precisions)

    def _solve(self, logs: Tensor) -> tuple[Tensor, Tensor, Tensor, GP]:
        """Return the likelihood (batch,), the likeliest warp (batch, 1, 1), the points' distances, and the process."""
        data = self.data
        stretch = logs[:, None, :-1].neg().exp_().mul_(math.sqrt(7))
        points = data.x * stretch
        r = distances(points, points, stretch, data.unordered)
        fit = Kriging.of(r, self._present, self._readings, logs[:, -1:].exp() + data.slack)
        value, best = (self._jacobians[:, None] - fit.loss).max(2, keepdim=True)
        weights = torch.linalg.solve_triangular(fit.factor.mT, fit.residual.take_along_dim(best, 2), upper=True)
        parts = weights, fit.constant.gather(2, best), fit.variance.gather(2, best).clamp_min_(1e-30)
        finite = (each.nan_to_num_(0.0, 0.0, 0.0) for each in parts)
        return value[:, 0, 0], best, r, GP(points, stretch, data.unordered, self._present, fit.factor, *finite)

    def _projected(self, model: GP) -> Tensor:
        """Return the inverse of the covariance without the constant's part, and with zeros for padding."""
        whitener = torch.linalg.solve_triangular(model.factor, self._identity, upper=False).mul_(self._present.mT)
        inverse = whitener.mT @ whitener
        sums = inverse.sum(2, keepdim=True)
        return inverse.baddbmm_(sums, sums.mT / sums.sum(1, keepdim=True).clamp_min_(_TINY), alpha=-1)


def _quantiles(values: Tensor, seen: Tensor, levels: tuple[float, ...]) -> Tensor:
    """Return (batch, levels), of the values that are seen."""
    last = (seen.sum(1, keepdim=True) - 1).clamp_min_(0)
    ordered = values.masked_fill(~seen, torch.inf).sort().values
    places = torch.cat([(last * level).ceil().long() for level in levels], 1)
    return ordered.gather(1, places).nan_to_num_(0.0, 0.0, 0.0)
