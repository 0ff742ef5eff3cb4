"""CMA-ES with restarts of doubling population (Auger and Hansen 2005), for long runs and for spare points."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, widened
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods.cma.evolution import Evolution
from basso_torch.auto.move import Move
from basso_torch.auto.parameters import FIRST_RADIUS
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report

MOST_POPULATION = 512  # Larger generations leave too few of them in any budget.
PARENTS = 8  # The best points of the last generation, whose options the next one inherits.


class CMAES(Move):
    """Keeps a path of its own through all searches. Points that come a few at a time add up to a generation."""

    name = "population"
    round = "elastic"
    averages_noise = True
    holds_rows = ("waiting", "parents")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        runs = context.space.runs
        self._fewest = 2 * (4 + int(3 * np.log(context.space.dim)))  # Twice Hansen's usual generation.
        self.evolution = Evolution(context)
        self.descents = np.zeros(runs, np.int64)
        self.waiting = np.full((runs, 0), -1, np.int64)  # The rows that no generation has used yet, and then -1.
        self.parents = np.zeros((runs, PARENTS), np.int64)

    @classmethod
    def applies(cls, context: Context) -> bool:
        return True

    def start(self, subset: RunSubset) -> None:
        """The first descent starts at the iterate, and later ones halfway from the incumbent to a drawn subregion."""
        if not (new := self.evolution.generation[subset.runs] < 0).any():
            return
        part = subset.only(new)
        state = self._state
        runs = part.runs
        first = self.descents[part.runs] == 0
        row = np.where(first, self._iterate.row(runs), state.ledger.best.row[runs]).clip(0)
        drawn = part.box.to_unit(self._context.window.ordered(state.uniform_in(runs, state.draw_subregions(runs))))
        mean = part.unit(row).lerp_(drawn.clamp_(0, 1), part.column(np.where(first, 0.0, 0.5)))
        self.evolution.begin(part, mean, np.where(first, self._iterate.radius[runs], FIRST_RADIUS))
        self.reached[runs] = -1
        self.waiting[runs] = -1
        self.parents[runs] = row[:, None]
        self.descents[runs] += 1

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        context = self._context
        space = self._state.space
        generation = context.batching.filled(runs, self._generation_size(runs))
        count = np.where(context.batching.width[runs] > 1, context.batching.room[runs], generation)
        most = int(count.max())
        choices = len(context.window.choices)
        points = subset.from_unit(self.evolution.sample(subset, most)) if context.dim else None
        if not choices and points is not None:
            return points, count
        parents = (self._state.streams.uniform(runs, most) * PARENTS).astype(np.int64)
        whole = self._state.ledger.at(runs[:, None], np.take_along_axis(self.parents[runs], parents, 1))
        draws, option = self._state.uniform(runs, most, 2, space.dim).unbind(2)
        whole = torch.where(draws < 1 / (1 + choices), space.box[subset.index][:, None].from_unit(option), whole)
        return whole if points is None else whole.index_copy_(2, subset.tensor(context.window.variables), points), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        ledger = self._state.ledger
        rows = np.sort(np.column_stack([self.waiting[runs], rows]))[:, ::-1]
        rows = np.where(np.diff(rows, prepend=-1) == 0, -1, rows)
        values = np.where(rows < 0, np.nan, self._merit(runs, rows))
        if (full := (~np.isnan(values)).sum(1) >= self._generation_size(runs)).any():
            part = subset.only(full)
            used = rows[full].clip(0)
            best = np.argsort(values[full], kind="stable")[:, :PARENTS]
            self.parents[part.runs] = np.take_along_axis(used, best, 1)
            if self._context.dim:
                incumbent = self._merit(part.runs, ledger.best.row[part.runs])
                self.evolution.learn(part, part.unit(used), values[full], incumbent)
        left = -np.sort(-np.where(full[:, None] & ~np.isnan(values), -1, rows))
        left = left[:, : min((left >= 0).sum(1).max(), MOST_POPULATION + 2 * self._context.batching.width[runs].max())]
        self.waiting = widened(self.waiting, left.shape[1], -1)
        self.waiting[runs] = widened(left, self.waiting.shape[1], -1)
        return DONE

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        return Report(gain, cost, radius=self.evolution.size[runs])

    def _generation_size(self, runs: Array) -> Array:
        return np.minimum(self._fewest << (self.descents[runs] - 1).clip(0, 9), MOST_POPULATION)
