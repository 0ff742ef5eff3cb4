"""The local model in the span of recent slopes and steps.

A slope costs d evaluations, so some tens more, to make the most of it, are nearly free.
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, Stateful
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import MAX_WIDTH, Context
from basso_torch.strategies.zoom.moves.move import TINY, can_descend
from basso_torch.strategies.zoom.trust_region import Feed, TrustRegion

MEMORY = 3  # Earlier slopes in the basis, and as many steps.
PER_DIRECTION = 8  # Evaluations for each direction of the basis.
FEWEST_VARIABLES = 240  # With fewer, those evaluations add over 30% to a slope's cost, which they do not repay.
FLATTENING = 0.3  # The slope also enters with its entries raised to this power, which frees its weak coordinates.
REACH = 8.0  # The side of the model's cube, in lengths of the last step.
FREE_CYCLES = 30  # In so many cycles of a search, the model proposes one point at a time, however long the run.
_FRESH = 3  # Directions that need no memory: the line's step, the slope and the flattened slope.


class Span(Stateful):
    def __init__(self, state: Runs, context: Context) -> None:
        space, runs, dim = state.space, state.space.runs, context.dim
        self._context, self._size = context, _FRESH + 2 * MEMORY
        self.region = TrustRegion(state, context, self._size)
        self.origin, self.basis = space.zeros(dim), space.zeros(self._size, dim)
        self.slopes, self.centres = space.zeros(MEMORY, dim), space.zeros(MEMORY, dim)  # Newest first.
        self.cycles, self.left, self.best_row = (np.zeros(runs, np.int64) for _ in range(3))
        self.best_place = space.zeros(self._size)
        # The points of the last round.
        self.rows, self.places = np.full((runs, MAX_WIDTH), -1, np.int64), space.zeros(MAX_WIDTH, self._size)

    @staticmethod
    def applies(context: Context) -> bool:
        return context.settings.models and context.settings.span and context.dim >= FEWEST_VARIABLES

    def reset(self, cohort: Cohort) -> None:
        self.cycles[cohort.runs] = 0

    def begin(self, cohort: Cohort, row: Array, centre: Tensor, slope: Tensor) -> None:
        """Start at `row`, where a line led from `centre`, at which `slope` was measured. Both are (runs, d)."""
        runs, index, origin = cohort.runs, cohort.index, cohort.unit(row)
        slope = slope * can_descend(slope, origin)
        slopes, centres = self.slopes[index], self.centres[index]
        earlier = torch.stack([centre[:, None] - centres, slopes], 2).flatten(1, 2)
        fresh = torch.stack([origin - centre, slope, slope.abs().pow_(FLATTENING).copysign_(slope)], 1)
        directions = torch.cat([fresh, earlier], 1)
        self.region.live[runs] = live = np.minimum(_FRESH + 2 * self.cycles[runs], self._size)
        # Directions that coincide, as the first step and slope do, leave room for a random one.
        directions = directions / directions.norm(dim=-1, keepdim=True).clamp_min_(TINY)
        directions += 1e-9 * cohort.normal(1, slope.shape[1])
        basis, triangle = torch.linalg.qr(directions.mT)
        side = REACH * fresh[:, :1].norm(dim=-1, keepdim=True)
        self.basis[index] = basis.mT * triangle.diagonal(dim1=1, dim2=2).sign()[..., None] * side
        self.slopes[index] = torch.cat([slope[:, None], slopes[:, :-1]], 1)
        self.centres[index] = torch.cat([centre[:, None], centres[:, :-1]], 1)

        self.origin[index], self.best_row[runs], self.rows[runs] = origin, row, -1
        cohort.fill(self.best_place, 0.5)
        self.cycles[runs] += 1
        self.left[runs] = PER_DIRECTION * live
        self.region.reset(cohort, 1 / (2 * REACH * np.sqrt(live)))  # Half the last step.
        self.region.steps[runs] *= self.cycles[runs] > FREE_CYCLES

    def plan(self, cohort: Cohort) -> tuple[Tensor, Array]:
        runs, index = cohort.runs, cohort.index
        new = int((self.rows[runs] >= 0).sum(1).max())
        places, count = self.region.propose(
            cohort, Feed(self.best_row[runs], self.best_place[index], self.rows[runs, :new], self.places[index, :new])
        )
        places, count = places[:, : self.rows.shape[1]], np.minimum(count, self.rows.shape[1])
        self.places[index, : places.shape[1]] = places
        unit = self.origin[index][:, None].baddbmm(places - 0.5, self.basis[index])
        return cohort.from_unit(unit.clamp_(0, 1)), count

    def learn(self, cohort: Cohort, rows: Array, values: Array) -> Array:
        """Return whether each run goes on in this span."""
        runs, index, told = cohort.runs, cohort.index, ~np.isnan(values)
        self.region.learn(runs, rows, values)
        self.rows[runs] = -1
        self.rows[runs, : rows.shape[1]] = np.where(told, rows, -1)
        best = np.where(told, values, np.inf).argmin(1)
        better = values[np.arange(len(runs)), best] < self._context.value(runs, self.best_row[runs])
        self.best_row[runs[better]] = rows[better, best[better]]
        place = self.places[index].take_along_dim(cohort.column(best)[..., None], 1)[:, 0]
        self.best_place[index] = torch.where(cohort.column(better), place, self.best_place[index])
        self.left[runs] -= np.maximum(told.sum(1), 1)
        return (self.left[runs] > 0) & ~self.region.converged(runs)
