"""The end of a noisy fit: Gauss-Newton steps on a regression of the residuals at all nearby points."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE
from basso_torch.numerics.linear_algebra import cholesky_solve, eigen

EFFECT = 3.0  # A probe changes the residuals by so many times the length of their noise.
NEAR = 2.0  # Points that are so many probes away count half, and further ones soon nothing.
LONGEST = 0.1  # Of a probe, in widths of the box. It stands where the data leave a direction free.
STRIDE = 3.0  # The longest step along an axis, in probes. At 1, a long valley takes the whole budget.
WINDOW = 40  # Rounds that the regression holds.
RIDGE = 1e-9


class AveragedFit(Move):
    """Mirrored pairs along the axes of JᵀJ measure every direction equally well, and replicates the residuals."""

    name = "averaged-fit"
    round = "elastic"
    averages_noise = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        self.centre = space.zeros(context.dim)
        self.probes = space.zeros(context.dim, context.dim)  # In rows.
        self.begun = np.zeros(space.runs, bool)

    def reset(self, subset: RunSubset) -> None:
        self.begun[subset.runs] = False

    def start(self, subset: RunSubset) -> None:
        """Go on from the Gauss-Newton steps, whose points give the first Jacobian."""
        if (new := ~self.begun[subset.runs]).any():
            part = subset.only(new)
            self.centre[part.index] = part.unit(self._iterate.row(part.runs))
            axes = torch.eye(self._context.dim, dtype=torch.float64, device=self.centre.device)
            self.probes[part.index] = LONGEST * axes
            self._step(part)
            self.begun[part.runs] = True

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        dim = self._context.dim
        left = self._context.estimate.evaluations_left(subset.runs)
        count = np.minimum(self._context.batching.filled(subset.runs, 3 * dim), np.maximum(left, 3)).astype(np.int64)
        # Each axis has its centre, and then its pair.
        axis, side = np.divmod(np.arange(count.max()), 3)
        signs = subset.tensor(np.array([0.0, 1, -1])[side, None])
        steps = self.probes[subset.index][:, subset.tensor(axis % dim)] * signs
        return subset.from_unit((self.centre[subset.index][:, None] + steps).clamp_(0, 1)), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        estimate = self._context.estimate
        works = np.isfinite(values[:, 0])
        self._iterate.set(runs[works], rows[works, 0])
        estimate.level[runs[works]] = values[works, 0]
        if not works.all():
            failed = subset.only(~works)
            self.centre[failed.index] = failed.unit(self._iterate.row(failed.runs))
        if works.any():
            self._step(subset.only(works))
        estimate.favourite[subset.index] = self.centre[subset.index]
        estimate.centres[runs] += 1
        return DONE

    def _step(self, subset: RunSubset) -> None:
        """Move the centre by a few probes at most, and fit the probes to the new Jacobian."""
        index = subset.index
        centre = self.centre[index]
        probes = self.probes[index]
        residuals, jacobian = self._regressed(subset)
        # The residuals are small, so the loss is hardly changed by weighing them at a single evaluation.
        ledger = self._state.ledger
        weights = self._state.space.loss.weights(ledger.residuals[subset.runs, self._iterate.row(subset.runs)])
        roots = subset.tensor(np.sqrt(weights))[:, None]
        jacobian = torch.linalg.solve_ex(probes, jacobian * roots).result.nan_to_num_(0.0, 0.0, 0.0)
        gradient = (residuals * roots) @ jacobian.mT
        free = ~((centre <= 0) & (gradient[:, 0] > 0) | (centre >= 1) & (gradient[:, 0] < 0))

        # Where the noise was not measured, it is NaN, and the probes are the longest.
        noise = subset.column(self._context.estimate.residual_noise[subset.runs])[..., None]
        floor = torch.diag_embed(torch.ones_like(centre)) * (EFFECT * noise / LONGEST).nan_to_num(1.0) ** 2
        held = jacobian * free[..., None]
        curvatures, axes = eigen(held @ held.mT + RIDGE * floor)
        reach = STRIDE * (EFFECT * noise[:, 0] / curvatures.sqrt()).nan_to_num_(LONGEST).clamp_max_(LONGEST)
        step = (-((gradient * free[:, None]) @ axes)[:, 0] / curvatures).nan_to_num_(0.0).clamp_(-reach, reach)
        self.centre[index] = (centre + (step[:, None] @ axes.mT)[:, 0]).clamp_(0, 1)

        curvatures, axes = eigen(jacobian @ jacobian.mT)
        lengths = (EFFECT * noise[:, 0] / curvatures.clamp_min(0).sqrt()).nan_to_num_(LONGEST).clamp_(1e-12, LONGEST)
        self.probes[index] = axes.mT * lengths[..., None]

    def _regressed(self, subset: RunSubset) -> tuple[Tensor, Tensor]:
        """Return the mean residuals at the centre, (runs, 1, m), and their change along each probe, (runs, d, m)."""
        runs = subset.runs
        ledger = self._state.ledger
        dim = self._context.dim
        window = WINDOW * max(3 * dim, int(self._context.batching.width[runs].max()) // 8)
        rows = ledger.size[runs, None] - 1 - np.arange(min(window, ledger.size[runs].max()))
        usable = np.isfinite(self._merit(runs, rows.clip(-1)))
        residuals = subset.tensor(np.where(usable[..., None], ledger.residuals[runs[:, None], rows.clip(0)], 0.0))
        steps = subset.unit(rows.clip(0)) - self.centre[subset.index][:, None]
        z = torch.linalg.solve_ex(self.probes[subset.index].mT, steps.mT).result.mT
        squares = z.square().sum(-1, keepdim=True)
        weights = subset.tensor(usable[..., None]) / (1 + (squares / NEAR**2) ** 4)
        # The squared distance takes up the curvature, which would shift the mean.
        design = torch.cat([torch.ones_like(squares), z, squares], -1)
        normal = (design * weights).mT @ design
        normal.diagonal(dim1=1, dim2=2).mul_(1 + RIDGE).add_(RIDGE)
        fit = cholesky_solve(torch.linalg.cholesky_ex(normal).L, (design * weights).mT @ residuals)
        return fit[:, :1].nan_to_num_(0.0, 0.0, 0.0), fit[:, 1:-1]
