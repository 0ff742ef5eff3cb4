"""What a search under noise believes, since no single value can be trusted."""

import numpy as np

from basso_torch.arrays import Array, Stateful, clip
from basso_torch.auto.context.batching import Batching
from basso_torch.core.runs import Runs

FEWEST_REPLICATES, MOST_REPLICATES = 5, 32  # Of a recommendation: for a standard error, and for one hardly in doubt.


class Estimate(Stateful):
    """Arrays are (runs,), or (runs, dim) for a point of the unit cube."""

    holds_rows = ("row",)

    def __init__(self, state: Runs, dim: int, batching: Batching) -> None:
        runs = state.space.runs
        self._state = state
        self._batching = batching
        self.level = np.full(runs, np.inf)  # The mean merit at the iterate.
        self.variance = np.zeros(runs)  # Of the noise there.
        # In a fit, declared noisy or not: the length of the noise in its residuals, or NaN until that is measured.
        self.residual_noise = np.full(runs, np.nan)
        self.near_fit = np.zeros(runs, bool)  # Single values can no longer judge its steps.
        self.favourite = state.space.zeros(dim * state.space.noisy)  # The point to recommend,
        self.centres = np.zeros(runs, np.int64)  # which averages so many centres. With none, it is the iterate.
        # The told row that the global model last recommended, with its value, error and violation.
        self.row = np.full(runs, -1, np.int64)
        self.modelled = np.full((runs, 3), np.inf)

    def evaluations_left(self, runs: Array) -> Array:
        """Count those before the last ones, which replicate the recommendation. Nothing learns from a last round."""
        budget = np.minimum(self._state.budget[runs], 1e15)
        last = np.minimum(clip(budget // 50, FEWEST_REPLICATES, MOST_REPLICATES), budget // 4)
        planned = self._state.ledger.planned[runs] + self._batching.planned[runs]
        return np.minimum(budget - planned - np.maximum(last + 2, self._batching.width[runs]), 1e9)
