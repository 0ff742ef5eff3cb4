"""Points that no move planned: in place of a repeat, and for callers who take more points than a round holds."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, rank_in_run
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.design import design_order, usual_block

SPREAD = 8.0  # Steps, and how many sides take one, vary by this factor.


class Filler:
    def __init__(self, state: Runs, context: Context) -> None:
        self._state, self._context = state, context
        self.most = usual_block(design_order(state.space.dim))  # For a caller who does not say how many.

    def plan(self, runs: Array, count: Array) -> tuple[Array, Array]:
        """Queue `count` points for each run: a sweep of them near its record, and the rest in drawn subregions.

        Returns the runs and rows of the rest.
        """
        state, tensor = self._state, self._state.space.tensor
        run = np.repeat(runs, count)
        record = self._context.record(run)
        around = state.ledger.at(run, np.where(record < 0, state.ledger.size[run] - 1, record))
        points = self.near(run, around)
        if len(far := np.flatnonzero(rank_in_run(run) >= self._context.sweep)):
            points[tensor(far)] = state.uniform_in(run[far], state.draw_subregions(run[far]))
        return run[far], state.plan(run, points, lambda again: self.near(run[again], points[tensor(again)]))[far]

    def near(self, run: Array, around: Tensor) -> Tensor:
        """Change a few random sides of each of `around` (points, d), by about the last steps along them."""
        state, context, dim = self._state, self._context, self._state.space.dim
        cohort = Cohort(state, context, run)
        cohort.index = index = state.space.tensor(run)  # A run may appear many times.
        cohort.box = box = context.box[index]
        luck, size = state.uniform(run, 2, dim + 1).unbind(1)
        changed = luck[:, 1:] <= torch.maximum(luck[:, 1:].amin(-1, keepdim=True), SPREAD ** luck[:, :1] / dim)
        step = (2 * context.ordered(size[:, 1:]) - 1) * context.scale[index] * SPREAD ** (2 * size[:, :1] - 1)
        step = torch.maximum(step.abs(), cohort.grain()).copysign_(step)
        unit = box.to_unit(context.ordered(around))
        moved = box.from_unit(torch.where((unit + step - 0.5).abs() > 0.5, unit - step, unit + step).clamp_(0, 1))
        if len(context.choices):
            anywhere = state.space.box[index].from_unit(size[:, 1:])
            moved = anywhere.index_copy_(1, state.space.tensor(context.sides), moved)
        return torch.where(changed, moved, around)
