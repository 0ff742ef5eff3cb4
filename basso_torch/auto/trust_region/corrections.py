"""Second-order corrections (Fletcher 1982): a step that fell short only because constraints curve is taken again."""

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.context import Context
from basso_torch.auto.parameters import GOOD, POOR
from basso_torch.auto.trust_region.subproblem import Subproblem

MOST = 3  # Before a step that ends outside is called too long.
CLOSER = 0.8  # The most of the last miss that a correction may leave, for another to follow.


class Corrections(Stateful):
    def __init__(self, context: Context, subproblem: Subproblem) -> None:
        self._ledger = context.runs.ledger
        self._merit = context.merit
        self._subproblem = subproblem
        self.active = np.zeros(context.space.runs, bool)  # The next step is one.
        self.count = np.zeros(context.space.runs, np.int64)
        self.miss = np.zeros(context.space.runs)  # What the constraints' errors cost the last step.

    def start(self, runs: Array) -> None:
        self.active[runs] = self.count[runs] = 0

    def decide(self, runs: Array, rows: Array, ratio: Array) -> Array:
        """Mark the steps to `rows` that are corrected. A `ratio` of NaN is of one that is not judged."""
        errors = self._subproblem.errors(runs, rows)
        # To first order, going back onto the constraints changes the objective by the multipliers times the errors.
        loss = errors[:, 0] + (errors[:, 1:] * self._subproblem.multipliers[runs]).sum(1)
        hoped = 1 - loss / self._subproblem.promise(runs)
        miss = (np.abs(errors[:, 1:]) * self._merit.weights[runs, :-1]).sum(1)
        closer = (self.count[runs] == 0) | (miss < CLOSER * self.miss[runs])
        outside = self._ledger.infeasibility(runs, rows) > 0
        self.active[runs] = active = outside & (ratio < GOOD) & (hoped > POOR) & closer & (self.count[runs] < MOST)
        self.count[runs] = active * (self.count[runs] + 1)
        self.miss[runs] = miss
        return active
