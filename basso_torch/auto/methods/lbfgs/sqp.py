"""A quasi-Newton move's steps under constraints: sequential quadratic programming (Powell 1978) on its gradients."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.trust_region import TrustRegion, log_room
from basso_torch.numerics.subproblem.linearization import Linearization

MOST_STEPS = 10  # That one set of gradients may pay for.
RESCALING = (0.3, 3.0)  # Of the Hessian by one step, which sees only one direction.
SMALLEST = 1e-12  # The radius.
ROOM = 0.2  # Of a coordinate's share of the radius: the least distance from a bound that it is scaled by.


class SecantSteps(Stateful):
    """Each step shows how the outputs curve, which corrects the next from the same centre."""

    holds_rows = ("row",)

    def __init__(self, context: Context) -> None:
        space = context.space
        dim = context.dim
        outputs = 1 + context.space.constraints
        self._context = context
        self._ledger = context.runs.ledger
        self.region = TrustRegion(context)
        self._smooth = space.tensor(np.isin(np.arange(dim), context.window.smooth))
        self.gradients = space.zeros(outputs, dim)
        self.hessian = space.zeros(dim, dim)
        # The point of the next step.
        self.curvatures = space.zeros(1, outputs)
        self.point = space.zeros(1, dim)
        self.scale = space.zeros(1, dim)  # The model's lengths. Their geometric mean is 1.
        self.row = np.zeros(space.runs, np.int64)  # Where the gradients were measured.

    def reset(self, runs: Array) -> None:
        self.region.reset(runs, self._context.iterate.radius[runs] * self._context.dim**0.5 / 1.4)

    def lagrangian_change(self, subset: RunSubset, gradients: Tensor) -> Tensor:
        """Return how the gradient of the Lagrangian differs between `gradients` (runs, 1 + m, d) and the last ones."""
        change = gradients - self.gradients[subset.index]
        return change[:, :1].baddbmm(subset.tensor(self.region.multipliers[subset.runs, None]), change[:, 1:])[:, 0]

    def start(self, subset: RunSubset, row: Array, gradients: Tensor, hessian: Tensor) -> None:
        runs = subset.runs
        self.row[runs] = row
        self.gradients[subset.index] = gradients
        self.hessian[subset.index] = hessian
        subset.fill(self.curvatures, 0.0)
        side = subset.column(self.region.radius[runs] / self._context.dim**0.5)[..., None]
        self.scale[subset.index] = log_room(subset.unit(row[:, None]), ROOM * side).exp_()
        self.region.start(runs)
        self.region.error_rate[runs] = 0  # Fresh gradients err only by their curvatures, which a first step is to show.
        self._prepare(subset)

    def plan(self, subset: RunSubset) -> tuple[Tensor, Array]:
        return subset.from_unit(self.point[subset.index]), np.ones(len(subset.runs), np.int64)

    def learn(self, subset: RunSubset, rows: Array, values: Array, reached: Array, rate: Array) -> Array:
        """Take in a step, and return whether another follows."""
        runs = subset.runs
        index = subset.index
        region = self.region
        free = subset.column(~region.restoring[runs])[..., None]
        region.judge(runs, rows, values, least=SMALLEST)
        step = subset.unit(rows[:, None]) - subset.unit(self.row[runs, None])
        rises = self._ledger.outputs(runs, rows) - self._ledger.outputs(runs, self.row[runs])
        excess = subset.tensor(rises[:, None]) - step @ self.gradients[index].mT
        curvatures = (excess / (step / self.scale[index]).square().sum(2, keepdim=True)).nan_to_num_(0.0, 0.0, 0.0)
        self.curvatures[index] = torch.where(free, curvatures, self.curvatures[index])
        # The Lagrangian's curvature along the step rescales the Hessian (Oren and Luenberger 1974).
        seen = excess[..., :1] + excess[..., 1:] @ subset.tensor(region.multipliers[runs, :, None])
        factor = (2 * seen / (step @ self.hessian[index] @ step.mT)).nan_to_num_(1.0).clamp_(*RESCALING)
        self.hessian[index] *= torch.where(free, factor, 1.0)
        going = region.may_go_on(runs, MOST_STEPS, rate) & ~np.isnan(values)
        if going.any():
            self._prepare(subset.only(going))
        gained = self._context.merit(runs, reached) < self._context.merit(runs, self.row[runs])
        return going & (region.pays(runs, reached, rate) | ~gained & (region.length[runs] > 0))

    def _prepare(self, subset: RunSubset) -> None:
        runs = subset.runs
        index = subset.index
        region = self.region
        row = np.where(region.restoring[runs], self._context.iterate.row(runs), self.row[runs])
        values = subset.tensor(self._ledger.outputs(runs, row)[:, None, 1:])
        curvatures = self.curvatures[index] * subset.column(~region.restoring[runs])[..., None]
        scale = self.scale[index]
        model = Linearization(values, self.gradients[index] * scale, self.hessian[index] * scale * scale.mT, curvatures)
        limits = region.limits(subset, row, scale)
        limits.low.mul_(self._smooth), limits.high.mul_(self._smooth)
        step = region.solve(subset, model, limits)
        region.expect(runs, row, step, limits)
        self.point[index] = (subset.unit(row[:, None]) + step.z * scale).clamp_(0, 1)
