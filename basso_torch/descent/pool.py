"""The pool of low points near which descents start."""

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.core.minima import by_run, scores_of
from basso_torch.core.runs import Runs

POOL = 8  # More would spread the starts too thinly.
SAME_VALUE = 1e-6  # Relative. The pool takes one of the minima that a symmetry makes equal.


class Pool(Stateful):
    holds_rows = ("rows",)

    def __init__(self, state: Runs) -> None:
        self._state = state
        self.rows = np.full((state.space.runs, POOL), -1, np.int64)  # Lowest first, and then -1.

    def values(self, runs: Array) -> Array:
        return scores_of(self._state, runs, self.rows[runs])

    def add(self, run: Array, rows: Array) -> None:
        runs, new = by_run(run, rows)
        rows = np.column_stack([self.rows[runs], new])
        values = scores_of(self._state, runs, rows)
        order = values.argsort(kind="stable")
        values = np.take_along_axis(values, order, 1)
        distinct = (np.diff(values, prepend=-np.inf) > SAME_VALUE * np.abs(values)) & np.isfinite(values)
        rows = np.where(distinct, np.take_along_axis(rows, order, 1), -1)
        self.rows[runs] = np.take_along_axis(rows, np.argsort(~distinct, kind="stable")[:, :POOL], 1)
