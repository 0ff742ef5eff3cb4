"""One Gaussian process on the whole box: docs/algorithm.md, "The global model".

    x        (batch, n, d): points of the unit cube
    seen     (batch, n): false for padding
    y        (batch, n)
    logs     (batch, d + 1): the hyperparameters, which are logarithms of the lengthscales and then of the noise
    queries  (batch, q, d)

Its likelihood has its slope written out, since GPyTorch's kernels and autograd take several times as long at this size.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from basso_torch.models.ascent import climb
from basso_torch.models.local_gp import squared_distances

# Normal priors of `logs`, as a mean and a deviation. The lengthscale grows as √d (Hvarfner and others 2024).
LENGTHSCALE = (math.log(0.35), 1.0)
NOISE, NUGGET = (-4.0, 2.5), (-10.0, 3.0)  # Shares of the prior variance, with and without declared noise.
OPTION_GAP = 0.5  # The squared distance between any two options.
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

    def squares(self, queries: Tensor, relevance: Tensor) -> Tensor:
        """Return 5 r², (batch, n, q), for inverse squared lengthscales (batch, 1, d)."""
        root = (5 * relevance).sqrt_()
        if self.unordered is None:
            return squared_distances(self.x * root, queries * root)
        weights = relevance.index_select(2, self.unordered)[..., None] * (5 * OPTION_GAP)
        root = root.index_fill_(2, self.unordered, 0.0)
        return squared_distances(self.x * root, queries * root).add_((self.differences(queries) @ weights)[..., 0])

    def differences(self, queries: Tensor) -> Tensor:
        """Mark the options that differ, (batch, n, q, options)."""
        assert self.unordered is not None
        ours, theirs = (each.index_select(2, self.unordered) for each in (self.x, queries))
        return ((ours[:, :, None] - theirs[:, None]).abs_() > 1e-9).double()


def first_logs(like: Tensor, noisy: bool) -> Tensor:
    """Return the means of the priors, (d + 1,), for points such as `like`."""
    logs = like.new_full((like.shape[-1] + 1,), LENGTHSCALE[0] + math.log(like.shape[-1]) / 2)
    logs[-1:].fill_((NOISE if noisy else NUGGET)[0])
    return logs


def _matern(squares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Matérn-5/2 kernel of 5 r², and -6 times its slope in that."""
    r = squares.sqrt()
    decay = r.neg().exp_()
    slope = r.add_(1).mul_(decay)
    return slope.addcmul(squares, decay, value=1 / 3), slope


