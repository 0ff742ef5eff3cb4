"""What the search asks of a move, beyond planning and learning."""

import numpy as np

from basso_torch.state.arrays import Array
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.planner import DONE, Planner
from basso_torch.strategies.zoom.schedule import Report

__all__ = ["DONE", "Move", "Report"]

INTEGER_LEAD = 50  # Evaluations. A local model's lead is short with integers, which its narrow steps no longer change.


class Move(Planner):
    """Competes for turns by its reports. It knows nothing of the other moves."""

    # Whether it plays while all variables are searched, and while only a focus is.
    serves_all, serves_few = True, False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        # The best row on the move's own path. The search keeps it current.
        self.reached = np.full(context.space.runs, -1, np.int64)

    def first_turn(self, runs: Array) -> Array | float:
        """Return the age of a search, in gradients, at which the move should first be tried, or inf for never."""
        return 1.0

    def _after_local_gp(self, runs: Array, age: float) -> Array:
        """Return `age`, but later where a local Gaussian process, whose steps are far cheaper, has the first go."""
        context = self._context
        lead = context.opening if len(context.window.smooth) == context.dim else INTEGER_LEAD
        modelled = context.local_gp_plays(runs) | (context.focus.found[runs] > 0)
        return np.maximum(age, 0) + context.in_gradients(runs, lead * modelled)

    def start(self, cohort: Cohort) -> None:
        """By default the move's path goes on from the iterate."""
        self.reached[cohort.runs] = self._iterate.row(cohort.runs)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Sum up a cycle that lowered the merit of `reached` by `gain`, and took `cost` gradients."""
        return Report(gain, cost)

    def _lag(self, runs: Array) -> Array:
        """Return how far its own path trails the iterate."""
        return self._merit(runs, self.reached[runs]) - self._iterate.value(runs)
