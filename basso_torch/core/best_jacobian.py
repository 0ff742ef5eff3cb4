"""The derivatives at each run's best point. Those of other points are dropped once a search has used them."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful
from basso_torch.core.space import Space


class BestJacobian(Stateful):
    holds_rows = ("row",)

    def __init__(self, space: Space) -> None:
        self._space = space
        self.row = np.full(space.runs, -1, np.int64)
        self.jacobian = space.zeros((max(space.residuals, 1) + space.constraints) * space.gradients, space.dim)

    def offer(self, best: Array, run: Array, rows: Array, jacobian: Tensor) -> None:
        """Keep the part of `jacobian` (n, outputs, d), at `rows` (n,), that is at the `best` rows (runs,)."""
        if len(places := np.flatnonzero(rows == best[run])):
            self.row[run[places]] = rows[places]
            self.jacobian = self.jacobian.index_copy(
                0, self._space.tensor(run[places]), jacobian[self._space.tensor(places)]
            )

    def at(self, runs: Array, rows: Array) -> Tensor:
        """Return (runs, outputs, d), with NaN where it holds those of another row."""
        held = self._space.tensor((self.row[runs] == rows)[:, None, None])
        return torch.where(held, self.jacobian[self._space.tensor(runs)], torch.nan)
