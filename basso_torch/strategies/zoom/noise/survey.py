"""Under noise, the global model chooses the first points, and recommends one while nothing has been replicated."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, to_host
from basso_torch.strategies.zoom.acquisition import expected_improvement, most_promising
from basso_torch.strategies.zoom.atlas import ALL_POINTS, View
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.planner import DONE, Duty

OPENING = (
    100  # Its evaluations, where the budget is more than the model can hold. Local steps then use the rest better.
)
CAUTION = 0.5  # A recommendation is the lowest mean plus so many deviations.
MARGIN = 3.0  # Deviations by which its constraints should hold.
FEWEST, SURE = 3, 30  # Values below which no error is claimed, and at which it is widened by only a half.


class NoisySurvey(Duty):
    sets_choices, waits_for_all, name = True, False, "survey"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        # The row that it last recommended, with its value, error and violation.
        self.row, self.estimates = np.full(context.space.runs, -1, np.int64), np.full((context.space.runs, 3), np.inf)

    def due(self, runs: Array) -> Array:
        """A search that was told its points begins with it too, to learn where it stands."""
        budget, size = self._state.budget[runs], self._state.ledger.size[runs]
        last = np.where(np.isinf(budget) | (budget <= ALL_POINTS), ALL_POINTS, OPENING)
        return self._context.surveys & ((size < last) | (self._context.batching.spent[runs] == 0))

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, count = cohort.runs, self._context.batching.width[cohort.runs]
        view = self._context.atlas.view(runs)
        self.row[runs], self.estimates[runs] = self.recommended(runs, view)
        self._iterate.set(runs[self.row[runs] >= 0], self.row[runs[self.row[runs] >= 0]])
        return most_promising(cohort, view, expected_improvement(view, noisy=True), int(count.max())), count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> int:
        return DONE

    def recommended(self, runs: Array, view: View) -> tuple[Array, Array]:
        """Return the told row to recommend, or -1, and (runs, 3): its value, its error and its violation."""
        warp = view.model.warp
        mean, deviation = view.predict(view.unit)
        levels = [view.by_run(warp.undone((mean + count * deviation).flatten(0, 1))) for count in (0, 2, -2)]
        shortfall = (MARGIN - view.margins(mean, deviation)).clamp_min_(0).sum(1)
        violation = torch.nn.functional.pad(levels[0][:, 1:], (0, 0, 0, 1)).amax(1)
        error = torch.maximum(levels[1] - levels[0], levels[0] - levels[2])[:, 0] / 2
        seen = view.by_run(view.model.data.seen)[:, 0]
        parts = [levels[0][:, 0], error, violation, shortfall, mean[:, 0] + CAUTION * deviation[:, 0], seen.double()]
        return self._least_risky(runs, view, to_host(torch.stack(parts)))

    def _least_risky(self, runs: Array, view: View, parts: Array) -> tuple[Array, Array]:
        ledger, space, (value, error, violation, shortfall, risk, seen) = self._state.ledger, self._state.space, parts
        breach, usable = ledger.breach[runs[:, None], view.rows], (seen > 0) & (view.rows >= 0)
        best = np.arange(len(runs)), np.lexsort((risk, shortfall, breach * (breach > space.tolerance), ~usable))[:, 0]
        count, scores = usable.sum(1), np.where(usable, ledger.score[runs[:, None], view.rows], np.nan)
        tied = np.fmin.reduce(scores, 1) == np.fmax.reduce(scores, 1)
        # The model's noise level is itself a guess, and the lowest of many estimates a lucky one.
        error = np.where((count < FEWEST) | (tied & (count < SURE)), np.inf, error[best] * (1 + SURE / 2 / count))
        estimates = np.column_stack([value[best], error, np.maximum(violation, breach)[best]])
        return np.where(usable[best], view.rows[best], -1), np.where(usable[best][:, None], estimates, np.inf)
