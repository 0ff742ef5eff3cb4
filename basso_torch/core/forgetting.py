"""`keep=N`: which rows a long run keeps, and their new numbers."""

from dataclasses import dataclass

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.core.columns import ASKED, PLANNED, TOLD
from basso_torch.core.outcome import error_types
from basso_torch.core.runs import Runs

SLACK = 0.25  # Rows are dropped when there are this share too many, so that each is copied only a few times.


@dataclass(frozen=True)
class Renumbering:
    before: Array  # (runs, rows + 1): how many kept rows come before each old one.

    def __call__(self, rows: Array) -> Array:
        """Return the new numbers of `rows` (runs, ...). A dropped row gives the next kept one, and -1 stays."""
        flat = rows.reshape(len(rows), -1)
        new = np.take_along_axis(self.before, flat.clip(0, self.before.shape[1] - 1), 1)
        return np.where(flat < 0, flat, new).reshape(rows.shape)


def worth_keeping(state: Runs, run: int, most: int) -> Array:
    """Return `most` told rows, oldest first: the records, and then the best and the latest of the rest.

    A front is the result itself, so all of it stays, even if that is more.
    """
    ledger = state.ledger
    rows = state.ledger.history(run)
    if len(rows) <= most:
        return rows
    scores = ledger.ranked(np.array([run]))[0, rows]
    if state.space.objectives > 1:
        records = np.flatnonzero(np.isin(rows, state.fronts.rows(run)))
    else:
        records = np.flatnonzero(scores < np.minimum.accumulate(np.append(np.inf, scores[:-1])))
        room = max(most - 2, 1)  # The latest row stays too.
        if len(records) > room:
            records = np.sort(records[np.linspace(len(records) - 1, 0, room).astype(np.int64)])
    most = max(most, len(records))
    rest = np.setdiff1d(np.arange(len(rows)), records, assume_unique=True)
    older = len(rest) - (most - len(records)) // 2
    best = rest[np.argsort(scores[rest[:older]], kind="stable")[: (most - len(records) + 1) // 2]]
    return rows[np.sort(np.concatenate([records, best, rest[older:]]))]


def forget(state: Runs, parts: list[Stateful], most: int, in_use: Array) -> Renumbering:
    """Drop the rows that are not worth keeping, unless the `parts` hold them or they are `in_use` (runs, rows)."""
    ledger = state.ledger
    owners = [holder for part in (state, *parts) for holder in part.holders()]
    kept = in_use | np.isin(ledger.status[:, : in_use.shape[1]], (PLANNED, ASKED))
    kept[:, 0] = True
    for run in range(state.space.runs):
        kept[run, worth_keeping(state, run, most)] = True
    for owner in owners:
        for name in owner.names("holds_rows"):
            rows = getattr(owner, name).reshape(len(kept), -1)
            kept[np.arange(len(kept))[:, None], rows.clip(0, kept.shape[1] - 1)] = True
    kept &= np.arange(kept.shape[1]) < ledger.size[:, None]
    lost = ~kept & (ledger.status[:, : kept.shape[1]] == TOLD)
    failed = lost & np.isinf(ledger.score[:, : kept.shape[1]])
    ledger.dropped += np.stack([lost.sum(1), failed.sum(1)], 1)
    for run in np.flatnonzero(failed.any(1)).tolist():
        ledger.dropped_errors[run] += error_types(ledger.outcome(np.array(run), np.flatnonzero(failed[run])).error)
    ledger.spend(*np.nonzero(lost))
    return close_gaps(state, owners, kept)


def close_gaps(state: Runs, owners: list[Stateful], kept: Array) -> Renumbering:
    """Remove all rows but those marked in `kept` (runs, rows), and renumber those that the `owners` hold."""
    renumbered = Renumbering(np.pad(kept.cumsum(1), ((0, 0), (1, 0))))
    for owner in owners:
        for name in (*owner.names("holds_rows"), *owner.names("holds_cursors")):
            getattr(owner, name)[:] = renumbered(getattr(owner, name))
    state.ledger.compact(kept)
    state.fronts.reset()
    return renumbered
