"""Every point that a run has planned, handed out or been told, with its value."""

import json
from collections import Counter
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import (
    Array,
    Stateful,
    capacity_for,
    empty,
    rank_in_run,
    to_host,
    under,
    widened,
    widened_tensor,
)
from basso_torch.core.columns import ASKED, COLUMNS, NOTES, PLANNED, SAVED, TOLD, VOID, Columns
from basso_torch.core.hash_index import HashIndex
from basso_torch.core.outcome import Outcome, with_width
from basso_torch.core.scalarization import Scalarization
from basso_torch.core.space import Space
from basso_torch.core.streams import random_bits

_CACHED = 2**16  # Numbers that a CPU hashes at once, so that they stay in its cache.


class Ledger(Columns, Stateful):
    """Rows are appended and never move within an `edition`, so a checkpoint writes each point once."""

    holds_cursors = ("head",)

    def __init__(self, space: Space) -> None:
        runs = space.runs
        dim = space.dim
        self._space = space
        self.points = space.box.low.new_empty((runs, 0, dim))
        vars(self).update({name: column.blanks(space, runs, 0) for name, column in COLUMNS.items()})
        self.expected = 0  # The most rows that the budget allows, if known.
        self.aim = Scalarization(runs, space.objectives) if space.objectives > 1 else None
        self._causes: dict[str | None, int] = {None: 0}
        self.calls = np.zeros(runs, np.int64)
        self.source_names = ["unknown"]
        self.size = np.zeros(runs, np.int64)
        self.told = np.zeros(runs, np.int64)
        self.queued = np.zeros(runs, np.int64)
        self.pending = np.zeros(runs, np.int64)
        self.head = np.zeros(runs, np.int64)
        self.best = Best(runs)
        self.recent = Best(runs)  # The best since the current iteration began.
        # With `keep`: the evaluations that were dropped and the failures among them, and all rows that were.
        self.dropped = np.zeros((runs, 2), np.int64)
        self.gone = np.zeros(runs, np.int64)
        self.dropped_errors = [Counter[str]() for _ in range(runs)]
        # The fingerprints of the user's own points that were evaluated and have no row: no catalogue offers them again.
        self.spent = np.zeros(0, np.int64)
        self.edition = 0
        self._index = HashIndex()
        salts = random_bits(np.zeros(1, np.uint64), np.arange(dim + runs)).view(np.int64)
        self._weights = space.tensor(salts[:dim] | 1)
        self._run_salt = salts[dim:]

    @property
    def planned(self) -> Array:
        """Count the rows that each run has ever had."""
        return self.size + self.gone

    def reserve(self, rows: int) -> None:
        """Make room for `rows` points in each run. Unwritten room costs no memory on the CPU."""
        if rows > self.points.shape[1]:
            rows = capacity_for(rows, self.points.shape[1], self.expected)
            self.points = widened_tensor(self.points, rows, int(self.size.max()))
            self._index.reserve(len(self.size) * rows)
            for name, column in COLUMNS.items():
                setattr(self, name, widened(getattr(self, name), rows, column.blank))

    def fingerprints(self, run: Array, points: Tensor) -> Array:
        """Hash `points` (points, d) to 64 bits each, on their device."""
        if points.device.type == "cpu" and points.numel() > 2 * _CACHED:
            hashes = torch.cat([self._hash(part) for part in points.split(1 + _CACHED // points.shape[1])])
        else:
            hashes = self._hash(points)
        return to_host(hashes) + self._run_salt[run]

    def find(self, run: Array, points: Tensor) -> Array:
        """Return the row that holds each point, or -1."""
        return self._index.find(self.fingerprints(run, points))

    def claim(self, run: Array, rows: Array, points: Tensor) -> Array:
        """Index points under `rows`, and return the row that held each of them first."""
        return self._index.claim(self.fingerprints(run, points), rows)

    def take_over(self, run: Array, rows: Array, points: Tensor) -> None:
        """`claim`, but a row that was cancelled without a value gives its point up."""
        keys = self.fingerprints(run, points)
        holders = self._index.claim(keys, rows)
        old = np.flatnonzero(holders < self.size[run])
        if len(old := old[self._is_blank(run[old], holders[old])]):
            self._index.move(holders[old], rows[old], keys[old])

    def _is_blank(self, run: Array, rows: Array) -> Array:
        blank = np.isnan(self.value[run, rows])
        return (self.status[run, rows] == VOID) & (blank if self.aim is None else blank[:, 0])

    def source_number(self, name: str) -> int:
        if name not in self.source_names:
            self.source_names.append(name)
        return self.source_names.index(name)

    def next_rows(self, run: Array) -> Array:
        return self.size[run] + rank_in_run(run)

    def append(
        self, run: Array, rows: Array, points: Tensor, subregion: Array | int, status: Array, source: Array | int
    ) -> None:
        """Fill the rows that `next_rows` gave."""
        self.reserve(int(rows.max()) + 1)
        if run[0] == run[-1]:
            self.points[run[0], rows[0] : rows[-1] + 1] = points
        else:
            self.points[self._space.tensor(run), self._space.tensor(rows)] = points
        self.status[run, rows] = status
        self.subregion[run, rows] = subregion
        self.source[run, rows] = source
        self.size += self._tally(run)
        self.queued += self._tally(run[status == PLANNED])

    def at(self, run: Array, rows: Array) -> Tensor:
        """Return a copy of the points at `run` and `rows`, which broadcast: (..., d)."""
        flat = run * self.points.shape[1] + rows
        picked = empty(self.points, (flat.size, self._space.dim))
        torch.index_select(self.points.flatten(0, 1), 0, self._space.tensor(flat.ravel()), out=picked)
        return picked.view(*flat.shape, self._space.dim)

    def hand_out(self, runs: Array, count: int) -> Array:
        """Mark the next `count` queued rows of each of `runs` as asked, and return them: (len(runs), count)."""
        start = int(self.head[runs].min())
        waiting = self.status[runs, start : self.size[runs].max()] == PLANNED
        rows = start + np.nonzero(waiting & (waiting.cumsum(1) <= count))[1].reshape(len(runs), count)
        if count:
            self.status[runs[:, None], rows] = ASKED
            self.offers[runs[:, None], rows] = np.minimum(self.offers[runs[:, None], rows] + 1, 2)
            self.calls[runs] += 1
            self.round[runs[:, None], rows] = self.calls[runs, None]
            self.head[runs] = rows[:, -1] + 1
            self.queued[runs] -= count
            self.pending[runs] += count
        return rows

    def outcome(self, run: Array, rows: Array) -> Outcome:
        cells = run, rows
        causes = np.array(list(self._causes), object)[self.error[cells]]
        notes = {name: getattr(self, name)[cells] for name in NOTES}
        return Outcome(self.value[cells], self.constraints[cells], self.residuals[cells], causes, notes)

    def tell(self, run: Array, rows: Array, outcome: Outcome, status: int = TOLD) -> None:
        """Store what `rows` (points,) gave. With `status` VOID they are not in the history."""
        values = outcome.values
        self.constraints[run, rows] = outcome.constraints
        for name, note in outcome.notes.items():
            getattr(self, name)[run, rows] = note
        if self._space.residuals:
            self.residuals = with_width(self.residuals, outcome.residuals.shape[1])
            self.residuals[run, rows] = with_width(outcome.residuals, self.residuals.shape[2])
        if len(failed := outcome.error.nonzero()[0]):
            numbers = [self._causes.setdefault(cause, len(self._causes)) for cause in outcome.error[failed]]
            self.error[run[failed], rows[failed]] = numbers
        tally = np.bincount(4 * run + self.status[run, rows], minlength=4 * len(self.size)).reshape(-1, 4)
        self.pending -= tally[:, ASKED]
        self.queued -= tally[:, PLANNED]
        self.status[run, rows] = status
        self.value[run, rows] = values
        if status == TOLD:
            self.turn[run, rows] = self.told[run] + rank_in_run(run)
            self.told += self._tally(run)
        try:
            self.explicit_violation[run, rows] = self._explicit_violation(run, rows)
        except BaseException:  # The values were paid for, so they stay, though never as the result.
            self.explicit_violation[run, rows] = np.inf
            raise
        finally:
            scores = self._derive(run, rows, values)
            if status == TOLD:
                self._offer(run, rows, scores)

    def rescore(self, runs: Array) -> None:
        """Work out the scores and the best rows anew, as after a change of aim."""
        local, rows = np.nonzero(~np.isnan(self.score[runs, : self.size[runs].max()]))
        run = runs[local]
        scores = self._derive(run, rows, self.value[run, rows])
        told = np.flatnonzero(self.status[run, rows] == TOLD)
        told = told[np.lexsort((self.turn[run[told], rows[told]], run[told]))]  # Of equal values, the first is best.
        self.best.clear(runs, np.zeros_like(runs))
        self.recent.clear(runs, self.recent.since[runs])
        self._offer(run[told], rows[told], scores[told])

    def judge_again(self) -> bool:
        """Judge all values by the explicit constraints as they are now. Return whether any verdict has changed."""
        run, rows = np.nonzero(~np.isnan(self.score))
        before = self.explicit_violation[run, rows]
        parts = range(0, len(run), 4096)
        for part in (slice(start, start + 4096) for start in parts):
            self.explicit_violation[run[part], rows[part]] = self._explicit_violation(run[part], rows[part])
        if np.allclose(before, self.explicit_violation[run, rows], rtol=1e-9, atol=1e-12):
            self.explicit_violation[run, rows] = before
            return False
        self.rescore(np.arange(len(self.size)))
        return True

    def _explicit_violation(self, run: Array, rows: Array) -> Array | float:
        explicit = self._space.explicit
        if explicit is None:
            return 0.0
        return np.maximum(explicit.violation(run, to_host(self.at(run, rows).double())) - self.excused[run, rows], 0)

    def outputs(self, run: Array, rows: Array) -> Array:
        """Return the score and then the constraints of each row, (..., 1 + m)."""
        outputs = np.concatenate([self.score[run, rows][..., None], self.constraints[run, rows]], -1)
        if self._space.constraints:  # An endless slack has no size that a model could use.
            outputs[outputs == -np.inf] = 0
        return outputs

    def infeasibility(self, run: Array, rows: Array) -> Array:
        """Return the violation of each row, or 0 where it is within the tolerance."""
        violation = self.violation[run, rows]
        return np.where(violation > self._space.tolerance, violation, 0.0)

    def ranked(self, runs: Array) -> Array:
        """Return scores (len(runs), rows) that put feasibility first, by the rule of Deb (2000).

        An infeasible point scores the highest feasible value plus its violation.
        """
        scores = self.score[runs, : self.size[runs].max()]
        if not self._space.constrained:
            return scores
        excess = self.infeasibility(runs[:, None], np.arange(scores.shape[1]))
        usable = np.where((excess == 0) & np.isfinite(scores), scores, -np.inf)
        highest = np.nan_to_num(usable.max(1, keepdims=True), neginf=0.0)
        return np.where((excess > 0) & np.isfinite(scores), np.nextafter(highest, np.inf) + excess, scores)

    def history(self, run: int) -> Array:
        """Return the told rows of one run, oldest first."""
        rows = np.flatnonzero(self.status[run] == TOLD)
        return rows[np.argsort(self.turn[run, rows], kind="stable")]

    def from_the_user(self, run: Array, rows: Array) -> Array:
        """Mark the rows that were told unasked, or picked from a catalogue."""
        sources = [place for place, name in enumerate(self.source_names) if name in ("told", "among")]
        return np.isin(self.source[run, rows], sources)

    def spend(self, run: Array, rows: Array) -> None:
        """Remember those of `rows` that are the user's own, beyond their rows."""
        if (own := self.from_the_user(run, rows)).any():
            self.spent = np.union1d(self.spent, self.fingerprints(run[own], self.at(run[own], rows[own])))

    def compact(self, kept: Array) -> None:
        """Close the gaps between the rows that are marked in `kept` (runs, rows)."""
        size = kept.sum(1)
        runs = np.arange(len(kept))[:, None]
        order = np.argsort(~kept, kind="stable")[:, : size.max()]
        blank = np.arange(size.max()) >= size[:, None]
        room = self.points.shape[1]
        # A checkpoint that is being written shares the old points, so the new ones get a buffer of their own.
        with torch.inference_mode(False):
            points = empty(self.points, tuple(self.points.shape))
        for start in range(0, size.max(), 4096):
            part = order[:, start : start + 4096]
            points[:, start : start + part.shape[1]] = self.at(runs, part)
        for name, column in COLUMNS.items():
            entries = getattr(self, name)[runs, order]
            entries[blank] = column.blank
            setattr(self, name, widened(entries, room, column.blank))
        self.points = points
        self.gone = self.planned - size
        self.size = size
        self.edition = self.edition + 1
        used, numbers = np.unique(np.append(0, self.error), return_inverse=True)
        causes = list(self._causes)
        self.error = numbers[1:].reshape(self.error.shape)
        self._causes = {causes[old]: new for new, old in enumerate(used)}
        self._index_all()

    def state(self) -> dict[str, Array | Tensor]:
        """Return what was paid for. All else follows from it."""
        names = np.frombuffer("\n".join(self.source_names).encode(), np.int8)
        aim = {} if self.aim is None else {f"aim.{name}": array for name, array in self.aim.state().items()}
        causes = np.frombuffer(json.dumps(list(self._causes)).encode(), np.int8)
        counts = {"size": self.size, "dropped": self.dropped, "gone": self.gone, "calls": self.calls}
        counts["spent"] = self.spent
        counts["dropped_errors"] = np.frombuffer(json.dumps(self.dropped_errors).encode(), np.int8)
        return {**counts, "source_names": names, "causes": causes, **aim} | {
            name: getattr(self, name)[:, : self.size.max()] for name in ("points", *SAVED)
        }

    def restore(self, saved: Mapping[str, Array]) -> None:
        self.size = saved["size"]
        self.points = self._space.tensor(saved["points"])
        self.source_names = saved["source_names"].tobytes().decode().split("\n")
        self._causes = {cause: place for place, cause in enumerate(json.loads(saved["causes"].tobytes()))}
        self.dropped = saved["dropped"]
        self.gone = saved["gone"]
        self.calls = saved["calls"]
        self.spent = saved["spent"]
        self.dropped_errors = [Counter(each) for each in json.loads(saved["dropped_errors"].tobytes())]
        if self.aim is not None:
            self.aim.restore(under("aim", saved))
        for name, column in COLUMNS.items():
            setattr(self, name, saved[name] if name in saved else column.blanks(self._space, *saved["status"].shape))
        self.status[self.status == ASKED] = PLANNED  # Pending points are offered again.
        self.queued = (self.status == PLANNED).sum(1)
        self.told = (self.status == TOLD).sum(1) + self.dropped[:, 0]
        run, rows = self._index_all()
        closed = self.status[run, rows] != PLANNED
        self._derive(run[closed], rows[closed], self.value[run[closed], rows[closed]])
        run, rows = np.nonzero(self.status == TOLD)
        order = np.lexsort((self.turn[run, rows], run))  # Of equal values, the first that was told is the best.
        self._offer(run[order], rows[order], self.score[run[order], rows[order]])

    def _index_all(self) -> tuple[Array, Array]:
        self._index = HashIndex()
        run, rows = np.nonzero(np.arange(self.status.shape[1]) < self.size[:, None])
        # Padding repeats a point of some other row, which may come later and must hold it.
        order = self._is_blank(run, rows).argsort(kind="stable")
        run = run[order]
        rows = rows[order]
        for start in range(0, len(run), 4096):
            chunk = slice(start, start + 4096)
            self.claim(run[chunk], rows[chunk], self.at(run[chunk], rows[chunk]))
        return run, rows

    def _hash(self, points: Tensor) -> Tensor:
        bits = points.double().view(torch.int64)
        # Whole numbers differ only in their top bits, which a product would push out.
        return (bits >> 32).bitwise_xor_(bits).mul_(self._weights).sum(-1)

    def _derive(self, run: Array, rows: Array, values: Array) -> Array:
        values = values if self.aim is None else self.aim(run, values)
        scores = self.score[run, rows] = np.where(np.isfinite(values), values, np.inf)
        if self._space.constrained:
            largest = np.maximum(self.constraints[run, rows].max(-1, initial=0.0), self.explicit_violation[run, rows])
            self.violation[run, rows] = np.where(np.isnan(largest), np.inf, largest)
        return scores

    def _offer(self, run: Array, rows: Array, scores: Array) -> None:
        if self._space.constrained:
            lower = np.isfinite(scores).nonzero()[0]
            excess = self.infeasibility(run[lower], rows[lower])
        else:
            lower = (scores < self.recent.score[run]).nonzero()[0]
            excess = np.zeros(len(lower))
        if len(lower):
            order = np.lexsort((scores[lower], excess, run[lower]))
            lower = lower[order]
            for best in (self.best, self.recent):
                best.offer(run[lower], rows[lower], scores[lower], excess[order])

    def _tally(self, run: Array) -> Array:
        return np.bincount(run, minlength=len(self.size))


class Best(Stateful):
    """The best row of each run from `since` on: the least infeasible, then the lowest. -1 until a score is finite."""

    holds_rows = ("row",)
    holds_cursors = ("since",)

    def __init__(self, runs: int) -> None:
        self.score = np.full(runs, np.inf)
        self.infeasibility = np.full(runs, np.inf)
        self.row = np.full(runs, -1, np.int64)
        self.since = np.zeros(runs, np.int64)

    def clear(self, runs: Array, since: Array) -> None:
        self.score[runs] = np.inf
        self.infeasibility[runs] = np.inf
        self.row[runs] = -1
        self.since[runs] = since

    def offer(self, run: Array, rows: Array, scores: Array, infeasibility: Array) -> None:
        """Take the best of some rows, which go from best to worst within each run."""
        held = self.infeasibility[run]
        better = (infeasibility < held) | ((infeasibility == held) & (scores < self.score[run]))
        better = (better & (rows >= self.since[run])).nonzero()[0]
        first = better[run[better].searchsorted(run[better])]
        self.put(run[first], rows[first], scores[first], infeasibility[first])

    def put(self, runs: Array, rows: Array, scores: Array, infeasibility: Array) -> None:
        self.row[runs] = rows
        self.score[runs] = scores
        self.infeasibility[runs] = infeasibility
