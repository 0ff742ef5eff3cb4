"""The points that nothing dominates, by moocore. All objectives are minimized here."""

import math

import numpy as np

from basso_torch.arrays import Array
from basso_torch.core.columns import ASKED, PLANNED
from basso_torch.core.ledger import Ledger
from basso_torch.extras import require

_EXACT_WORK = 1e11  # Of points to the power of objectives − 2, which bounds the exact method's steps: some seconds.
_DIRECTIONS = 2**16


def nondominated(values: Array) -> Array:
    """Mark the rows of `values` (n, objectives) that no other dominates. Of equal ones, only the first is marked."""
    if len(values) < 2:
        return np.ones(len(values), bool)
    if values.shape[1] == 1:
        return np.arange(len(values)) == values.argmin()
    return require("moocore").is_nondominated(values)


def hypervolume(values: Array, reference: Array) -> tuple[float, float]:
    """Return the volume and its standard error, which is 0 unless the exact volume would take too long."""
    values = values[(values < reference).all(1)]
    if not len(values):
        return 0.0, 0.0
    if values.shape[1] <= 4 or (values.shape[1] - 2) * np.log(len(values)) < np.log(_EXACT_WORK):
        return float(require("moocore").hypervolume(values, ref=reference)), 0.0
    # The volume in polar coordinates about the reference, over random directions (Deng and Zhang 2019).
    sides = reference - values
    count = values.shape[1]
    generator = np.random.default_rng(0)
    scale = sides.max(0)
    reaches = []
    for _ in range(_DIRECTIONS // 256):
        reach = np.full((256, len(sides)), np.inf)
        inverse = 1 / generator.dirichlet(np.ones(count), 256)
        for axis in range(count):
            np.minimum(reach, inverse[:, axis, None] * (sides[:, axis] / scale[axis]), out=reach)
        reaches.append(reach.max(1) ** count * scale.prod() / math.factorial(count))
    return float(np.mean(reaches)), float(np.std(reaches) / _DIRECTIONS**0.5)


class Fronts:
    """Follows the front of each run. It all follows from the ledger, so nothing is saved."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.reset()

    def reset(self) -> None:
        runs = len(self._ledger.size)
        self._rows = [np.zeros(0, np.int64)] * runs
        self._told = np.zeros(runs, np.int64)
        self._open = np.zeros(runs, np.int64)  # The first row that may still be told.

    def rows(self, run: int) -> Array:
        """Return the front by rising first objective or, if no point is feasible, the least infeasible one."""
        ledger = self._ledger
        if ledger.told[run] > self._told[run]:
            new = self._open[run] + np.flatnonzero(
                ledger.turn[run, self._open[run] : ledger.size[run]] >= self._told[run]
            )
            rows = np.append(self._rows[run], new[np.argsort(ledger.turn[run, new])])
            rows = rows[np.isfinite(ledger.score[run, rows])]
            excess = ledger.infeasibility(np.array(run), rows)
            rows = rows[excess == excess.min(initial=np.inf)]
            rows = rows[nondominated(ledger.value[run, rows])]
            self._rows[run] = rows[np.argsort(ledger.value[run, rows, 0], kind="stable")]
            self._told[run] = ledger.told[run]
            status = ledger.status[run, self._open[run] : ledger.size[run]]
            self._open[run] += np.append((status == PLANNED) | (status == ASKED), True).argmax()
        return self._rows[run]
