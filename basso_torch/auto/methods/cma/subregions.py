"""Several searches side by side, each from a drawn subregion, for rounds that are wider than one search can use."""

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.iterate import FIRST_RADIUS
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods.cma.evolution import Evolution
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report

CHANCE = 0.25  # That another basin is better.
MOST_SEARCHES = 16  # Searches.
USABLE = 2  # Sweeps in a generation, beyond which a search gets hardly faster.
SETTLED = 0.03  # The share of its first radius at which a search has chosen its basin, which other moves polish sooner.


class Subregions(Move):
    """As in the paper's step 1, the better a search's best value, the more of the round it gets."""

    name = "subregions"
    elastic = outlasts_searches = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        runs = context.space.runs
        self.evolution = Evolution(context, MOST_SEARCHES)
        self.counts = np.zeros((runs, MOST_SEARCHES), np.int64)
        self.best = np.full((runs, MOST_SEARCHES), np.inf)

    def start(self, subset: RunSubset) -> None:
        runs = subset.runs
        state = self._state
        evolution = self.evolution
        searches = runs[:, None] * MOST_SEARCHES + np.arange(MOST_SEARCHES)
        local, place = np.nonzero(
            (evolution.generation[searches] < 0) | (evolution.size[searches] < SETTLED * FIRST_RADIUS)
        )
        if len(local):
            run = runs[local]
            drawn = self._context.window.ordered(state.uniform_in(run, state.draw_subregions(run)))
            mean = self._context.window.box[subset.tensor(run)].to_unit(drawn).clamp_(0, 1)
            evolution.begin(searches[local, place], mean, np.full(len(run), FIRST_RADIUS / 2))
            self.best[run, place] = np.inf
        self.reached[runs] = self._iterate.row(runs)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        room = self._context.batching.room[subset.runs, None]
        playing = np.arange(MOST_SEARCHES) < clip(room // (USABLE * self._context.sweep_cost), 1, MOST_SEARCHES)
        ranks = np.where(playing, self.best[runs], np.nan).argsort(kind="stable").argsort()
        weights = playing / np.sqrt(1 + ranks)
        ends = np.rint(room * weights.cumsum(1) / weights.sum(1, keepdims=True)).astype(np.int64)
        self.counts[runs] = counts = np.diff(ends, prepend=0)
        unit = self.evolution.sample(subset, int(counts.max())).flatten(1, 2)
        real = (np.arange(counts.max()) < counts[..., None]).reshape(len(runs), -1)
        order = np.argsort(~real, kind="stable")[:, : room.max()]
        return subset.from_unit(unit.take_along_dim(subset.tensor(order)[..., None], 1)), room[:, 0]

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        counts = self.counts[subset.runs]
        local, search = np.nonzero(counts > 1)
        if not len(local):
            return DONE
        place = np.arange(counts.max())
        run = runs[local]
        cells = local[:, None], np.minimum((counts.cumsum(1) - counts)[local, search, None] + place, rows.shape[1] - 1)
        values = np.where(place < counts[local, search, None], values[cells], np.nan)
        unit = subset.unit(rows)[subset.tensor(cells[0]), subset.tensor(cells[1])]
        self.evolution.learn(
            run * MOST_SEARCHES + search, unit, values, self._merit(run, self._state.ledger.best.row[run])
        )
        self.best[run, search] = np.fmin(self.best[run, search], np.fmin.reduce(values, 1))
        return DONE

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """What a new basin would give has no bound."""
        return Report(
            gain, cost, np.inf, chance=CHANCE, radius=self.evolution.size.reshape(-1, MOST_SEARCHES)[runs].mean(1)
        )
