"""The paper's step 1, on several drawn subregions at once: docs/algorithm.md, "Starts and restarts"."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip, rank_in_run, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.parameters import FIRST_REACH, KEPT_STARTS, MOST_STARTS, RESTARTS_ACROSS, SPREAD_DIM
from basso_torch.auto.planner import DONE, Routine
from basso_torch.numerics.gp.kriging import OPTION_GAP, squared_distances


class Multistart(Routine):
    name = "multistart"
    holds_rows = ("rows",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        runs = context.space.runs
        self.rows = np.full((runs, KEPT_STARTS), -1, np.int64)
        self.unused = np.zeros((runs, KEPT_STARTS), bool)
        self.cursor = np.zeros(runs, np.int64)

    @classmethod
    def applies(cls, context: Context) -> bool:
        return True

    def due(self, runs: Array) -> Array:
        """A first batch in few variables is spread over the box. In many, it tells more about its start."""
        spread = (self._state.space.dim <= SPREAD_DIM) & ~self._iterate.local[runs]
        return (self._iterate.row(runs) < 0) & (spread | (self._state.ledger.told[runs] > 0))

    def remember_end(self, runs: Array, rows: Array) -> None:
        self._remember(runs, rows, unused=False)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        state = self._state
        runs = subset.runs
        context = self._context
        settings = context.settings
        dim = context.space.dim
        # A first batch takes no more than its round, so that a model can plan the second.
        usual = context.batching.filled(runs, min(context.sweep_cost, MOST_STARTS))
        first = (state.ledger.told[runs] == 0) & (context.batching.width[runs] > 1)
        count = np.where(first | (not settings.multistart), context.batching.room[runs], usual).clip(max=KEPT_STARTS)
        run = np.repeat(runs, count)
        box = state.region[subset.tensor(run)]
        if settings.multistart:
            box = state.partition.box(run, state.draw_subregions(run))
        drawn = box.from_unit(state.uniform(run, dim))
        points = drawn.new_zeros((len(runs), count.max(), dim)) + drawn[0]
        points[tuple(map(subset.tensor, (np.arange(count.max()) < count[:, None]).nonzero()))] = drawn
        if context.space.region is not None:
            points = self._near_the_incumbent(subset, points)
        if (barren := (state.ledger.best.row[runs] < 0) & (state.ledger.told[runs] > 0)).any():
            # With no value yet, the neighbourhood of the first point is as likely to work as the rest of the box.
            start = state.ledger.at(runs, np.zeros_like(runs))[:, None]
            box = state.region[subset.index][:, None]
            halvings = np.resize([0, 1, 0, 2, 0, 4], count.max())
            pull = subset.tensor(np.where(barren[:, None], 0.5**halvings, 1.0))[..., None]
            points = box.from_unit(box.to_unit(start).lerp(box.to_unit(points), pull))
        return points, count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        context = self._context
        fresh = np.isfinite(values).any(1)
        row = rows[np.arange(len(runs)), np.fmin(values, np.inf).argmin(1)]
        self.adopt(runs.repeat(rows.shape[1]), np.where(np.isfinite(values), rows, -1).ravel())
        if context.space.noisy:
            context.iterate.set(runs[fresh], row[fresh])
        elif context.settings.multistart:
            fresh &= ~(rows == self._state.ledger.best.row[runs, None]).any(1)
            context.iterate.set(runs[fresh], self.rows[runs, self._most_isolated(subset)][fresh])
        self.unused[runs] &= self.rows[runs] != context.iterate.row(runs)[:, None]
        return DONE

    def adopt(self, run: Array, rows: Array) -> None:
        self._remember(run, rows, unused=True)

    def _remember(self, run: Array, rows: Array, unused: bool) -> None:
        run = run[rows >= 0]
        rows = rows[rows >= 0]
        place = (self.cursor[run] + rank_in_run(run)) % KEPT_STARTS
        self.rows[run, place] = rows
        self.unused[run, place] = unused
        self.cursor += np.bincount(run, minlength=len(self.cursor))

    def _known(self, subset: RunSubset) -> tuple[Tensor, Array]:
        """Return the remembered points in the unit cube, (runs, n, d), and their values, with inf for padding."""
        runs = subset.runs
        box = self._state.region[subset.index][:, None]
        rows = self.rows[runs, : clip(self.cursor[runs].max(), 1, KEPT_STARTS)]
        unit = box.to_unit(self._state.ledger.at(runs[:, None], rows.clip(0)))
        return unit, self._merit(runs, rows)

    def _near_the_incumbent(self, subset: RunSubset, points: Tensor) -> Tensor:
        """In a huge box, restarts go further each time. After they have crossed the region, it grows for the next."""
        state = self._state
        space = state.space
        runs = subset.runs
        best = state.ledger.at(runs, state.ledger.best.row[runs].clip(0))
        share = FIRST_REACH ** (1 - state.iteration[runs] % RESTARTS_ACROSS / (RESTARTS_ACROSS - 1))
        huge = (space.first_region.half_width < space.box.half_width)[subset.index][:, None]
        pulled = best[:, None].double().lerp(points.double(), subset.column(share)[..., None])
        return torch.where(huge, state.region[subset.index][:, None].snap(pulled), points)

    def _most_isolated(self, subset: RunSubset) -> Array:
        """Return the place of the unused candidate that is low, and far from any better point (Preuss 2010)."""
        known, values = self._known(subset)
        better = values[:, None] < values[..., None]
        seen = np.isfinite(values)
        ordered = self._context.window.ordered(known)
        choices = known[..., subset.tensor(self._context.window.choices)]
        gaps = squared_distances(ordered, ordered) + OPTION_GAP * (choices[:, None] != choices[:, :, None]).sum(-1)
        gaps = gaps.masked_fill_(subset.tensor(~better), 1e6).amin(-1)
        merit = to_host(gaps) * np.square(1 - better.sum(-1) / seen.sum(1, keepdims=True).clip(1))
        return np.where(self.unused[subset.runs, : values.shape[1]] & seen, merit, -1.0).argmax(1)
