"""The distinct local minima of each run."""

import copy

import numpy as np
import torch

from basso_torch.arrays import Array, Stateful, rank_in_run, to_host
from basso_torch.core.runs import Runs

MOST_MINIMA = 64  # The lowest are kept.
SAME_PLACE = 1e-3  # In widths of the first region, as a root mean square. Searches converge more closely.
FINEST = 1e-7  # Distances are no surer.


class Minima(Stateful):
    """Arrays are (runs, minima), lowest first, with row -1 for padding."""

    holds_rows = ("rows",)

    def __init__(self, state: Runs) -> None:
        self._state = state
        self.rows = np.full((state.space.runs, MOST_MINIMA), -1, np.int64)
        self.count = np.zeros((state.space.runs, MOST_MINIMA), np.int64)
        self.blur = np.zeros((state.space.runs, MOST_MINIMA))  # Another one within this distance is the same.

    def copy(self) -> "Minima":
        other = copy.copy(self)
        other.rows = self.rows.copy()
        other.count = self.count.copy()
        other.blur = self.blur.copy()
        return other

    def inherit(self, old: "Minima", new_rows: Array) -> None:
        """Keep those of the one run whose rows a correction has left."""
        found = new_rows[old.rows[0]] >= 0
        self.rows[0, : found.sum()] = new_rows[old.rows[0, found]]
        self.count[0, : found.sum()] = old.count[0, found]
        self.blur[0, : found.sum()] = old.blur[0, found]

    def add(self, run: Array, rows: Array, counted: Array | bool = True, blur: Array | float = SAME_PLACE) -> None:
        """Count searches (n,) that converged at `rows`, each for the lowest known minimum that is at its place.

        A row that is not `counted` can only stand for a minimum that another one has found. A search that knows that it
        lies nearer to its minimum than SAME_PLACE says so in `blur`.
        """
        if not len(run):
            return
        half_width = self._state.space.first_region.half_width
        ledger = self._state.ledger
        tensor = self._state.space.tensor
        runs, new = by_run(run, rows)
        counts = by_run(run, np.where(counted, rows, -1))[1] >= 0
        known = max((self.rows[runs] >= 0).sum(1).max(), 1)
        rows = np.column_stack([self.rows[runs, :known], new])
        count = np.column_stack([self.count[runs, :known], counts])
        blurs = by_run(run, np.broadcast_to(np.minimum(blur, SAME_PLACE), run.shape))[1]
        blurs = np.column_stack([self.blur[runs, :known], blurs])
        order = scores_of(self._state, runs, rows).argsort(kind="stable")
        rows = np.take_along_axis(rows, order, 1)
        count = np.take_along_axis(count, order, 1)
        blurs = np.take_along_axis(blurs, order, 1)
        z = ledger.at(runs[:, None], rows.clip(0)) / 2 / half_width[tensor(runs)][:, None]
        z = z - z[:, :1]
        # Of very many, only the lowest can be among those that are kept.
        leaders = min(rows.shape[1], 16 * MOST_MINIMA)
        reach = tensor(blurs.clip(FINEST) * z.shape[2] ** 0.5)
        near = torch.cdist(z, z[:, :leaders]) < reach[..., None].maximum(reach[:, None, :leaders])
        found, first = to_host(torch.stack(near.byte().max(2)).long())
        while (first != (further := np.take_along_axis(first, first, 1))).any():
            first = further
        cells = (np.arange(len(runs))[:, None] * rows.shape[1] + first).ravel()
        totals = np.bincount(cells, (count * found).ravel(), rows.size).reshape(rows.shape).astype(np.int64)
        kept = np.argsort(totals == 0, kind="stable")[:, :MOST_MINIMA]
        self.rows[runs] = -1
        self.count[runs] = 0
        self.count[runs, : kept.shape[1]] = np.take_along_axis(totals, kept, 1)
        self.blur[runs, : kept.shape[1]] = np.take_along_axis(blurs, kept, 1)
        self.rows[runs, : kept.shape[1]] = np.take_along_axis(np.where(totals > 0, rows, -1), kept, 1)


def by_run(run: Array, rows: Array) -> tuple[Array, Array]:
    """Return the runs that occur in `run` (n,), and a table of their `rows` that is padded with -1."""
    runs, local = np.unique(run, return_inverse=True)
    place = rank_in_run(run)
    table = np.full((len(runs), place.max() + 1), -1, rows.dtype)
    table[local, place] = rows
    return runs, table


def scores_of(state: Runs, runs: Array, rows: Array) -> Array:
    return np.where(rows < 0, np.inf, state.ledger.score[runs[:, None], rows])
