"""Corners that learn a covariance, for long runs in rotated, rugged valleys.

They are those of a randomly turned box, so they are orthogonal in the metric. The updates and their rates are those of
active CMA-ES, numbered as in Hansen's tutorial (2016), and each restart doubles the population (Auger and Hansen 2005).
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, between, to_host, widened_tensor
from basso_torch.state.merit import ROUNDING
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.iterate import FIRST_RADIUS
from basso_torch.strategies.zoom.local.trust_region import SMALLEST
from basso_torch.strategies.zoom.planner import DONE, Duty
from basso_torch.strategies.zoom.vectors import TINY, root_mean_square

MOST_VARIABLES = 64  # A covariance has d² entries to learn, which larger problems never have the evaluations for.
FIRST_TURN = (250, 10)  # It starts after the larger of these times d and d² evaluations.
SHARE = 0.8  # Of the evaluations from then on.
FIRST_POPULATION, MOST_POPULATION = 2, 512  # The first is in gradients.
HOPELESS = 1e-2  # A descent ends when its values vary by less than this share of its deficit.


class Covariance(Duty):
    """Keeps a path of its own through all searches, and hands a point over only if that is the new incumbent."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space, runs, dim = context.space, context.space.runs, context.dim
        self._first_turn = dim * max(FIRST_TURN[0], FIRST_TURN[1] * dim)
        self.mean, self.path, self.step_path = (space.zeros(dim) for _ in range(3))
        self.factor, self.radius = space.zeros(dim, dim), space.zeros(1)  # The covariance is factor @ factor.mT.
        self.steps = space.zeros(0, dim)  # Of the generation that is out, in radii.
        self.population, self.generation, self.spent, self.iterate_row = (np.zeros(runs, np.int64) for _ in range(4))
        self.lowest, self.idle = np.zeros(runs), np.zeros(runs, np.int64)  # The best median, and generations since.

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.settings.covariance and 1 < context.dim <= MOST_VARIABLES

    def due(self, runs: Array) -> Array:
        return (self._context.batching.spent[runs] - self._first_turn) * SHARE > self.spent[runs]

    def start(self, cohort: Cohort) -> None:
        runs, context = cohort.runs, self._context
        self.iterate_row[runs] = context.iterate.row(runs)
        if (new := self.generation[runs] == 0).any():
            part, runs = cohort.only(new), runs[new]
            first = FIRST_POPULATION * max(context.gradient_cost, context.batching.beat)
            self.population[runs] = between(2 * self.population[runs], first, MOST_POPULATION)
            incumbent = part.unit(self._state.ledger.best.row[runs]).clamp_(0, 1)
            self.mean[part.index] = incumbent.lerp_(self._state.uniform(runs, context.dim), 0.5)
            self.factor[part.index] = torch.eye(context.dim, dtype=torch.float64, device=self.factor.device)
            for array, value in ((self.radius, FIRST_RADIUS), (self.path, 0.0), (self.step_path, 0.0)):
                part.fill(array, value)
            self.lowest[runs], self.idle[runs] = np.inf, 0

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, index, dim = cohort.runs, cohort.index, self._context.dim
        count = self._context.batching.filled(runs, self.population[runs])
        corners = cohort.orthogonal(int(count.max()), dim)
        steps = corners @ (self.factor[index].mT * dim**0.5)
        if steps.shape[1] > self.steps.shape[1]:
            self.steps = widened_tensor(self.steps, steps.shape[1], self.steps.shape[1])
        self.steps[index, : steps.shape[1]] = steps
        # The box is mirrored at its faces. Clipping would bend steps, which a narrow metric takes for huge ones.
        unit = self.mean[index][:, None].addcmul(steps, self.radius[index][..., None])
        return cohort.from_unit(1 - (unit % 2 - 1).abs_()), count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> int:
        runs, context, ledger = cohort.runs, self._context, self._state.ledger
        size = self._update(cohort, values)
        self.spent[runs] += (~np.isnan(values)).sum(1).clip(1)
        self.generation[runs] += 1
        ordered, known = np.sort(values), np.isfinite(values).sum(1)
        best, median = ordered[:, 0], ordered[np.arange(len(runs)), known // 2]
        self.idle[runs] = np.where(median < self.lowest[runs], 0, self.idle[runs] + 1)
        self.lowest[runs] = np.fmin(self.lowest[runs], median)
        deficit = best - context.merit(runs, ledger.best.row[runs])
        settled = ~(median - best > np.maximum(HOPELESS * deficit, ROUNDING * np.abs(best)))
        settled &= self.generation[runs] > context.gradient_cost
        stagnant = self.idle[runs] > 30 + 30 * context.dim**1.5 / known.clip(1)
        self.generation[runs[settled | stagnant | ~(size > SMALLEST)]] = 0
        kept = ~(rows == ledger.best.row[runs, None]).any(1) & (rows == context.iterate.row(runs)[:, None]).any(1)
        context.iterate.set(runs[kept], self.iterate_row[runs[kept]])
        return DONE

    def _update(self, cohort: Cohort, values: Array) -> Array:
        """Return the size of the new distribution, or NaN if it broke down."""
        index, dim, column = cohort.index, self._context.dim, cohort.column
        factor, radius, mean = self.factor[index], self.radius[index], self.mean[index]
        steps = self.steps[index, : values.shape[1]].masked_fill(cohort.tensor(np.isnan(values))[..., None], 0.0)
        white = torch.linalg.solve_triangular(factor, steps.mT, upper=False).mT

        up, down, mass = _weights(values)
        step_rate = (mass + 2) / (dim + mass + 5)  # (55)
        path_rate = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)  # (56)
        damping = 1 + 2 * np.maximum(0, np.sqrt((mass - 1) / (dim + 1)) - 1) + step_rate
        rank_one = 2 / ((dim + 1.3) ** 2 + mass)  # (57)
        rank_many = np.minimum(1 - rank_one, 2.0 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))  # (58)
        most_down = np.minimum(1 + rank_one / rank_many, (1 - rank_one - rank_many) / (dim * rank_many))  # (50), (52)
        down *= most_down[:, None]

        up_there = cohort.tensor(up)[:, None]
        shift, white_shift = (up_there @ steps)[:, 0], (up_there @ white)[:, 0]
        self.mean[index] = mean.addcmul(radius, shift)  # (42)
        step_gain, path_gain = (column(np.sqrt(rate * (2 - rate) * mass)) for rate in (step_rate, path_rate))
        step_path = self.step_path[index] * column(1 - step_rate) + white_shift * step_gain  # (43)
        length = root_mean_square(step_path)
        path = self.path[index] * column(1 - path_rate) + shift * (length < 1.4 + 2 / (dim + 1)) * path_gain  # (45)
        weights = cohort.tensor((up - down) * rank_many[:, None])[..., None]  # (46), where all steps are equally long.
        covariance = factor @ factor.mT * column(1 - rank_one - rank_many * (1 - down.sum(1)))[..., None]
        covariance += (path * column(rank_one))[..., None] * path[:, None] + (steps * weights).mT @ steps  # (47)
        covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        size = root_mean_square(factor.flatten(1)) * dim**0.5
        expected = 1 - 1 / (4 * dim) + 1 / (21 * dim**2)
        growth = ((length / expected - 1) * column(step_rate / damping)).clamp_max_(1).exp_()  # (44)
        radius = torch.minimum(radius * growth, 0.5 / size)
        self.factor[index] = factor
        self.radius[index] = radius
        self.path[index] = path
        self.step_path[index] = step_path
        return to_host((radius * size)[:, 0].masked_fill_(failed > 0, torch.nan))


def _weights(values: Array) -> tuple[Array, Array, Array]:
    """Return the weights (runs, q) of the better and the worse half, each of sum 1, and the mass of the first: (49)."""
    known = ~np.isnan(values)
    ranks = np.argsort(np.argsort(values, kind="stable"), kind="stable")
    raw = np.log((known.sum(1, keepdims=True).clip(2) + 1) / (2 * ranks + 2)) * known
    up, down = (part / part.sum(1, keepdims=True).clip(TINY) for part in (raw.clip(0), (-raw).clip(0)))
    return up, down, 1 / np.square(up).sum(1).clip(1e-3)
