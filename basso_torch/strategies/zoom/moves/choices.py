"""The move among choices: other options at the record, one variable at a time."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, between, to_host
from basso_torch.state.runs import Runs
from basso_torch.state.space import Space
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.moves.move import DONE, LEAST_SHARE, NOT_NOW, NOW, Move, Standing, one_side_changed

CLAIM = 0.3  # While some options are untried at the record.
MOVED = 0.02  # Options are tried again once the record is this far from where they were tried.
STALE = -2  # In place of the row at which options were tried, once another choice has changed.
SIGNIFICANT = 2.0  # Under noise, an option is taken when it is better by so many standard errors.


class Choices(Move):
    """Visits all pairs of a variable and an option in a random order, so that their order in the list means nothing."""

    sets_choices = True
    first_turn = 1.0

    def __init__(self, state: Runs, context: Context, earlier: Sequence[Move]) -> None:
        super().__init__(state, context, earlier)
        runs, options = state.space.runs, to_host(state.space.box.high[0])[context.choices].astype(np.int64) + 1
        self._variable = np.repeat(context.choices, options)
        self._option = np.concatenate([np.arange(count) for count in options]).astype(float)
        pairs = len(self._option)
        self.order, self.tried = np.zeros((runs, pairs), np.int64), np.zeros((runs, pairs), bool)
        self.tried_at, self.taken = np.zeros(runs, np.int64), np.zeros((runs, pairs), np.int64)
        self.eager = np.zeros(runs, bool)
        self.moments = np.zeros((runs, pairs, 3))  # Under noise: the count, sum and sum of squares of differences.

    @classmethod
    def applies(cls, space: Space, context: Context) -> bool:
        return space.choices is not None

    def reset(self, cohort: Cohort) -> None:
        runs = cohort.runs
        self.order[runs] = self._state.streams.uniform(runs, self.order.shape[1]).argsort()
        self.tried[runs], self.tried_at[runs] = False, -1
        self.eager[runs] = self._state.streams.uniform(runs, 1)[:, 0] < CLAIM

    def cost(self, runs: Array) -> Array:
        return np.maximum(min(len(self._option) - len(self._context.choices), 8), self._context.width[runs])

    def claim(self, runs: Array, standing: Standing) -> Array:
        if self._state.space.noisy:
            return np.full(len(runs), CLAIM)
        untried = ~self.tried[runs].all(1)
        claim = np.where(untried, CLAIM, np.where(self._has_moved(runs), LEAST_SHARE, NOT_NOW))
        # An optimizer that is made anew for each point never gets old, so some start with the choices.
        first = np.where((standing.age >= self.first_turn * (self._context.dim > 0)) | self.eager[runs], NOW, NOT_NOW)
        return np.where(standing.plays[:, self.place] > 0, claim, first)

    def persists(self, runs: Array, standing: Standing) -> Array:
        return ~self.tried[runs].all(1) & (standing.deficit == 0)

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, noisy, record = cohort.runs, self._state.space.noisy, self._context.record(cohort.runs)
        point = self._state.ledger.at(runs, record)
        held = to_host(point)[:, self._variable] == self._option
        anew = (self.tried[runs] | held).all(1)
        self.tried[runs] = (self.tried[runs] & ~anew[:, None]) | held
        self.tried_at[runs] = np.where(anew | (self.tried_at[runs] < 0), record, self.tried_at[runs])
        waiting = ~np.take_along_axis(self.tried[runs], self.order[runs], 1)
        count = np.minimum(waiting.sum(1), self.cost(runs))
        if noisy:
            count = between(self._context.room(runs) // 2, 1, count).astype(np.int64)
        taken = np.take_along_axis(self.order[runs], np.argsort(~waiting, kind="stable")[:, : count.max()], 1)
        self.taken[runs, : count.max()] = taken
        local, place = np.nonzero(np.arange(count.max()) < count[:, None])
        self.tried[runs[local], taken[local, place]] = True
        points = one_side_changed(
            point, cohort.tensor(self._variable[taken]), cohort.tensor(self._option[taken]).to(point.dtype)
        )
        if noisy:  # Each option is compared with a replicate of the record.
            return torch.stack([points, point[:, None].expand_as(points)], 2).flatten(1, 2), 2 * count
        return points, count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> int:
        runs = cohort.runs
        if not self._state.space.noisy:
            # After a change, the other variables' options deserve another try.
            if len(self._context.choices) > 1:
                self.tried_at[runs[(rows == self._context.record(runs)[:, None]).any(1)]] = STALE
            return DONE
        differences, taken = values[:, ::2] - values[:, 1::2], self.taken[runs, : rows.shape[1] // 2]
        local, place = np.nonzero(np.isfinite(differences))
        self.moments[runs[local], taken[local, place]] += differences[local, place, None] ** np.arange(3)
        count, total, squares = np.moveaxis(self.moments[runs[:, None], taken], -1, 0)
        score = total / np.sqrt((squares - total**2 / count) * count / (count - 1))
        score = np.where((count > 2) & np.isfinite(differences), np.nan_to_num(score), 0.0)
        better = score.min(1) < -SIGNIFICANT
        self._context.set_record(runs[better], rows[better, 2 * score[better].argmin(1)])
        self.moments[runs[better]] = 0
        return DONE

    def _has_moved(self, runs: Array) -> Array:
        cohort, record = Cohort(self._state, self._context, runs), self._context.record(runs)
        if not self._context.dim:
            return self.tried_at[runs] == STALE
        apart = (cohort.unit(record.clip(0)) - cohort.unit(self.tried_at[runs].clip(0))).abs_().amax(-1)
        return (to_host(apart) > MOVED) | (self.tried_at[runs] == STALE)
