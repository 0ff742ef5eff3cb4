"""Several searches side by side, each from a drawn subregion, for rounds that are wider than one search can use."""

import numpy as np
from torch import Tensor

from basso_torch.state.arrays import Array, between
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.iterate import FIRST_RADIUS
from basso_torch.strategies.zoom.local.evolution import Evolution
from basso_torch.strategies.zoom.moves.move import Move
from basso_torch.strategies.zoom.planner import DONE
from basso_torch.strategies.zoom.schedule import Report
from basso_torch.strategies.zoom.subset import RunSubset

CHANCE = 0.25  # That another basin is better.
MOST = 16  # Searches.
USABLE = 2  # Gradients in a generation, beyond which a search gets hardly faster.
SETTLED = 0.03  # The share of its first radius at which a search has chosen its basin, which other moves polish sooner.


class Subregions(Move):
    """As in the paper's step 1, the better a search's best value, the more of the round it gets."""

    elastic = outlasts_searches = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        runs = context.space.runs
        self.evolution = Evolution(context, MOST)
        self.counts, self.best = np.zeros((runs, MOST), np.int64), np.full((runs, MOST), np.inf)

    def start(self, subset: RunSubset) -> None:
        runs, state, evolution = subset.runs, self._state, self.evolution
        searches = runs[:, None] * MOST + np.arange(MOST)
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
        runs, room = subset.runs, self._context.batching.room[subset.runs, None]
        playing = np.arange(MOST) < between(room // (USABLE * self._context.gradient_cost), 1, MOST)
        ranks = np.where(playing, self.best[runs], np.nan).argsort(kind="stable").argsort()
        weights = playing / np.sqrt(1 + ranks)
        ends = np.rint(room * weights.cumsum(1) / weights.sum(1, keepdims=True)).astype(np.int64)
        self.counts[runs] = counts = np.diff(ends, prepend=0)
        unit = self.evolution.sample(subset, int(counts.max())).flatten(1, 2)
        real = (np.arange(counts.max()) < counts[..., None]).reshape(len(runs), -1)
        order = np.argsort(~real, kind="stable")[:, : room.max()]
        return subset.from_unit(unit.take_along_dim(subset.tensor(order)[..., None], 1)), room[:, 0]

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs, counts = subset.runs, self.counts[subset.runs]
        local, search = np.nonzero(counts > 1)
        if not len(local):
            return DONE
        place, run = np.arange(counts.max()), runs[local]
        cells = local[:, None], np.minimum((counts.cumsum(1) - counts)[local, search, None] + place, rows.shape[1] - 1)
        values = np.where(place < counts[local, search, None], values[cells], np.nan)
        unit = subset.unit(rows)[subset.tensor(cells[0]), subset.tensor(cells[1])]
        self.evolution.learn(run * MOST + search, unit, values, self._merit(run, self._state.ledger.best.row[run]))
        self.best[run, search] = np.fmin(self.best[run, search], np.fmin.reduce(values, 1))
        return DONE

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """What a new basin would give has no bound."""
        return Report(gain, cost, np.inf, chance=CHANCE, radius=self.evolution.size.reshape(-1, MOST)[runs].mean(1))
