"""The move among choices: other options at the iterate, one variable at a time."""

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY
from basso_torch.auto.methods.options.order import Options
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report

EAGER = 0.3  # The share of searches that start with it. An optimizer that is made anew for each point never gets old.


class OptionSearch(Move):
    name = "choices"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.options = Options(context)
        self.spread = np.zeros(context.space.runs)

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.space.choices is not None

    def reset(self, subset: RunSubset) -> None:
        self.options.reset(subset.runs)

    def first_turn(self, runs: Array) -> Array:
        return (self._state.streams.uniform(runs, 1)[:, 0] > EAGER) * float(self._context.dim > 0)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        return self.options.take(subset, self._state.ledger.at(subset.runs, self.reached[subset.runs]))

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        ordered = np.sort(np.where(np.isfinite(values), values, np.nan))
        median = ordered[np.arange(len(rows)), np.isfinite(ordered).sum(1) // 2]
        self.spread[subset.runs] = np.nan_to_num(np.abs(median - self._iterate.value(subset.runs)))
        return DONE

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """An untried option beats the n tried ones with a chance of about 1 / n, by about their spread."""
        tried = self.options.tried[runs]
        # After a change, the other variables' options deserve another try.
        over = tried.all(1) & ~((gain > 0) & (len(self._context.window.choices) > 1))
        return Report(gain, cost, ~over * (self.spread[runs] / tried.sum(1) + TINY), over)
