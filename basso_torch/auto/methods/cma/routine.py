"""CMA-ES as a routine of long runs, which pays in rotated, rugged valleys.

It gains nothing for a long time, so no schedule by measured gain would keep it.
"""

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods.cma.move import CMAES
from basso_torch.auto.planner import Routine

SHARE = 0.8  # Of the evaluations, once a run is long. The rest polish what it finds.


class LongCMAES(Routine):
    """Hands a point over to the search only if that is the new incumbent."""

    name = "covariance"
    holds_rows = ("iterate_row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.cma = CMAES(context)
        self.spent = np.zeros(context.space.runs, np.int64)
        self.since = np.zeros(context.space.runs, np.int64)  # The run's evaluations when it first played.
        self.iterate_row = np.zeros(context.space.runs, np.int64)

    def due(self, runs: Array) -> Array:
        spent = self._context.batching.spent[runs] - self.since[runs]
        return (self.spent[runs] <= SHARE * spent) & (self._iterate.row(runs) >= 0)

    def start(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.iterate_row[runs] = self._iterate.row(runs)
        self.since[runs] = np.where(self.spent[runs], self.since[runs], self._context.batching.spent[runs])
        self.cma.start(subset)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        return self.cma.plan(subset, stage)

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        ledger = self._state.ledger
        self.spent[runs] += (~np.isnan(values)).sum(1).clip(1)
        taken = (rows == self._iterate.row(runs)[:, None]).any(1)
        leads = (rows == ledger.best.row[runs, None]).any(1)
        undone = taken & ~leads & (self.iterate_row[runs] >= ledger.recent.since[runs])
        self._iterate.set(runs[undone], self.iterate_row[runs[undone]])
        return self.cma.learn(subset, stage, rows, values)
