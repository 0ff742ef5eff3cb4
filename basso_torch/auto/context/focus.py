"""The few variables that were found to matter. `Screening` writes it, and moves read it."""

import numpy as np

from basso_torch.arrays import Array, Stateful

MOST_FOCUSED = 32  # Variables in a focus, which is as many as a local Gaussian process serves well.


class Focus(Stateful):
    def __init__(self, runs: int, dim: int) -> None:
        self._dim = dim
        self.variables = np.zeros((runs, MOST_FOCUSED), np.int64)  # Of which the first `found` are real.
        self.found = np.zeros(runs, np.int64)  # 0 while all variables are searched.

    def size(self, runs: Array) -> Array:
        """Count the variables that are searched."""
        return np.where(self.found[runs] > 0, self.found[runs], self._dim)

    def marks(self, runs: Array) -> Array:
        """Mark the variables that were found, (runs, d)."""
        local, place = np.nonzero(np.arange(MOST_FOCUSED) < self.found[runs, None])
        marks = np.zeros((len(runs), self._dim), bool)
        marks[local, self.variables[runs[local], place]] = True
        return marks

    def searched(self, runs: Array) -> Array:
        return self.marks(runs) | (self.found[runs, None] == 0)
