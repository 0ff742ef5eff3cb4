"""Restarts that learn a covariance, for long runs in rotated, rugged valleys.

Each doubles the population (Auger and Hansen 2005). Such a search gains nothing for a long time, so no schedule by
measured gain would keep it.
"""

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.iterate import FIRST_RADIUS
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods.cma.evolution import Evolution
from basso_torch.auto.planner import DONE, Routine

SHARE = 0.8  # Of the evaluations, once a run is long.
FIRST_POPULATION, MOST_POPULATION = 2, 512  # The first is in sweeps.


class RestartedCMAES(Routine):
    """Keeps a path of its own through all searches, and hands a point over only if that is the new incumbent."""

    name = "covariance"
    outlasts_searches = True
    holds_rows = ("iterate_row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.evolution = Evolution(context)
        self.population = np.zeros(context.space.runs, np.int64)
        self.spent = np.zeros(context.space.runs, np.int64)
        self.since = np.zeros(context.space.runs, np.int64)
        self.iterate_row = np.zeros(context.space.runs, np.int64)

    def due(self, runs: Array) -> Array:
        spent = self._context.batching.spent[runs]
        return (self.spent[runs] <= SHARE * (spent - self.since[runs])) & (self._iterate.row(runs) >= 0)

    def start(self, subset: RunSubset) -> None:
        runs = subset.runs
        context = self._context
        self.iterate_row[runs] = context.iterate.row(runs)
        self.since[runs] = np.where(self.spent[runs], self.since[runs], context.batching.spent[runs])
        if (new := self.evolution.generation[runs] < 0).any():
            part = subset.only(new)
            runs = runs[new]
            first = FIRST_POPULATION * max(context.sweep_cost, context.batching.stride)
            self.population[runs] = clip(2 * self.population[runs], first, MOST_POPULATION)
            incumbent = part.unit(self._state.ledger.best.row[runs]).clamp_(0, 1)
            mean = incumbent.lerp_(self._state.uniform(runs, context.dim), 0.5)
            self.evolution.begin(runs, mean, np.full(len(runs), FIRST_RADIUS))

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        count = self._context.batching.filled(subset.runs, self.population[subset.runs])
        return subset.from_unit(self.evolution.sample(subset, int(count.max()))[:, 0]), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        best = self._state.ledger.best.row[subset.runs]
        self.evolution.learn(runs, subset.unit(rows), values, self._merit(runs, best))
        self.spent[runs] += (~np.isnan(values)).sum(1).clip(1)
        kept = ~(rows == best[:, None]).any(1) & (rows == self._iterate.row(runs)[:, None]).any(1)
        kept &= self.iterate_row[runs] >= self._state.ledger.recent.since[runs]
        self._iterate.set(runs[kept], self.iterate_row[runs[kept]])
        return DONE
