"""Under noise: replicates of the recommendation, taken after it was chosen, so that their mean is no lucky draw."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.noise.estimate import FEWEST_REPLICATES, MOST_REPLICATES
from basso_torch.auto.noise.recommendation import recommended
from basso_torch.auto.planner import DONE, Routine
from basso_torch.core.protocols import Standing

INTERVAL = 12  # Replicates come again after this many times their number of evaluations.
SETTLING = 5  # Rounds before which an average of centres has not moved far enough to matter.
KEPT = 4  # Earlier recommendations, of which one is preferred if it is clearly better,
CLEARLY = 2.0  # by so many standard errors.
_COVERED = 0.97725  # The normal distribution at two standard deviations.


class Replicates(Routine):
    name = "replicates"
    holds_rows = ("first",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._estimate = context.estimate
        runs = context.space.runs
        # Each set of replicates, the newest first. The last place is for the user's start, which stays a candidate.
        self.first, self.count = np.zeros((2, runs, KEPT + 1), np.int64)
        self.since = np.zeros(runs, np.int64)  # The rows that there had been before the newest.

    def due(self, runs: Array) -> Array:
        size = self._state.ledger.planned[runs]
        number = self._number(runs)
        left = self._left(runs)
        regular = (size >= self.since[runs] + (INTERVAL + 1) * number) & (left > 3 * number)
        regular &= ~np.isin(self._estimate.centres[runs], range(1, SETTLING + 1)) & (
            self._estimate.level[runs] < np.inf
        )
        searched = (self._context.batching.spent[runs] > 0) & (self._iterate.row(runs) >= 0)
        return (regular | (left <= 0) | self._start_is_due(runs)) & searched

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        ledger = self._state.ledger
        context = self._context
        size = ledger.size[runs] + context.batching.planned[runs]
        start = self._start_is_due(runs)
        left = self._state.budget[runs] - size - ledger.gone[runs]
        count = np.where(self._left(runs) <= 0, left.clip(1), self._number(runs))
        for_start = clip(np.minimum(left, 1e9) // 100, FEWEST_REPLICATES, MOST_REPLICATES)
        count = np.where(start, np.maximum(for_start, context.batching.room[runs] // 8), count).astype(np.int64)
        for sets, new in ((self.first, size), (self.count, count)):
            sets[runs[~start], :-1] = np.column_stack([new, sets[runs, :-2]])[~start]
            sets[runs[start], -1] = new[start]
        self.since[runs[~start]] = (size + ledger.gone[runs])[~start]
        row = np.where(start, 0, self._iterate.row(runs))
        averaged = (self._estimate.centres[runs] > 0) & ~start
        favourite = subset.box.from_unit(self._estimate.favourite[subset.index])
        point = torch.where(subset.column(averaged), favourite, subset.point(row))
        return context.window.completed(runs, row, point[:, None]).expand(-1, count.max(), -1), count

    def marked(self, rows: int) -> Array:
        """Mark the replicates that it may still recommend by, (runs, rows)."""
        place = np.arange(rows) - self.first[..., None]
        return np.asarray(((place >= 0) & (place < self.count[..., None])).any(1))

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        return DONE

    def standing(self) -> Standing:
        row, estimates = self.estimates(np.arange(len(self.first)))
        estimates = np.where(row[:, None] < 0, self._estimate.modelled, estimates)
        row = np.where(row < 0, self._estimate.row, row)
        return Standing(np.where(row < 0, self._state.ledger.best.row, row), *estimates.T)

    @np.errstate(all="ignore")
    def recommendation(self, run: int) -> Standing:
        runs = np.array([run])
        row, estimates = self.estimates(runs)
        best = self._state.ledger.best
        if row[0] < 0 <= best.row[run] and self._estimate.residual_noise[run] == 0:  # A fit that has shown no noise.
            return Standing(best.row[runs], best.score[runs], np.zeros(1), best.infeasibility[runs]).of(0)
        if row[0] < 0 <= best.row[run]:
            row, estimates = recommended(self._state, runs, self._context.global_model.view(runs, keep=False))
        return Standing(row, *estimates.T).of(0)

    def _start_is_due(self, runs: Array) -> Array:
        ledger = self._state.ledger
        given = ledger.source[runs, 0] == ledger.source_number("x0")
        return given & (self.count[runs, -1] == 0) & (self._left(runs) > 10 * FEWEST_REPLICATES)

    def _left(self, runs: Array) -> Array:
        return self._estimate.evaluations_left(runs) - 1

    def _number(self, runs: Array) -> Array:
        return clip(self._state.ledger.planned[runs] // 100, FEWEST_REPLICATES, MOST_REPLICATES)

    @np.errstate(all="ignore")
    def estimates(self, runs: Array) -> tuple[Array, Array]:
        """Return the recommended row or -1, and (runs, 3): its mean, the error, and its mean constraints' violation."""
        ledger = self._state.ledger
        space = self._state.space
        count = self.count[runs]
        place = np.arange(max(count.max(), 1))
        cells = runs[:, None, None], np.where(place < count[..., None], self.first[runs][..., None] + place, 0)
        if not ledger.size[runs].all():
            return np.full(len(runs), -1), np.full((len(runs), 3), np.inf)
        scores = ledger.score[cells]
        told = (place < count[..., None]) & np.isfinite(scores) & np.isfinite(ledger.violation[cells])
        number = told.sum(-1)
        mean = np.where(told, scores, 0.0).sum(-1) / number
        variance = np.where(told, np.square(scores - mean[..., None]), 0.0).sum(-1) / (number - 1)
        # A few outcomes of 0 or 1 can agree by chance, so they count as no less varied than the search has found.
        variance = np.where(variance > 0, variance, self._estimate.variance[runs, None])
        # Widened by Student's t, so that two errors cover the truth as often as they would for a known variance.
        error = np.sqrt(variance / number) * special.stdtrit(number - 1, _COVERED) / 2
        constraints = np.where(told[..., None], ledger.constraints[cells], 0.0).sum(-2) / number[..., None]
        violation = np.maximum(constraints.max(-1, initial=0.0), ledger.explicit_violation[cells][..., 0])

        usable = number >= np.minimum(count, FEWEST_REPLICATES).clip(2)
        usable[:, -1] &= usable[:, :-1].any(1)
        excess = np.where(usable, np.where(violation > space.tolerance, violation, 0.0), np.inf)
        usable &= excess == excess.min(1, keepdims=True)
        each = np.arange(len(runs))
        newest = usable.argmax(1)
        clearly = mean + CLEARLY * error < (mean - CLEARLY * error)[each, newest, None]
        # The search must not make the user's start worse, so for that one error of the difference is enough.
        clearly[:, -1] = mean[:, -1] + np.hypot(error[:, -1], error[each, newest]) < mean[each, newest]
        chosen = each, np.where((usable & clearly).any(1), (usable & clearly).argmax(1), newest)
        row = np.where(usable[chosen], cells[1][chosen][each, told[chosen].argmax(1)], -1)
        return row, np.where(row[:, None] < 0, np.inf, np.stack([mean, error, violation], -1)[chosen])
