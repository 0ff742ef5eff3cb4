"""Points in place of those that a run already has."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.parameters import FIRST_RADIUS

RECENT = 8  # Points, out of the last two sweeps, that set the size of steps.
SPREAD = 8.0  # Steps, and how many axes take one, vary by this factor.


def nudged(context: Context, run: Array, around: Tensor) -> Tensor:
    """Change a few random axes of each of `around` (points, d), by about as much as the latest points differ."""
    dim = context.space.dim
    subset = RunSubset(context, run)
    subset.index = index = context.space.tensor(run)  # A run may appear many times.
    subset.box = box = context.window.box[index]
    draws, size = context.runs.uniform(run, 2, dim + 1).unbind(1)
    changed = draws[:, 1:] <= torch.maximum(draws[:, 1:].amin(-1, keepdim=True), SPREAD ** draws[:, :1] / dim)
    step = (2 * context.window.ordered(size[:, 1:]) - 1) * _usual_step(context, run) * SPREAD ** (2 * size[:, :1] - 1)
    step = torch.maximum(step.abs(), subset.resolution()).copysign_(step)
    unit = box.to_unit(context.window.ordered(around))
    moved = box.from_unit(torch.where((unit + step - 0.5).abs() > 0.5, unit - step, unit + step).clamp_(0, 1))
    if len(context.window.choices):
        anywhere = context.space.box[index].from_unit(size[:, 1:])
        moved = anywhere.index_copy_(1, context.space.tensor(context.window.variables), moved)
    return torch.where(changed, moved, around)


def _usual_step(context: Context, run: Array) -> Tensor:
    """Return the usual size, (points, 1), of the changes by which recent points differ from the iterate."""
    runs, owner = np.unique(run, return_inverse=True)
    subset = RunSubset(context, runs)
    last = context.runs.ledger.size[runs, None] - 1
    back = np.geomspace(1, 2 * context.sweep_cost, RECENT).astype(np.int64) - 1
    unit = subset.unit(np.column_stack([context.iterate.row(runs), last - back]).clip(0))
    steps = (unit[:, 1:] - unit[:, :1]).abs_()
    size = (steps.sum(-1) / steps.sign().sum(-1)).nanmean(1, keepdim=True)
    return size.nan_to_num_(FIRST_RADIUS).clamp_max_(FIRST_RADIUS)[subset.tensor(owner)]
