"""L-BFGS under constraints: sequential quadratic programming (Powell 1978) on finite differences."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods.lbfgs.curvature import Curvature
from basso_torch.auto.methods.lbfgs.differences import Differences
from basso_torch.auto.scheduler import Report, faded
from basso_torch.auto.trust_region.loop import Verdict
from basso_torch.auto.trust_region.probing import LocalModel, ProbingMove
from basso_torch.auto.trust_region.subproblem import log_room
from basso_torch.numerics.subproblem.linearization import Linearization

RESCALING = (0.3, 3.0)  # Of the Hessian by one step, which sees only one direction.
SMALLEST = 1e-12  # The radius, near the last digit.
ROOM = 0.2  # Of a coordinate's share of the radius: the least distance from a bound that it is scaled by.
DEPTH = 100.0  # Probes start this many of their widths inside linear constraints, so that none is cut short.


class SQP(ProbingMove):
    """The same probes give the gradients of all outputs. Each step shows how those curve, which corrects the next."""

    name = "newton"
    most_steps = 10
    ladder = ()

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        dim = context.dim
        self._smooth = space.tensor(np.isin(np.arange(dim), context.window.smooth))
        self.differences = Differences(context)
        self.curvature = Curvature(context)
        self.jacobian = space.zeros(1 + space.constraints, dim)  # The objective's gradient comes first.
        self.hessian = space.zeros(dim, dim)  # Of the Lagrangian.
        self.curvatures = space.zeros(1, 1 + space.constraints)  # Of each output, along the last step.
        self.scale = space.zeros(1, dim)  # The model's lengths. Their geometric mean is 1.
        self.last_centre = space.zeros(dim)
        self.cycles = np.zeros(space.runs, np.int64)

    @classmethod
    def applies(cls, context: Context) -> bool:
        return len(context.window.smooth) > 0

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        super().reset(subset)
        self.rate[runs] = self.cycles[runs] = 0
        self.curvature.reset(subset)
        self.differences.reset(runs)
        subset.fill(self.last_centre, torch.nan)

    def start(self, subset: RunSubset) -> None:
        """The merit keeps changing, and only the iterate follows it."""
        self.first_row[subset.runs] = self.reached[subset.runs] = self._iterate.row(subset.runs)
        super().start(subset)

    def centre(self, runs: Array) -> Array:
        return np.where(self.restoration.active[runs], self._iterate.row(runs), self.first_row[runs])

    def first_radius(self, runs: Array) -> Array:
        return self._iterate.radius[runs] * self._context.dim**0.5 / 1.4

    def least_radius(self, runs: Array) -> float:
        return SMALLEST

    def probes(self, subset: RunSubset) -> tuple[Tensor, Array]:
        runs = subset.runs
        box = subset.box
        explicit = self._state.space.explicit
        point = subset.point(self.first_row[runs])
        moved = explicit is not None and explicit.has_linear
        if explicit is not None and moved:
            interior = self._context.window.ordered(subset.tensor(explicit.interior[runs]))
            pull = np.minimum(DEPTH * self.differences.width(runs), 0.01)
            point = box.from_unit(box.to_unit(point).lerp_(box.to_unit(interior).clamp_(0, 1), subset.column(pull)))
        return self.differences.probe(subset, point), np.full(len(runs), self.differences.count + moved)

    def update_by_probes(self, subset: RunSubset, base: Array, rows: Array, values: Array) -> None:
        runs = subset.runs
        index = subset.index
        outputs = self._state.ledger.outputs
        origin = rows[:, -1] if rows.shape[1] > self.differences.count else base
        probed = outputs(runs[:, None], rows).swapaxes(1, 2)
        jacobian = self.differences.gradients(subset, probed, outputs(runs, origin), self.curvature.greatest[runs])
        centre = subset.unit(base)
        change = jacobian - self.jacobian[index]
        y = change[:, :1].baddbmm(subset.tensor(self.subproblem.multipliers[runs, None]), change[:, 1:])
        s = (centre - self.last_centre[index])[:, None]
        self.curvature.learn(subset, torch.cat([s, y], 1))
        self.last_centre[index] = centre
        self.jacobian[index] = jacobian

        # With no curvature known, the first guess makes a step as long as the radius.
        radius = subset.column(self.region.radius[runs])
        hessian = torch.diag_embed((jacobian[:, 0].norm(dim=1, keepdim=True) / radius).expand_as(centre))
        if (informed := self.curvature.remembered[runs] > 0).any():
            hessian = torch.where(subset.column(informed)[..., None], self.curvature.matrix(subset), hessian)
        self.hessian[index] = hessian
        self.scale[index] = log_room(centre, ROOM * radius / self._context.dim**0.5).exp_()[:, None]
        subset.fill(self.curvatures, 0.0)
        self.subproblem.error_rate[runs] = 0  # Fresh gradients err only by curvature, which a step is to show.

    @contextmanager
    def model(self, subset: RunSubset, centre: Array) -> Iterator[LocalModel]:
        runs = subset.runs
        index = subset.index
        scale = self.scale[index]
        model = Linearization(
            subset.tensor(self._state.ledger.outputs(runs, centre)[:, None, 1:]),
            self.jacobian[index] * scale,
            self.hessian[index] * scale * scale.mT,
            self.curvatures[index] * subset.column(~self.restoration.active[runs])[..., None],
        )
        yield LocalModel(model, scale, movable=self._smooth, ball=False)

    def update_by_step(self, subset: RunSubset, rows: Array, values: Array, ratio: Array, length: Array) -> None:
        runs = subset.runs
        index = subset.index
        outputs = self._state.ledger.outputs
        free = subset.column(~self.restoration.active[runs])[..., None]
        s = subset.unit(rows) - subset.unit(self.first_row[runs, None])
        rises = outputs(runs, rows[:, 0]) - outputs(runs, self.first_row[runs])
        excess = subset.tensor(rises[:, None]) - s @ self.jacobian[index].mT
        curvatures = (excess / (s / self.scale[index]).square().sum(2, keepdim=True)).nan_to_num_(0.0, 0.0, 0.0)
        self.curvatures[index] = torch.where(free, curvatures, self.curvatures[index])
        # The Lagrangian's curvature along the step rescales the Hessian (Oren and Luenberger 1974).
        seen = excess[..., :1] + excess[..., 1:] @ subset.tensor(self.subproblem.multipliers[runs, :, None])
        factor = (2 * seen / (s @ self.hessian[index] @ s.mT)).nan_to_num_(1.0).clamp_(*RESCALING)
        self.hessian[index] *= torch.where(free & ~subset.column(self.corrections.active[runs])[..., None], factor, 1.0)

    def end_cycle(self, runs: Array, values: Array) -> Verdict:
        failed = self.reached[runs] == self.first_row[runs]
        self.differences.failures[runs] += failed
        self.curvature.remembered[runs[failed]] = 0
        return Verdict(stalled=failed)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        self.rate[runs] = faded(self.rate[runs], gain, cost)
        self.cycles[runs] += 1
        claim, chance = self.curvature.claim(runs, self.rate[runs], self.cycles[runs], 0.0)
        return Report(gain, cost, claim, chance=chance, radius=self.region.radius[runs] / self._context.dim**0.5)
