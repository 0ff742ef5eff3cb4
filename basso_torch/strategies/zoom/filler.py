"""Points that no move planned: in place of a repeat, and for callers who take more points than a round holds."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, rank_in_run
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.design import design_order, usual_block
from basso_torch.strategies.zoom.iterate import FIRST_RADIUS

RECENT = 8  # Points, out of the last two gradients, that set the size of steps.
SPREAD = 8.0  # Steps, and how many axes take one, vary by this factor.


class Filler:
    def __init__(self, context: Context) -> None:
        self._state, self._context = context.runs, context
        self.most = usual_block(design_order(context.space.dim))  # For a caller who does not say how many.

    def plan(self, runs: Array, count: Array) -> tuple[Array, Array]:
        """Queue `count` points for each run: up to d + 4 of them near its iterate, and the rest in drawn subregions.

        Returns the runs and rows of the rest.
        """
        state, tensor = self._state, self._state.space.tensor
        run = np.repeat(runs, count)
        iterate = self._context.iterate.row(run)
        around = state.ledger.at(run, np.where(iterate < 0, state.ledger.size[run] - 1, iterate))
        points = self.near(run, around)
        if len(far := np.flatnonzero(rank_in_run(run) >= self._context.gradient_cost)):
            points[tensor(far)] = state.uniform_in(run[far], state.draw_subregions(run[far]))
        source = state.ledger.source_number("filler")
        return run[far], state.plan(run, points, lambda again: self.near(run[again], points[tensor(again)]), source)[
            far
        ]

    def near(self, run: Array, around: Tensor) -> Tensor:
        """Change a few random axes of each of `around` (points, d), by about as much as the latest points differ."""
        state, context, dim = self._state, self._context, self._state.space.dim
        cohort = Cohort(context, run)
        cohort.index = index = context.space.tensor(run)  # A run may appear many times.
        cohort.box = box = context.window.box[index]
        luck, size = state.uniform(run, 2, dim + 1).unbind(1)
        changed = luck[:, 1:] <= torch.maximum(luck[:, 1:].amin(-1, keepdim=True), SPREAD ** luck[:, :1] / dim)
        step = (2 * context.window.ordered(size[:, 1:]) - 1) * self._scale(run) * SPREAD ** (2 * size[:, :1] - 1)
        step = torch.maximum(step.abs(), cohort.grain()).copysign_(step)
        unit = box.to_unit(context.window.ordered(around))
        moved = box.from_unit(torch.where((unit + step - 0.5).abs() > 0.5, unit - step, unit + step).clamp_(0, 1))
        if len(context.window.choices):
            anywhere = context.space.box[index].from_unit(size[:, 1:])
            moved = anywhere.index_copy_(1, context.space.tensor(context.window.variables), moved)
        return torch.where(changed, moved, around)

    def _scale(self, run: Array) -> Tensor:
        """Return the usual size, (points, 1), of the changes by which recent points differ from the iterate."""
        context, (runs, owner) = self._context, np.unique(run, return_inverse=True)
        cohort, last = Cohort(context, runs), self._state.ledger.size[runs, None] - 1
        back = np.geomspace(1, 2 * context.gradient_cost, RECENT).astype(np.int64) - 1
        unit = cohort.unit(np.column_stack([context.iterate.row(runs), last - back]).clip(0))
        steps = (unit[:, 1:] - unit[:, :1]).abs_()
        size = (steps.sum(-1) / steps.sign().sum(-1)).nanmean(1, keepdim=True)
        return size.nan_to_num_(FIRST_RADIUS).clamp_max_(FIRST_RADIUS)[cohort.tensor(owner)]
