"""The points that nothing dominates, by moocore. All objectives are minimized here."""

import numpy as np

from basso_torch.state.arrays import Array
from basso_torch.state.ledger import ASKED, PLANNED, Ledger


def nondominated(values: Array) -> Array:
    """Mark the rows of `values` (n, objectives) that no other dominates. Of equal ones, only the first is marked."""
    import moocore

    return moocore.is_nondominated(values) if len(values) > 1 else np.ones(len(values), bool)


def hypervolume(values: Array, reference: Array) -> float:
    import moocore

    return float(moocore.hypervolume(values, ref=reference)) if len(values) else 0.0


class Fronts:
    """Follows the front of each run. It all follows from the ledger, so nothing is saved."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, runs = ledger, len(ledger.size)
        self._rows, self._told = [np.zeros(0, np.int64)] * runs, np.zeros(runs, np.int64)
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
            self._rows[run], self._told[run] = (
                rows[np.argsort(ledger.value[run, rows, 0], kind="stable")],
                ledger.told[run],
            )
            status = ledger.status[run, self._open[run] : ledger.size[run]]
            self._open[run] += np.append((status == PLANNED) | (status == ASKED), True).argmax()
        return self._rows[run]
