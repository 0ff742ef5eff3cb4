"""The rule that accepts a step under noise, for a move that takes values at their word."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report

FEWEST, MOST_PAIRS = 3, 12  # Pairs of replicates: for a first standard error, and before a doubtful step is dropped.
LEVEL = 0.05  # Of the one-sided t-test. A wrong step costs little, since it is hardly worse.
RACE = 2**30  # The stage of the replicates, which no move's own has.


class Confirmed(Move):
    """Ends each cycle with a race between replicates of the move's best point and of the iterate.

    The value that singled a point out was lucky, so only fresh ones count. The move pays for them.
    """

    holds_rows = ("challenger", "holder")

    def __init__(self, context: Context, move: Move) -> None:
        super().__init__(context)
        self.move = move
        self.name = move.name
        self.challenger = np.zeros(context.space.runs, np.int64)
        self.holder = np.zeros(context.space.runs, np.int64)
        self.lowest = np.zeros(context.space.runs)  # The challenger's first value.
        self.moments = np.zeros((context.space.runs, 4))  # The count, sum and squares of differences; its own sum.

    def first_turn(self, runs: Array) -> Array | float:
        return self.move.first_turn(runs)

    def reset(self, subset: RunSubset) -> None:
        self.move.reset(subset)

    def start(self, subset: RunSubset) -> None:
        self.move.reached[subset.runs] = self._iterate.row(subset.runs)
        self.move.start(subset)
        self.lowest[subset.runs] = np.inf
        self.moments[subset.runs] = 0

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        return self.move.report(runs, gain, cost)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        context = self._context
        if stage != RACE:
            points, count = self.move.plan(subset, stage)
            return context.window.completed(runs, self._iterate.row(runs), points), count
        pairs = clip(context.batching.room[runs] // 2, FEWEST, MOST_PAIRS)
        both = self._state.ledger.at(runs[:, None], np.column_stack([self.challenger[runs], self.holder[runs]]))
        return torch.cat([both] * int(pairs.max()), 1), 2 * pairs

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array:
        runs = subset.runs
        if stage == RACE:
            return self._judge(runs, rows, values)
        best = np.arange(len(runs)), np.fmin(values, np.inf).argmin(1)
        lower = values[best] < self.lowest[runs]
        self.challenger[runs[lower]] = rows[best][lower]
        self.lowest[runs[lower]] = values[best][lower]
        self.holder[runs] = self._iterate.row(runs)
        following = self.move.learn(subset, stage, rows, values)
        promising = (self.lowest[runs] < self._context.estimate.level[runs]) & (self.holder[runs] >= 0)
        promising &= self._context.estimate.evaluations_left(runs) > 2 * FEWEST
        return np.where((following == DONE) & promising, RACE, following)

    def _judge(self, runs: Array, rows: Array, values: Array) -> Array:
        estimate = self._context.estimate
        differences = values[:, ::2] - values[:, 1::2]
        known = np.isfinite(differences)
        terms = np.stack([known, differences, differences**2, values[:, ::2]], -1)
        self.moments[runs] += np.where(known[..., None], terms, 0.0).sum(1)
        count, total, squares, own = self.moments[runs].T
        variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
        better = total / count + np.sqrt(variance / count) * special.stdtrit(count - 1, 1 - LEVEL) < 0
        self._iterate.set(runs[better], rows[better, 0])
        estimate.centres[runs[better]] = 0
        # Where no model keeps the level, the race does.
        measured = (count > 1) & (better | (estimate.centres[runs] == 0))
        estimate.level[runs[measured]] = ((own - total * ~better) / count)[measured]
        estimate.variance[runs[measured]] = variance[measured] / 2
        going = (
            ~better & (total < 0) & (count < MOST_PAIRS) & known.any(1) & (estimate.evaluations_left(runs) > 2 * FEWEST)
        )
        return np.where(going, RACE, DONE)
