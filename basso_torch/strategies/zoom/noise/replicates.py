"""Under noise: replicates of the recommendation, taken after it was chosen, so that their mean is no lucky draw."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from basso_torch.state.arrays import Array, between
from basso_torch.strategies.protocols import Standing
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.noise.estimate import FEWEST_REPLICATES, MOST_REPLICATES
from basso_torch.strategies.zoom.noise.recommendation import recommended
from basso_torch.strategies.zoom.planner import DONE, Duty

INTERVAL = 12  # Replicates come again after this many times their number of evaluations.
SETTLING = 5  # Rounds before which an average of centres has not moved far enough to matter.
KEPT = 4  # Earlier recommendations, of which one is preferred if it is clearly better,
CLEARLY = 2.0  # by so many standard errors.
_COVERED = 0.97725  # The normal distribution at two standard deviations.


class Replicates(Duty):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._estimate = context.estimate
        runs = context.space.runs
        self.first, self.count = np.zeros((runs, KEPT), np.int64), np.zeros((runs, KEPT), np.int64)  # Newest first.

    def due(self, runs: Array) -> Array:
        size, number, left = self._state.ledger.size[runs], self._number(runs), self._left(runs)
        regular = (size >= self.first[runs, 0] + (INTERVAL + 1) * number) & (left > 3 * number)
        regular &= ~np.isin(self._estimate.centres[runs], range(1, SETTLING + 1)) & (
            self._estimate.level[runs] < np.inf
        )
        return (regular | (left <= 0)) & (self._context.batching.spent[runs] > 0) & (self._iterate.row(runs) >= 0)

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, size = cohort.runs, self._state.ledger.size[cohort.runs] + self._context.batching.planned[cohort.runs]
        left = self._state.budget[runs] - size
        count = np.where(self._left(runs) <= 0, left.clip(1), self._number(runs)).astype(np.int64)
        self.first[runs], self.count[runs] = (
            np.column_stack([new, old[runs, :-1]]) for new, old in ((size, self.first), (count, self.count))
        )
        favourite, averaged = (
            cohort.box.from_unit(self._estimate.favourite[cohort.index]),
            self._estimate.centres[runs] > 0,
        )
        point = torch.where(cohort.column(averaged), favourite, cohort.point(self._iterate.row(runs)))
        return point[:, None].expand(-1, count.max(), -1), count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> int:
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
        if row[0] < 0 <= self._state.ledger.best.row[run]:
            row, estimates = recommended(self._state, runs, self._context.atlas.view(runs, keep=False))
        return Standing(row, *estimates.T).of(0)

    def _left(self, runs: Array) -> Array:
        return self._estimate.evaluations_left(runs) - 1

    def _number(self, runs: Array) -> Array:
        return between(self._state.ledger.size[runs] // 100, FEWEST_REPLICATES, MOST_REPLICATES)

    @np.errstate(all="ignore")
    def estimates(self, runs: Array) -> tuple[Array, Array]:
        """Return the recommended row or -1, and (runs, 3): its mean, the error, and its mean constraints' violation."""
        ledger, space, count = self._state.ledger, self._state.space, self.count[runs]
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
        violation = np.maximum(constraints.max(-1, initial=0.0), ledger.breach[cells][..., 0])

        usable = number >= np.minimum(count, FEWEST_REPLICATES).clip(2)
        excess = np.where(usable, np.where(violation > space.tolerance, violation, 0.0), np.inf)
        usable &= excess == excess.min(1, keepdims=True)
        each, newest = np.arange(len(runs)), usable.argmax(1)
        clearly = mean + CLEARLY * error < (mean - CLEARLY * error)[each, newest, None]
        chosen = each, np.where((usable & clearly).any(1), (usable & clearly).argmax(1), newest)
        row = np.where(usable[chosen], cells[1][chosen][each, told[chosen].argmax(1)], -1)
        return row, np.where(row[:, None] < 0, np.inf, np.stack([mean, error, violation], -1)[chosen])
