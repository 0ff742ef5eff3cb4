"""The routines that add single points to a front: where a model expects most, and between two of its points."""

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.global_model.acquisition import most_promising
from basso_torch.auto.multiobjective.hypervolume import hypervolume_gain
from basso_torch.auto.planner import DONE, Routine

MOST_PICKED = 32  # Points that the global model picks for one round.
SPREADS = (0.15, 0.08, 0.03, 0.01, 0.003)  # Fronts lie along bounds and kinks, which takes finer steps.
BRIDGED = 0.15  # The share of the evaluations that go between points of the front.


class FrontSurvey(Routine):
    round = "stream"
    name = "survey"

    def due(self, runs: Array) -> Array:
        return self._state.ledger.best.row[runs] >= 0

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        view = self._context.global_model.view(subset.runs)
        count = self._context.batching.room[subset.runs].clip(max=MOST_PICKED)
        return most_promising(
            subset, view, hypervolume_gain(self._state, subset.runs, view), int(count.max()), SPREADS
        ), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        return DONE


class Bridges(Routine):
    """The best designs lie on a surface, so a point between two neighbours on the front is nearly one of them."""

    name = "bridges"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._fronts = context.runs.fronts
        self.spent = np.zeros(context.space.runs, np.int64)
        self.since = np.zeros(context.space.runs, np.int64)  # The evaluations that the global model chose.

    def due(self, runs: Array) -> Array:
        searched = self._context.batching.spent[runs] - self._context.global_model.told[runs] * (self.spent[runs] == 0)
        due = self.spent[runs] + self._context.sweep_cost / 16 < BRIDGED * np.minimum(
            searched, self._context.batching.spent[runs] - self.since[runs]
        )
        due[due] = [len(self._fronts.rows(run)) > 1 for run in runs[due]]
        return due

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        context = self._context
        usual = 1 + context.dim // 16 + context.batching.spent[runs] // 2000
        count = np.maximum(usual, (BRIDGED * context.batching.width[runs]).astype(np.int64))
        self.since[runs] = np.where(self.spent[runs], self.since[runs], context.global_model.told[runs])
        draws = self._state.streams.uniform(runs, int(count.max()), 2)
        ends = np.stack([self._pairs(run, each[:, 0]) for run, each in zip(runs, draws, strict=True)], 1)
        self.spent[runs] += count
        return subset.from_unit(
            subset.unit(ends[0]).lerp_(subset.unit(ends[1]), subset.tensor(0.3 + 0.4 * draws[..., 1:]))
        ), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        return DONE

    def _pairs(self, run: int, draws: Array) -> Array:
        """Draw rows (2, q) of points that are neighbours along some objective, the likelier the wider their gap."""
        rows = self._fronts.rows(run)
        front = self._state.ledger.value[run, rows]
        front = (front - front.min(0)) / np.ptp(front, axis=0).clip(1e-150)
        order = front.argsort(0)
        pairs = np.stack([order[:-1].ravel(), order[1:].ravel()])
        chances = np.cumsum(np.abs(front[pairs[0]] - front[pairs[1]]).clip(1e-9).prod(1) ** (2 / front.shape[1]))
        return rows[pairs[:, chances.searchsorted(draws * chances[-1])]]
