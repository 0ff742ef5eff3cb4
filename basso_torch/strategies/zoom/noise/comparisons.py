"""Choices under noise: each option is compared with a replicate of the iterate, and taken once it is clearly better."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.noise.mirrored import room
from basso_torch.strategies.zoom.options import Options
from basso_torch.strategies.zoom.planner import DONE, Duty

SHARE = 0.25  # Of the evaluations.
SIGNIFICANT = 2.0  # Standard errors.


class Comparisons(Duty):
    sets_choices = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.options, self.spent = Options(context), np.zeros(context.space.runs, np.int64)
        self.moments = np.zeros((*self.options.order.shape, 3))  # The count, sum and sum of squares of differences.

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.space.choices is not None

    def reset(self, cohort: Cohort) -> None:
        self.options.reset(cohort.runs)

    def due(self, runs: Array) -> Array:
        return (self.spent[runs] <= SHARE * self._context.batching.spent[runs]) | (self._context.dim == 0)

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs = cohort.runs
        point = self._state.ledger.at(runs, self._iterate.row(runs))
        points, count = self.options.take(cohort, point, room(self._context, runs) // 2)
        self.spent[runs] += 2 * count
        return torch.stack([points, point[:, None].expand_as(points)], 2).flatten(1, 2), 2 * count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> int:
        runs = cohort.runs
        differences, taken = values[:, ::2] - values[:, 1::2], self.options.taken[runs, : rows.shape[1] // 2]
        local, place = np.nonzero(np.isfinite(differences))
        self.moments[runs[local], taken[local, place]] += differences[local, place, None] ** np.arange(3)
        count, total, squares = np.moveaxis(self.moments[runs[:, None], taken], -1, 0)
        score = total / np.sqrt((squares - total**2 / count) * count / (count - 1))
        score = np.where((count > 2) & np.isfinite(differences), np.nan_to_num(score), 0.0)
        better = score.min(1) < -SIGNIFICANT
        self._iterate.set(runs[better], rows[better, 2 * score[better].argmin(1)])
        self.moments[runs[better]] = 0
        return DONE
