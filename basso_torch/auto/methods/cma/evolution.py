"""Evolution strategies, several for each run: the updates of active CMA-ES, numbered as in Hansen's tutorial (2016).

Steps are read back from the points that were evaluated, so rounding, repairs and late values do no harm. As for any
injected point (Hansen 2011), a step that is too long for the distribution is shortened.

    searches  (batch,): places among the runs times the searches of each
    steps     (batch, q, d): from the mean, in radii
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.merit import ROUNDING
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY, root_mean_square

FULL = 64  # A covariance has d² entries to learn. With more variables it is diagonal (Ros and Hansen 2008).
SMALLEST = 1e-10  # The size, in the cube, at which a search has converged.
HOPELESS = 1e-2  # A search also ends when its values vary by less than this share of its deficit.


class Evolution(Stateful):
    def __init__(self, context: Context, each: int = 1) -> None:
        space = context.space
        dim = context.dim
        count = context.space.runs * each
        self._context = context
        self._each = each
        self._full = dim <= FULL
        self.mean = space.zeros(each, 1, dim).flatten(0, 1)
        self.path = space.zeros(each, 1, dim).flatten(0, 1)
        self.step_path = space.zeros(each, 1, dim).flatten(0, 1)
        self.factor = space.zeros(each, dim if self._full else 1, dim).flatten(0, 1)  # Of the covariance.
        self.radius = space.zeros(each, 1, 1).flatten(0, 1)
        self.size = np.zeros(count)  # The root mean square of a step's coordinates.
        # -1 until it begins.
        self.generation = np.full(count, -1, np.int64)
        self.idle = np.zeros(count, np.int64)
        self.shown = np.zeros(count, np.int64)  # The last generation whose mean was among its points.
        self.lowest = np.zeros(count)  # The best median, which was `idle` generations ago.

    def begin(self, searches: Array, mean: Tensor, radius: Array) -> None:
        """Start round about `mean` (batch, d)."""
        tensor = self._context.space.tensor
        index = tensor(searches)
        shape = self._context.iterate.shape[None]
        self.mean[index] = mean[:, None]
        self.radius[index] = tensor(radius[:, None, None])
        self.factor[index] = torch.diag_embed(shape) if self._full else shape[None]
        self.path.index_fill_(0, index, 0.0), self.step_path.index_fill_(0, index, 0.0)
        self.size[searches] = radius
        self.lowest[searches] = np.inf
        self.generation[searches] = self.idle[searches] = self.shown[searches] = 0

    def sample(self, subset: RunSubset, count: int) -> Tensor:
        """Return `count` points of the cube for each search of each run, (runs, each, count, d)."""
        each = self._each
        dim = self._context.dim
        mean, factor, radius = (
            array.unflatten(0, (-1, each))[subset.index] for array in (self.mean, self.factor, self.radius)
        )
        if self._full:  # Orthogonal samples (Wang, Emmerich and Bäck 2014) are the corners of a turned box.
            blocks = -(-count // dim)
            white = subset.orthogonal(blocks * each * dim, dim).unflatten(1, (blocks, each, dim))
            lengths = (
                subset.normal(count, each, 1).transpose(1, 2).mul_((2 * dim) ** -0.5).exp_()
            )  # As normal steps have.
            steps = (white.transpose(1, 2).flatten(2, 3)[:, :, :count] * lengths) @ (factor.mT * (radius * dim**0.5))
        else:
            steps = subset.normal(count, each, dim).transpose(1, 2).mul_(factor * radius)
        steps[:, :, 0] *= subset.tensor(
            self.generation.reshape(-1, each)[subset.runs, :, None]
            <= self.shown.reshape(-1, each)[subset.runs, :, None]
        )
        self.shown.reshape(-1, each)[subset.runs] = self.generation.reshape(-1, each)[subset.runs]
        # The box is mirrored at its faces, where clipping would pile points up.
        return steps.add_(mean).remainder_(2).sub_(1).abs_().neg_().add_(1)

    def learn(self, searches: Array, unit: Tensor, values: Array, incumbent: Array) -> None:
        """Take in a generation, (batch, q, d) and (batch, q). A search that has ended gets the generation -1."""
        context = self._context
        ordered = np.sort(values)
        known = np.isfinite(values).sum(1)
        self.size[searches] = size = self._update(searches, unit, values)
        self.generation[searches] += 1
        best = ordered[:, 0]
        median = ordered[np.arange(len(values)), known // 2]
        self.idle[searches] = np.where(median < self.lowest[searches], 0, self.idle[searches] + 1)
        self.lowest[searches] = np.fmin(self.lowest[searches], median)
        settled = ~(median - best > np.maximum(HOPELESS * (best - incumbent), ROUNDING * np.abs(best)))
        settled &= self.generation[searches] > context.sweep_cost
        stagnant = self.idle[searches] > 30 + 30 * context.dim**1.5 / known.clip(1)
        self.generation[searches[settled | stagnant | ~(size > SMALLEST)]] = -1

    def _update(self, searches: Array, unit: Tensor, values: Array) -> Array:
        """Return the size of the new distribution, or NaN if it broke down."""
        tensor = self._context.space.tensor
        dim = self._context.dim
        index = tensor(searches)
        factor = self.factor[index]
        radius = self.radius[index]
        mean = self.mean[index]
        steps = unit.sub_(mean).div_(radius)
        white = (
            torch.linalg.solve_triangular(factor.mT, steps, upper=True, left=False) if self._full else steps / factor
        )
        lengths = root_mean_square(white).mT
        shortening = ((1 + 2 * dim**0.5 / (dim + 2)) / lengths).clamp_max_(1)

        up, down, mass = _weights(values)
        step_rate = (mass + 2) / (dim + mass + 5)  # (55)
        path_rate = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)  # (56)
        damping = 1 + 2 * np.maximum(0, np.sqrt((mass - 1) / (dim + 1)) - 1) + step_rate
        haste = 1 if self._full else (dim + 2) / 3
        rank_one = np.minimum(2 * haste / ((dim + 1.3) ** 2 + mass), 0.5)  # (57)
        rank_many = np.minimum(1 - rank_one, 2 * haste * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))  # (58)
        most_down = np.minimum(1 + rank_one / rank_many, (1 - rank_one - rank_many) / (dim * rank_many))  # (50), (52)
        down *= np.nan_to_num(most_down)
        step_gain, path_gain = (np.sqrt(rate * (2 - rate) * mass) for rate in (step_rate, path_rate))
        kept = 1 - rank_one - rank_many * (1 - down.sum(1, keepdims=True))
        numbers = np.stack([1 - step_rate, step_gain, 1 - path_rate, path_gain, kept, rank_one, step_rate / damping])
        step_fade, step_push, path_fade, path_push, old, one, pace = tensor(numbers[..., None])

        ups = tensor(up[:, None]) * shortening
        shift = ups @ steps
        step_path = self.step_path[index] * step_fade + (ups @ white) * step_push  # (43)
        length = root_mean_square(step_path)
        path = self.path[index] * path_fade + shift * (length < 1.4 + 2 / (dim + 1)) * path_push  # (45)
        downs = tensor(down[:, None]) / lengths.square().clamp_min_(1e-6)  # (46)
        weights = (ups * shortening - downs) * tensor(rank_many[..., None])
        if self._full:
            covariance = factor @ factor.mT * old + (path * one).mT @ path + (steps.mT * weights) @ steps  # (47)
            covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
            factor, failed = torch.linalg.cholesky_ex(covariance)
            factor = factor.masked_fill_(failed[:, None, None] > 0, torch.nan)
        else:
            factor = (factor.square() * old + path.square() * one + weights @ steps.square_()).sqrt_()
        size = factor.square().sum((1, 2), keepdim=True).div_(dim).sqrt_()
        expected = 1 - 1 / (4 * dim) + 1 / (21 * dim**2)
        # The path is slow to tell, so the lengths of the steps that were chosen count too, as in Schwefel's strategies.
        chosen = (tensor(up[:, None]) * (lengths.square() - 1).clamp_(-0.5, 1) * (lengths > 1e-3)).sum(2, keepdim=True)
        growth = ((length / expected - 1) * pace + chosen).clamp_max_(1).exp_()  # (44)
        self.mean[index] = mean.addcmul(radius, shift)  # (42)
        self.radius[index] = radius = torch.minimum(radius * growth, 0.5 / size)
        self.factor[index] = factor
        self.path[index] = path
        self.step_path[index] = step_path
        return to_host(radius * size)[:, 0, 0]


def _weights(values: Array) -> tuple[Array, Array, Array]:
    """Return the weights (batch, q) of the better and the worse half, each of sum 1, and the first's mass: (49)."""
    known = ~np.isnan(values)
    ranks = np.argsort(np.argsort(values, kind="stable"), kind="stable")
    raw = np.log((known.sum(1, keepdims=True).clip(2) + 1) / (2 * ranks + 2)) * known
    up, down = (part / part.sum(1, keepdims=True).clip(TINY) for part in (raw.clip(0), (-raw).clip(0)))
    return up, down, 1 / np.square(up).sum(1, keepdims=True).clip(1e-9, 1)
