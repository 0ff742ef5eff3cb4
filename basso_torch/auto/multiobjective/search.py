"""The search for a front. It aims the one search at an end or a gap of the front, again and again."""

import numpy as np

from basso_torch.arrays import Array, clip, to_host
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.cycles.rounds import without_autograd
from basso_torch.auto.global_model.model import GlobalModel
from basso_torch.auto.multiobjective.hypervolume import spans, thinned
from basso_torch.auto.multiobjective.survey import MOST_PICKED, FrontSurvey
from basso_torch.auto.noise.recommendation import estimated_fronts
from basso_torch.auto.parameters import FIRST_RADIUS
from basso_torch.auto.search import ZoomSearch
from basso_torch.auto.settings import Zoom
from basso_torch.core.protocols import Standing
from basso_torch.core.runs import Runs
from basso_torch.core.scalarization import TIE_BREAK

LENGTH = 3.0  # Sweeps for an aim,
GROWTH = 0.01  # or this share of the evaluations so far, which keeps the cost of scoring them all anew in proportion.
RAYS = 16  # An aim is the one of so many that passes furthest from the front and from the last aims.
REMEMBERED = 4
END_EVERY = 3  # Passes over the objectives, of which one is aimed at the ends.
SETTLED = (
    1e-5  # In spans. An end that gains less is sought from a drawn start next, since the front may go on beyond a gap.
)
JUDGED = 512  # Under noise, the points in the model that estimates the front. Its fit takes a second or two.
CLOSE = 0.1  # The first radius of an aim, as a share of how far the front's points lie apart.


class FrontSearch(ZoomSearch):
    holds_rows = ("ends",)

    def __init__(self, state: Runs, settings: Zoom) -> None:
        super().__init__(state, settings)
        runs = state.space.runs
        objectives = state.space.objectives
        # So far, and the last one's row.
        self.aims = np.zeros(runs, np.int64)
        self.aimed_at = np.zeros(runs, np.int64)
        self.rays = np.full((runs, REMEMBERED, objectives), np.inf)
        self.ends = np.full((runs, objectives), -1, np.int64)  # The best rows when each end was last aimed at.

    @without_autograd
    def front(self, run: int) -> Standing:
        state = self._state
        runs = np.array([run])
        if not state.space.noisy or state.ledger.best.row[run] < 0:
            return super().front(run)
        return estimated_fronts(
            state, runs, GlobalModel(state, self.context.merit, most=JUDGED).view(runs, keep=False)
        )[0]

    def _reset(self, runs: Array) -> None:
        self.aimed_at[runs] = -1
        super()._reset(runs)

    def _fill(self, runs: Array, need: Array) -> None:
        ledger = self._state.ledger
        length = np.maximum(LENGTH / self.context.in_sweeps(runs, 1.0), GROWTH * ledger.size[runs])
        due = (self.aimed_at[runs] < 0) | (ledger.planned[runs] >= self.aimed_at[runs] + length)
        due &= (ledger.best.row[runs] >= 0) & (self.context.batching.planned[runs] == 0)
        if (survey := self._routine(FrontSurvey)) is not None:
            due &= ~self._may_play(self._planners.index(survey), runs) | (need > MOST_PICKED)
        if due.any():
            self._turn(runs[due])
        super()._fill(runs, need)

    def _review(self, runs: Array, ended: Array) -> Array:
        """A search that is over gives way to the next aim. Only the survey needs the partition."""
        self.aimed_at[runs[super()._review(runs, ended) & (not self._state.space.noisy)]] = -1
        return self._partition_is_due(runs) | (self.context.iterate.row(runs) < 0)

    def begin(self, runs: Array) -> None:
        if len(lost := runs[~self.begun[runs] | (self._state.ledger.best.row[runs] < 0)]):
            super().begin(lost)
        found = runs[self._state.ledger.best.row[runs] >= 0]
        self._state.ledger.recent.since[found] = 0
        self.context.iterate.set(found, self._state.ledger.best.row[found])

    def _turn(self, runs: Array) -> None:
        ledger = self._state.ledger
        context = self.context
        objectives = self._state.space.objectives
        assert ledger.aim is not None
        rays = -np.log(1 - self._state.streams.uniform(runs, RAYS, objectives))
        for run, drawn in zip(runs, rays / rays.sum(-1, keepdims=True), strict=True):
            rows = self._state.fronts.rows(run)
            recent = slice(max(ledger.size[run] - 1000, 0), None)
            values = np.vstack(
                [ledger.value[run, rows], ledger.value[run, recent][np.isfinite(ledger.score[run, recent])]]
            )
            ideal, span = ledger.aim.ideal[run], ledger.aim.span[run] = spans(values, ledger.value[run, rows])
            turn, objective = divmod(self.aims[run], objectives)
            if turn % END_EVERY == 0:
                ledger.aim.origin[run] = np.where(np.arange(objectives) == objective, 0.0, np.inf)
            else:
                front = (ledger.value[run, thinned(rows, 256)] - ideal) / span
                passed = np.vstack([front - front.mean(1, keepdims=True) + 1 / objectives, self.rays[run]])
                ray = drawn[np.linalg.norm(drawn[:, None] - passed, axis=-1).min(1).argmax()]
                ledger.aim.origin[run] = ray
                self.rays[run] = np.vstack([ray, self.rays[run, :-1]])
            if turn:
                unit = RunSubset(context, np.array([run])).unit(thinned(rows, 16)[None])[0]
                spread = to_host((unit - unit.mean(0)).square().mean()) ** 0.5
                context.iterate.radius[run] = clip(2 * CLOSE * spread, 1e-3, FIRST_RADIUS) if spread else FIRST_RADIUS
        # The weights of the constraints were for another score.
        ledger.aim.tie_break[runs] = TIE_BREAK
        ledger.recent.since[runs] = 0
        context.merit.weights[runs] = 0
        ledger.rescore(runs)
        context.iterate.set(runs, ledger.best.row[runs])
        context.iterate.see(runs, self.slots[runs, 0, :0])
        restarting = runs[:0] if self._state.space.noisy else self._at_settled_ends(runs)
        ledger.recent.since[restarting] = ledger.size[restarting]
        context.iterate.radius[restarting] = FIRST_RADIUS / 2
        context.iterate.set(restarting, np.full(len(restarting), -1))
        self._reset_moves(runs)
        self.aims[runs] += 1
        self.aimed_at[runs] = ledger.planned[runs]

    def _at_settled_ends(self, runs: Array) -> Array:
        """Return the runs whose new aim is an end that has not moved since it was last aimed at."""
        ledger = self._state.ledger
        turn, objective = np.divmod(self.aims[runs], self._state.space.objectives)
        runs = runs[turn % END_EVERY == 0]
        objective = objective[turn % END_EVERY == 0]
        last = self.ends[runs, objective]
        best = ledger.best.row[runs]
        self.ends[runs, objective] = best
        feasible = (last >= 0) & (ledger.infeasibility(runs, last) == 0)
        return runs[feasible & (ledger.score[runs, last] - ledger.score[runs, best] < SETTLED)]
