"""A row for each cycle that has ended."""

import numpy as np

from basso_torch.arrays import Array, Stateful, widened
from basso_torch.core.runs import Runs

COLUMNS = ("evaluation", "move", "cost", "gain", "radius", "value")


class Trace(Stateful):
    def __init__(self, state: Runs) -> None:
        self._state = state
        self.rows = np.zeros((state.space.runs, 0, len(COLUMNS)))
        self.size = np.zeros(state.space.runs, np.int64)

    def add(self, runs: Array, name: str, cost: Array, gain: Array, radius: Array | float, value: Array) -> None:
        ledger = self._state.ledger
        size = self.size[runs]
        if ledger.gone.any() and size.max() > ledger.size.max():  # With `keep`, it is no longer than the history.
            start = size - size // 2
            places = np.minimum(start[:, None] + np.arange(self.rows.shape[1]), self.rows.shape[1] - 1)
            self.rows[runs] = self.rows[runs[:, None], places]
            size = size - start
        if size.max() == self.rows.shape[1]:
            self.rows = widened(self.rows, size.max() + size.max() // 4 + 16, 0.0)
        rows = np.empty((len(COLUMNS), len(runs)))
        for place, column in enumerate((ledger.told[runs], ledger.source_number(name), cost, gain, radius, value)):
            rows[place] = column
        self.rows[runs, size] = rows.T
        self.size[runs] = size + 1

    def of(self, run: int) -> dict[str, Array]:
        columns = dict(zip(COLUMNS, self.rows[run, : self.size[run]].T.copy(), strict=True))
        columns |= {name: columns[name].astype(np.int64) for name in COLUMNS[:3]}
        return columns | {"move": np.array(self._state.ledger.source_names, object)[columns["move"]]}
