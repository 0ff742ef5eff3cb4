"""The axis move: a parabola along each of a block of sides, each at a stride of its own."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, to_host
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.move import TINY, Aim, Cohort, Move, one_side_changed

MAX_STRIDE = 0.4
CHANGE = 3.0  # The most that a stride changes in one visit.
UNEVEN = 9.0  # The variance of log curvatures above which the sides have very different scales.


class Axes(Move):
    """Works from the best point of the search, and learns the scale of each side as it goes."""

    def __init__(self, state: Runs) -> None:
        space = state.space
        self._state = state
        self.stride = space.zeros(space.dim)
        self.curvature = space.zeros(space.dim)  # 0 until measured.
        self.order = np.zeros((space.runs, space.dim), np.int64)  # Sides are visited in this order, cyclically.
        self.cursor, self.sides, self.centre_row = (np.zeros(space.runs, np.int64) for _ in range(3))
        self.unfinished = np.zeros(space.runs, bool)  # The scales are uneven, and some are not measured yet.
        self.leaping = np.zeros(space.runs, bool)
        self.offsets = space.zeros(2, space.dim)  # Of the two probes on each side.

    def reset(self, cohort: Cohort, start: Tensor, radius: Array) -> None:
        self.stride[cohort.index], self.curvature[cohort.index] = cohort.column(radius).expand_as(start), 0.0
        self.order[cohort.runs] = self._state.streams.uniform(cohort.runs, start.shape[1]).argsort()
        self.cursor[cohort.runs], self.unfinished[cohort.runs] = 0, False

    def probe(self, cohort: Cohort, wanted: Array) -> tuple[Tensor, Array]:
        runs, box = cohort.runs, cohort.box
        sides = np.minimum(wanted // 2, self._state.space.dim)
        self.centre_row[runs] = self._state.ledger.recent.row[runs]
        point = cohort.point(self.centre_row[runs])
        centre, stride = box.to_unit(point), torch.maximum(self.stride[cohort.index], cohort.grain())
        # At a bound, the probe that has no room goes halfway to the other.
        below = torch.where(point > box.low, centre - stride, centre + stride / 2)
        above = torch.where(point < box.high, centre + stride, centre - stride / 2)
        unit = torch.stack([below, above]).clamp_(0, 1)
        if (leaping := self.leaping[runs]).any():
            anywhere = self._state.uniform(runs[leaping], 2, centre.shape[1])
            unit[:, self._state.space.tensor(np.flatnonzero(leaping))] = anywhere.transpose(0, 1)
        moved = box.from_unit(unit)
        self.offsets[cohort.index] = (box.to_unit(moved) - centre).transpose(0, 1)
        side = self._state.space.tensor(self._block(runs, sides.max()))
        values = moved.gather(2, side.expand(2, -1, -1)).permute(1, 2, 0).flatten(1)
        self.sides[runs] = sides
        return one_side_changed(point, side.repeat_interleave(2, 1), values), 2 * sides

    def aim(self, cohort: Cohort, rows: Array, scores: Array) -> Aim:
        runs, index, dim = cohort.runs, cohort.index, self._state.space.dim
        score = self._state.ledger.score[runs, self.centre_row[runs]]
        pairs = min(scores.shape[1] // 2, dim)
        rises = np.full((len(runs), dim, 2), np.nan)  # NaN on the sides that were not probed.
        probed = (scores[:, : 2 * pairs] - score[:, None]).reshape(-1, pairs, 2)
        rises[np.arange(len(runs))[:, None], self._block(runs, pairs)] = probed
        self.cursor[runs] += self.sides[runs]
        rise_a, rise_b = self._state.space.tensor(rises).unbind(-1)
        offset_a, offset_b = self.offsets[index].unbind(1)

        slope_a = rise_a / offset_a
        curvature = ((rise_b / offset_b - slope_a) / (offset_b - offset_a)).nan_to_num_(0.0, 0.0, 0.0)
        near = cohort.column(~self.leaping[runs])
        convex = (curvature > 0) & near
        stride = self.stride[index]
        reach = CHANGE * torch.maximum(stride, cohort.box.grain)
        vertex = (offset_a - slope_a / curvature).div_(2).clamp_(-reach, reach)
        downhill = torch.where(rise_b < rise_a.nan_to_num(torch.inf), offset_b, offset_a) * (rise_a.fmin(rise_b) < 0)
        step = torch.where(convex, vertex, downhill * (1 + near))

        visited = ~(rise_a.isnan() & rise_b.isnan()) & near
        updated = torch.where(
            (rise_a == 0) & (rise_b == 0), stride * CHANGE, torch.maximum(step.abs(), stride / CHANGE)
        )
        self.stride[index] = torch.where(visited, updated.clamp_(1e-13, MAX_STRIDE), stride)
        self.curvature[index] = torch.where(convex, curvature, self.curvature[index])
        self.unfinished[runs] = self.cursor[runs] < dim
        if self.unfinished[runs].any():
            self.unfinished[runs] &= to_host(self._log_curvatures(cohort)[1][:, 0]) > UNEVEN
        return Aim(cohort.box.to_unit(cohort.point(self.centre_row[runs])), step, score, 0.5, 2.0)

    def side_scales(self, cohort: Cohort) -> Tensor:
        """Return the inverse curvature of each side, (runs, d), up to a factor.

        Curvatures scatter even where all sides are alike, so their logarithms are shrunk toward their mean, and all
        the way unless they differ by more than a factor of e.
        """
        logs, variance = self._log_curvatures(cohort)
        return logs.mul_((1 / variance - 1).clamp_max_(0)).exp_()

    def _log_curvatures(self, cohort: Cohort) -> tuple[Tensor, Tensor]:
        """Return centred logarithms, (runs, d), with 0 where unknown, and their variance, (runs, 1)."""
        curvature = self.curvature[cohort.index]
        known = curvature.sign()
        count = known.sum(-1, keepdim=True).clamp_min_(1)
        logs = curvature.clamp_min(TINY).log_().mul_(known)
        logs = logs.addcdiv_(logs.sum(-1, keepdim=True), count, value=-1).mul_(known).clamp_(-14, 14)
        return logs, (logs * logs).sum(-1, keepdim=True).div_(count)

    def _block(self, runs: Array, sides: int) -> Array:
        return self.order[runs[:, None], (self.cursor[runs, None] + np.arange(sides)) % self.order.shape[1]]
