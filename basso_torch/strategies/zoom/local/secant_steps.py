"""A quasi-Newton move's steps under constraints: sequential quadratic programming (Powell 1978) on its slopes."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.models.linear import Linearization
from basso_torch.state.arrays import Array, Stateful
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.local.trust_region import TrustRegion, log_room
from basso_torch.strategies.zoom.subset import RunSubset

MOST_STEPS = 10  # That one set of slopes may pay for.
RESCALING = (0.3, 3.0)  # Of the Hessian by one step, which sees only one direction.
SMALLEST = 1e-12  # The radius.
ROOM = 0.2  # Of a coordinate's share of the radius: the least distance from a bound that it is scaled by.


class SecantSteps(Stateful):
    """Each step shows how the outputs bend, which corrects the next from the same centre."""

    holds_rows = ("row",)

    def __init__(self, context: Context) -> None:
        space, dim, outputs = context.space, context.dim, 1 + context.space.constraints
        self._context, self._ledger, self.region = context, context.runs.ledger, TrustRegion(context)
        self._smooth = space.tensor(np.isin(np.arange(dim), context.window.smooth))
        self.slopes, self.hessian = space.zeros(outputs, dim), space.zeros(dim, dim)
        self.bends, self.point = space.zeros(1, outputs), space.zeros(1, dim)  # The point of the next step.
        self.scale = space.zeros(1, dim)  # The model's lengths. Their geometric mean is 1.
        self.row = np.zeros(space.runs, np.int64)  # Where the slopes were measured.

    def reset(self, runs: Array) -> None:
        self.region.reset(runs, self._context.iterate.radius[runs] * self._context.dim**0.5 / 1.4)

    def lagrangian_change(self, subset: RunSubset, slopes: Tensor) -> Tensor:
        """Return how the slope of the Lagrangian differs between `slopes` (runs, 1 + m, d) and the last ones."""
        change = slopes - self.slopes[subset.index]
        return change[:, :1].baddbmm(subset.tensor(self.region.multipliers[subset.runs, None]), change[:, 1:])[:, 0]

    def start(self, subset: RunSubset, row: Array, slopes: Tensor, hessian: Tensor) -> None:
        runs = subset.runs
        self.row[runs], self.slopes[subset.index], self.hessian[subset.index] = row, slopes, hessian
        subset.fill(self.bends, 0.0)
        side = subset.column(self.region.radius[runs] / self._context.dim**0.5)[..., None]
        self.scale[subset.index] = log_room(subset.unit(row[:, None]), ROOM * side).exp_()
        self.region.start(runs)
        self.region.doubt[runs] = 0  # Fresh slopes err only by their bends, which a first step is to show.
        self._prepare(subset)

    def plan(self, subset: RunSubset) -> tuple[Tensor, Array]:
        return subset.from_unit(self.point[subset.index]), np.ones(len(subset.runs), np.int64)

    def learn(self, subset: RunSubset, rows: Array, values: Array, reached: Array, rate: Array) -> Array:
        """Take in a step, and return whether another follows."""
        runs, index, region = subset.runs, subset.index, self.region
        free = subset.column(~region.restoring[runs])[..., None]
        region.judge(runs, rows, values, least=SMALLEST)
        step = subset.unit(rows[:, None]) - subset.unit(self.row[runs, None])
        rises = self._ledger.outputs(runs, rows) - self._ledger.outputs(runs, self.row[runs])
        excess = subset.tensor(rises[:, None]) - step @ self.slopes[index].mT
        bends = (excess / (step / self.scale[index]).square().sum(2, keepdim=True)).nan_to_num_(0.0, 0.0, 0.0)
        self.bends[index] = torch.where(free, bends, self.bends[index])
        # The Lagrangian's curvature along the step rescales the Hessian (Oren and Luenberger 1974).
        seen = excess[..., :1] + excess[..., 1:] @ subset.tensor(region.multipliers[runs, :, None])
        factor = (2 * seen / (step @ self.hessian[index] @ step.mT)).nan_to_num_(1.0).clamp_(*RESCALING)
        self.hessian[index] *= torch.where(free & ~subset.column(region.correcting[runs])[..., None], factor, 1.0)
        going = region.may_go_on(runs, MOST_STEPS, rate) & ~np.isnan(values)
        if going.any():
            self._prepare(subset.only(going))
        gained = self._context.merit(runs, reached) < self._context.merit(runs, self.row[runs])
        return going & (region.pays(runs, reached, rate) | ~gained & (region.length[runs] > 0))

    def _prepare(self, subset: RunSubset) -> None:
        runs, index, region = subset.runs, subset.index, self.region
        row = np.where(region.restoring[runs], self._context.iterate.row(runs), self.row[runs])
        values = subset.tensor(self._ledger.outputs(runs, row)[:, None, 1:])
        bends = self.bends[index] * subset.column(~region.restoring[runs])[..., None]
        scale = self.scale[index]
        model = Linearization(values, self.slopes[index] * scale, self.hessian[index] * scale * scale.mT, bends)
        limits = region.limits(subset, row, scale)
        limits.low.mul_(self._smooth), limits.high.mul_(self._smooth)
        step = region.solve(subset, model, limits)
        region.expect(runs, row, step, limits)
        self.point[index] = (subset.unit(row[:, None]) + step.z * scale).clamp_(0, 1)