@dataclass(frozen=True)
class GlobalGP:
    """Predicts warped values. Its constant mean and its variance are profiled out of the restricted likelihood."""

    data: Data
    logs: Tensor
    warp: Warp  # Of (batch, 1).
    whitener: Tensor  # (batch, n, n): the inverse of the covariance's Cholesky factor, with zeros for padding.
    weights: Tensor  # (batch, 1, n)
    constant: Tensor  # (batch, 1)
    variance: Tensor  # (batch, 1): of the prior.
    precisions: Tensor  # (batch, n): of each value given the others, over that of the prior.

    @classmethod
    def fit(cls, data: Data, logs: Tensor, step: float, steps: int) -> "GlobalGP":
        """Take `steps` toward the likeliest hyperparameters, from `logs`."""
        likelihood = _Likelihood(data)
        if data.noisy:
            slack = torch.where(likelihood.many_levels, likelihood.model(logs).outliers(), COARSE_NOISE)
            likelihood.data = replace(data, slack=slack)
        return likelihood.model(climb(likelihood, logs, *_LIMITS, step, steps)[0])

    @property
    def noise(self) -> Tensor:
        """The deviation of a warped value about the truth, (batch, 1)."""
        return (self.variance * self.logs[:, -1:].exp()).sqrt_()

    def correlations(self, queries: Tensor) -> Tensor:
        return _matern(self.data.squares(queries, self.logs[:, None, :-1].mul(-2).exp_()))[0]

    def mean(self, queries: Tensor) -> Tensor:
        return self.constant + (self.weights @ self.correlations(queries))[:, 0]

    def predict(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation of the warped truth, each (batch, q)."""
        near = self.correlations(queries)
        left = (1 - (self.whitener @ near).square_().sum(1)).clamp_min_(1e-12)
        return self.constant + (self.weights @ near)[:, 0], left.mul_(self.variance).sqrt_()

    def surprises(self) -> Tensor:
        """Return by how many deviations each value exceeds what the others predict (Rasmussen and Williams, 5.12)."""
        return self.weights[:, 0] / (self.precisions * self.variance).sqrt_().clamp_min_(_TINY)

    def outliers(self) -> Tensor:
        """Return the further noise, (batch, n), that explains the values which are far too high."""
        surprises = self.surprises()
        usual = 1.48 * _quantiles(surprises.abs(), self.data.seen, (0.5,))
        return torch.where(surprises > OUTLIER * usual.clamp_min(0.25), 1e3, 0.0).double()


class _Likelihood:
    """The logarithm of the restricted likelihood times the prior, under the likeliest warp."""

    def __init__(self, data: Data) -> None:
        self.data, self._present = data, data.seen.double()
        self._pairs, self._freedom = (
            self._present[..., None] * self._present[:, None],
            (self._present.sum(1, keepdim=True) - 1).clamp_min_(1),
        )
        self._means = first_logs(data.x, data.noisy)
        self._precisions = torch.full_like(self._means, LENGTHSCALE[1] ** -2)
        self._precisions[-1:].fill_((NOISE if data.noisy else NUGGET)[1] ** -2)
        self._identity = torch.eye(data.y.shape[1], dtype=torch.float64, device=data.y.device)

        marks = _quantiles(data.y, data.seen, (0.0, *KNEES))
        rises = data.y.masked_fill(~data.seen, torch.inf).sort().values.diff()
        self.many_levels = ((rises > 0) & (rises < torch.inf)).sum(1, keepdim=True) + 1 >= FEWEST_LEVELS
        knees = torch.where(self.many_levels & data.warps & (marks[:, 1:] > marks[:, :1]), marks[:, 1:], marks[:, 1:2])
        widths = torch.where(knees > marks[:, :1], knees - marks[:, :1], knees.abs().clamp_min(1.0))
        knees, widths = knees[:, None], widths[:, None]
        self._warps = Warp(knees, widths)
        self._readings = self._warps(data.y[..., None]).masked_fill_(~data.seen[..., None], 0.0)  # (batch, n, warps)
        self._jacobians = -self._readings.clamp_min(0).sum(1) - self._freedom * widths[:, 0].log()

    def __call__(self, logs: Tensor, with_slope: bool) -> tuple[Tensor, Tensor | None]:
        value, _, relevance, bend, _, inverse, weights, variance = self._solve(logs)
        pull = (self._means - logs).mul_(self._precisions)
        value = value + (pull * (logs - self._means)).sum(1) / 2
        if not with_slope:
            return value, None
        # Rasmussen and Williams 2006, eq. 5.9.
        outer = inverse.neg_().baddbmm_(weights.mT, weights / variance[..., None])
        by_noise = outer.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) * logs[:, -1:].exp() / 2
        outer, x = outer.mul_(bend), self.data.x
        spreads = 2 * (x * (outer.sum(2, keepdim=True) * x).baddbmm_(outer, x, alpha=-1)).sum(1)
        if self.data.unordered is not None:
            by_option = (outer.flatten(1)[:, None] @ self.data.differences(x).flatten(1, 2))[:, 0]
            spreads.index_copy_(1, self.data.unordered, OPTION_GAP * by_option)
        return value, torch.cat([spreads * relevance[:, 0] * (5 / 6), by_noise], 1).add_(pull)

    def model(self, logs: Tensor) -> GlobalGP:
        _, best, _, _, whitener, inverse, weights, variance = self._solve(logs)
        warp = Warp(self._warps.knee[:, 0].gather(1, best), self._warps.width[:, 0].gather(1, best))
        ones = whitener @ self._present[..., None]
        constant = (ones.mT @ (whitener @ self._readings))[:, 0].gather(1, best) / ones.square().sum(1).clamp_min_(
            _TINY
        )
        parts = (each.nan_to_num(0.0, 0.0, 0.0) for each in (whitener, weights, constant, variance))
        return GlobalGP(self.data, logs, warp, *parts, inverse.diagonal(dim1=1, dim2=2))  # type: ignore[call-arg]

    def _solve(self, logs: Tensor) -> tuple[Tensor, ...]:
        relevance = logs[:, None, :-1].mul(-2).exp_()
        covariance, bend = _matern(self.data.squares(self.data.x, relevance))
        covariance.mul_(self._pairs).diagonal(dim1=1, dim2=2).copy_(
            (logs[:, -1:].exp() + self.data.slack) * self._present + 1
        )
        factor, failed = torch.linalg.cholesky_ex(covariance)
        whitener = torch.linalg.solve_triangular(factor, self._identity, upper=False).mul_(self._pairs)
        inverse = whitener.mT @ whitener
        sums = inverse.sum(2, keepdim=True)
        total = sums.sum(1).clamp_min_(_TINY)
        inverse.baddbmm_(sums, sums.mT / total[..., None], alpha=-1)
        weights = inverse @ self._readings
        variances = (weights * self._readings).sum(1).div_(self._freedom).clamp_min_(1e-30)
        value, best = self._jacobians.addcmul(variances.log(), self._freedom, value=-0.5).max(1, keepdim=True)
        value = value[:, 0] - factor.diagonal(dim1=1, dim2=2).log().sum(1) - total[:, 0].log() / 2
        weights = weights.take_along_dim(best[:, None], 2).mT
        return (
            value.masked_fill_(failed > 0, -torch.inf),
            best,
            relevance,
            bend,
            whitener,
            inverse,
            weights,
            variances.gather(1, best),
        )


def _quantiles(values: Tensor, seen: Tensor, levels: tuple[float, ...]) -> Tensor:
    """Return (batch, levels), of the values that are seen."""
    last, ordered = (seen.sum(1, keepdim=True) - 1).clamp_min_(0), values.masked_fill(~seen, torch.inf).sort().values
    places = torch.cat([(last * level).ceil().long() for level in levels], 1)
    return ordered.gather(1, places).nan_to_num_(0.0, 0.0, 0.0)
