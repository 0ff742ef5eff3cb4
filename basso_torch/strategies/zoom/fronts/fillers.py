"""The duties that add single points to a front: where a model expects most, and between two of its points."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from basso_torch.models.global_gp import Warp
from basso_torch.state.arrays import Array
from basso_torch.strategies.zoom.acquisition import most_promising
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.fronts.volume import ExpectedGain
from basso_torch.strategies.zoom.planner import DONE, Duty

MOST = 32  # Points that the global model picks for one round.
BEYOND = 0.15  # The reference lies so many spans past the worst of the front, so that its ends are worth extending.
FAR, FAR_EVERY = 3.0, 4  # Now and then it lies further, since a broken front may go on beyond a gap.
MOST_POINTS = (200, 200, 80, 60, 25)  # Of a front that is cut into boxes, by objectives; fewer for any more.
SPREADS = (0.15, 0.08, 0.03, 0.01, 0.003)  # Fronts lie along bounds and kinks, which takes finer steps.
OUTCOMES = np.linspace(-4, 4, 17)  # In deviations.
BRIDGED = 0.15  # The share of the evaluations that go between points of the front.


def spans(values: Array, front: Array) -> tuple[Array, Array]:
    """Return the ideal point and the extent of `front`, both (k,). Where it has none, that of all `values` serves."""
    extent, whole = np.ptp(front, axis=0), np.quantile(values, 0.5, axis=0, method="higher") - values.min(0)
    extent = np.where((extent > 0) & (len(front) > front.shape[1]), extent, np.maximum(whole, extent))
    return front.min(0), np.where(extent > 0, extent, np.maximum(np.abs(front[0]), 1e-150))


def thinned(rows: Array, most: int) -> Array:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(np.int64)]


class FrontSurvey(Duty):
    sets_choices, waits_for_all, name = True, False, "survey"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._fronts, chances = (
            context.runs.fronts,
            np.diff(special.ndtr(np.r_[-np.inf, OUTCOMES[1:] / 2 + OUTCOMES[:-1] / 2, np.inf])),
        )
        self._outcomes, self._chances = context.space.tensor(OUTCOMES), context.space.tensor(chances)

    def due(self, runs: Array) -> Array:
        return self._state.ledger.best.row[runs] >= 0

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, objectives, count = (
            cohort.runs,
            self._state.space.objectives,
            self._context.batching.room[cohort.runs].clip(max=MOST),
        )
        view, gains = self._context.atlas.view(runs), [self._gain(run) for run in runs]
        knee, width = (view.by_run(each)[:, :objectives, None] for each in vars(view.model.warp).values())

        def utility(unit: Tensor) -> Tensor:
            mean, deviation = view.predict(unit)
            warped = mean[:, :objectives, :, None] + deviation[:, :objectives, :, None] * self._outcomes
            outcomes = Warp(knee, width).undone(warped)
            found = torch.stack([gain(each, self._chances) for gain, each in zip(gains, outcomes, strict=True)])
            # Where nothing is expected, doubt decides.
            return found.log_().maximum(deviation.log().sum(1) - 600) + view.log_chance(unit, mean, deviation)

        return most_promising(cohort, view, utility, int(count.max()), SPREADS), count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> int:
        return DONE

    def _gain(self, run: int) -> ExpectedGain:
        ledger, rows, objectives = self._state.ledger, self._fronts.rows(run), self._state.space.objectives
        values, front = ledger.value[run][np.isfinite(ledger.score[run])], ledger.value[run, rows]
        ideal, span = spans(values, front)
        front = front[ledger.infeasibility(np.array(run), rows) == 0]
        most = MOST_POINTS[objectives - 1] if objectives <= len(MOST_POINTS) else max(60 // objectives, 4)
        reference = ideal + (1 + BEYOND) * span if len(front) else values.max(0) + span
        if ledger.told[run] % FAR_EVERY == 0:
            reference = np.maximum(reference, np.minimum(values.max(0), ideal + FAR * span))
        return ExpectedGain(thinned(front, most), reference, self._state.space.device)


class Bridges(Duty):
    """The best designs lie on a surface, so a point between two neighbours on the front is nearly one of them."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._fronts, self.spent = context.runs.fronts, np.zeros(context.space.runs, np.int64)
        self.since = np.zeros(context.space.runs, np.int64)  # The evaluations that the global model chose.

    def due(self, runs: Array) -> Array:
        searched = self._context.batching.spent[runs] - self._context.atlas.told[runs] * (self.spent[runs] == 0)
        due = self.spent[runs] + self._context.gradient_cost / 16 < BRIDGED * np.minimum(
            searched, self._context.batching.spent[runs] - self.since[runs]
        )
        due[due] = [len(self._fronts.rows(run)) > 1 for run in runs[due]]
        return due

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, context = cohort.runs, self._context
        usual = 1 + context.dim // 16 + context.batching.spent[runs] // 2000
        count = np.maximum(usual, (BRIDGED * context.batching.width[runs]).astype(np.int64))
        self.since[runs] = np.where(self.spent[runs], self.since[runs], context.atlas.told[runs])
        luck = self._state.streams.uniform(runs, int(count.max()), 2)
        ends = np.stack([self._pairs(run, each[:, 0]) for run, each in zip(runs, luck, strict=True)], 1)
        self.spent[runs] += count
        return cohort.from_unit(
            cohort.unit(ends[0]).lerp_(cohort.unit(ends[1]), cohort.tensor(0.3 + 0.4 * luck[..., 1:]))
        ), count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> int:
        return DONE

    def _pairs(self, run: int, luck: Array) -> Array:
        """Draw rows (2, q) of points that are neighbours along some objective, the likelier the wider their gap."""
        rows = self._fronts.rows(run)
        front = self._state.ledger.value[run, rows]
        front = (front - front.min(0)) / np.ptp(front, axis=0).clip(1e-150)
        order = front.argsort(0)
        pairs = np.stack([order[:-1].ravel(), order[1:].ravel()])
        chances = np.cumsum(np.abs(front[pairs[0]] - front[pairs[1]]).clip(1e-9).prod(1) ** (2 / front.shape[1]))
        return rows[pairs[:, chances.searchsorted(luck * chances[-1])]]
