"""The wide step under noise: a small Newton step along each mirrored pair of probes, as in SPSA (Spall 1992)."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.design import Design
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY
from basso_torch.auto.methods.mirrored.base import INSIDE, MEMORY, METRIC_DIM, REPLICATES, Mirrored, blend
from basso_torch.auto.planner import DONE
from basso_torch.numerics.linear_algebra import cholesky_solve, eigen
from basso_torch.numerics.qp import solve_program

GAIN = 0.5  # As a share of Newton's step on a round bowl.
# Where the noise hides the curvature: a pass's step over the radius, at the start of a run. It falls to 0 at the end.
STRIDE = 0.7
OUTLIER = 3.0  # Half differences are cut at so many times their median size, once a round has many (Huber 1964).
PAIRS = 24  # The most in a round.
METRIC_RATE = 0.15  # Times the probes' signal-to-noise ratio.


class SPSA(Mirrored):
    name = "averaging"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        dim = context.dim
        self.blur = np.zeros(space.runs)  # The variance of a half difference, over the squared rise.
        self.design = Design(context.runs, dim)
        self.jacobian = space.zeros(space.constraints, dim)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        centre = self.centre[subset.index]
        dim = self._context.dim
        focus = self._context.focus
        pairs = self.pairs(runs, np.minimum(focus.size(runs), PAIRS), REPLICATES + 1)
        radius = subset.column(self.radius[runs])
        if dim <= METRIC_DIM:
            steps = subset.orthogonal(int(pairs.max()), dim) @ self.frame(subset).mT
        else:
            steps = torch.where(self.design.take(runs, subset.index, pairs), radius[..., None], -radius[..., None])
            steps *= self._iterate.shape[subset.index][:, None]
            if focus.found[runs].any():
                steps *= subset.tensor(focus.searched(runs))[:, None]
        # A pair must stay mirrored, so near a bound it is narrower and, at last, moved inward.
        room = torch.minimum(centre, 1 - centre).maximum(radius / 8.0).maximum(subset.resolution()).clamp_max_(0.5)
        steps = steps.clamp_(-room[:, None], room[:, None])
        reach = steps.abs().amax(1)
        points, count = self.mirrored(subset, centre.clamp(reach, 1 - reach), steps, pairs)
        return torch.cat([points[:, REPLICATES : REPLICATES + 1], points], 1), count + 1  # One probe is replicated too.

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        index = subset.index
        dim = self._context.focus.size(subset.runs)
        scores = self._state.ledger.score[runs[:, None], rows[:, [0, 1 + REPLICATES]]]
        rows = rows[:, 1:]
        values = values[:, 1:]
        radius = self.radius[runs]
        share = (~np.isnan(values[:, REPLICATES:])).sum(1) / (2 * dim)
        outputs = self.observe(subset, rows, values, np.sqrt(np.minimum(share, 1)))[:, REPLICATES:]
        rise = self.rise[runs] * np.square(radius / self.radius[runs])
        blur = np.square((scores[:, 0] - scores[:, 1]) / (2 * rise))
        self.blur[runs] = blend(self.blur[runs], blur, np.maximum(1 / self.rounds[runs], 0.5 / MEMORY))
        clarity = np.nan_to_num(1 / (dim * self.blur[runs]))

        halves = (outputs[:, ::2] - outputs[:, 1::2]) / 2
        failed = np.isinf(values[:, REPLICATES:]) * (rise / (4 * dim**0.5))[:, None]
        halves[..., 0] = np.where(np.isnan(halves[..., 0]), failed[:, ::2] - failed[:, 1::2], halves[..., 0])
        if halves.shape[1] > PAIRS:
            sizes = np.sort(np.where(halves[..., 0] == 0, np.nan, np.abs(halves[..., 0])))
            most = OUTLIER * sizes[np.arange(len(runs)), np.isfinite(sizes).sum(1) // 2, None]
            halves[..., 0] = np.where(np.abs(halves[..., 0]) > most, np.sign(halves[..., 0]) * most, halves[..., 0])
        unit = subset.unit(rows[:, REPLICATES:])
        steps = (unit[:, ::2] - unit[:, 1::2]).div_(2)
        centre = self.centre[index]
        # Along each pair, Newton's step is its half difference over twice the rise.
        # Several passes in one round measure the same step, only more clearly.
        passes = np.maximum(share, 1)
        # Where the noise hides the rise, that overstates the curvature, and the step is a share of the radius instead.
        scatter = np.sqrt(np.nansum(np.square(halves[..., 0]), 1) / share) / (2 * rise)
        budget = self._state.budget[runs]
        stride = STRIDE * np.where(np.isinf(budget), 0.5, 1 - self._state.ledger.planned[runs] / budget)
        gain = np.minimum(
            GAIN / passes,
            np.fmax(clarity, stride * (self._context.batching.room[runs] > 2 * PAIRS) / scatter),
        )
        lengths = np.nan_to_num(-gain[:, None] * halves[..., 0] / (2 * rise[:, None]), posinf=0.0, neginf=0.0)
        lengths /= np.maximum(np.linalg.norm(lengths, axis=1) * passes / np.sqrt(share).clip(1e-3), 1)[:, None]
        moved = centre[:, None].baddbmm(subset.tensor(lengths[:, None]), steps)[:, 0].clamp_(0, 1)
        if self._state.space.constraints:
            moved = self._inside(subset, moved, steps, halves[..., 1:])
        if 1 < self._context.dim <= METRIC_DIM:
            self._even_out(subset, steps, (outputs[:, ::2, 0] + outputs[:, 1::2, 0]) / (2 * rise[:, None]), clarity)
        self.advance(subset, rows, values, moved)
        return DONE

    def _even_out(self, subset: RunSubset, steps: Tensor, heights: Array, clarity: Array) -> None:
        """Shorten the metric along pairs that lie higher than the others (Glasmachers and Krause 2020)."""
        excess = heights - np.nansum(heights, 1, keepdims=True) / np.isfinite(heights).sum(1, keepdims=True)
        logs = np.nan_to_num(clip(excess, -1.0, 1.0)) * np.minimum(METRIC_RATE * clarity, 1)[:, None]
        white = torch.linalg.solve_ex(self.metric[subset.index], steps.mT).result
        white /= white.norm(dim=1, keepdim=True).clamp_min_(TINY)
        heights_along, axes = eigen(white * subset.tensor(logs)[:, None] @ white.mT)
        self.stretch(subset, heights_along.exp_(), axes, 0.5)

    def _inside(self, subset: RunSubset, moved: Tensor, steps: Tensor, halves: Array) -> Tensor:
        """Correct the constraints' gradients along the `steps` (Kaczmarz 1937), and project `moved` on their model."""
        runs = subset.runs
        index = subset.index
        jacobian = self.jacobian[index]
        known = subset.tensor(~np.isnan(halves))
        misses = (subset.tensor(np.nan_to_num(halves)) - steps @ jacobian.mT) * known
        gram = steps @ steps.mT
        gram.diagonal(dim1=1, dim2=2).mul_(1.01).add_(TINY)
        shares = cholesky_solve(torch.linalg.cholesky_ex(gram).L, misses).nan_to_num_(0.0, 0.0, 0.0)
        jacobian = self.jacobian[index] = jacobian + shares.mT @ steps
        lengths = jacobian.norm(dim=-1).clamp_min_(1e-150)
        margin = subset.tensor(self.limits[runs] + np.sqrt(self.scatter[runs]) / 2)
        excess = (margin + (jacobian @ (moved - self.centre[index])[..., None])[..., 0]) / lengths
        normals = jacobian / lengths[..., None]
        reach = subset.column(self.radius[runs] * self._context.dim**0.5)
        # The projection's dual has a variable for each constraint. It aims a little inside.
        gradient = -(excess / reach).clamp_(-2, 1).add_(INSIDE)
        zeros = torch.zeros_like(excess)
        pulls = solve_program(normals @ normals.mT, gradient, zeros[:, None, :][:, :0], zeros[:, :0], zeros, zeros + 2)[
            0
        ]
        return (moved - reach * (pulls[:, None] @ normals)[:, 0]).clamp_(0, 1)
