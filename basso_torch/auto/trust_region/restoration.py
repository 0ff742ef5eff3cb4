"""A run can be stopped at any time, so some steps only go back inside the constraints."""

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.context import Context

MOST = 3  # Such steps in a cycle.
EVERY = 6  # Cycles of one step, until a point is feasible.


class Restoration(Stateful):
    def __init__(self, context: Context) -> None:
        self._context = context
        self._ledger = context.runs.ledger
        self.active = np.zeros(context.space.runs, bool)  # The next step is one.
        self.count = np.zeros(context.space.runs, np.int64)

    def start(self, runs: Array) -> None:
        self.active[runs] = self.count[runs] = 0

    def after_step(self, runs: Array, allowed: Array, rate: Array) -> None:
        """Go back where no feasible point is within half a sweep's gain, `rate`, of the iterate."""
        context = self._context
        if not context.space.constraints:
            return
        ledger = self._ledger
        self.count[runs] += self.active[runs]
        best = ledger.best.row[runs]
        gap = context.merit(runs, best) - context.iterate.value(runs)
        outside = ledger.infeasibility(runs, context.iterate.row(runs)) > 0
        wanted = outside & ((ledger.infeasibility(runs, best) > 0) | (gap > rate / 2))
        self.active[runs] = wanted & allowed & (self.count[runs] < MOST)

    def in_turn(self, runs: Array, cycles: Array) -> None:
        """A method whose cycle is one step gives a whole one up, now and then."""
        if self._context.space.constraints:
            self.active[runs] = (cycles % EVERY == EVERY - 1) & (self._ledger.best.infeasibility[runs] > 0)
