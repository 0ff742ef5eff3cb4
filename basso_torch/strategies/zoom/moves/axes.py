"""The axis move: a parabola along each of a block of sides, each at a stride of its own."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, between
from basso_torch.state.runs import Runs
from basso_torch.state.space import Space
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import FIRST_RADIUS, Context
from basso_torch.strategies.zoom.moves.line import Aim, LineMove
from basso_torch.strategies.zoom.moves.move import NOW, Move, Standing, one_side_changed

MAX_STRIDE = 0.4
CHANGE = 3.0  # The most that a stride changes in one visit.
UNEVEN = 9.0  # The variance of log curvatures above which the sides have very different scales.
OUTDONE = 0.15  # Axis moves that gain less than this share of the best rate had better leap.


class Axes(LineMove):
    """Works from the record, and learns the scale of each side as it goes."""

    first_turn = 2.0

    def __init__(self, state: Runs, context: Context, earlier: Sequence[Move]) -> None:
        super().__init__(state, context, earlier)
        space, dim = state.space, context.dim
        self.stride = space.zeros(dim)
        self.order = np.zeros((space.runs, dim), np.int64)  # Sides are visited in this order, cyclically.
        self.cursor, self.sides, self.centre_row = (np.zeros(space.runs, np.int64) for _ in range(3))
        self.unfinished = np.zeros(space.runs, bool)  # The scales are uneven, and some are not measured yet.
        self.leaping = np.zeros(space.runs, bool)
        self.offsets = space.zeros(2, dim)  # Of the two probes on each side.

    @classmethod
    def applies(cls, space: Space, context: Context) -> bool:
        return context.settings.axes and super().applies(space, context)

    def reset(self, cohort: Cohort) -> None:
        runs = cohort.runs
        cohort.fill(self.stride, FIRST_RADIUS)
        cohort.fill(self._context.curvature, 0.0)
        self.order[runs] = self._state.streams.uniform(runs, self._context.dim).argsort()
        self.cursor[runs], self.unfinished[runs] = 0, False

    def claim(self, runs: Array, standing: Standing) -> Array:
        return np.where(self.unfinished[runs], NOW, super().claim(runs, standing))

    def start(self, cohort: Cohort, standing: Standing) -> None:
        """Leap when a narrow move does better than a parabola for each side, and every other pass while stalled."""
        super().start(cohort, standing)
        runs, context = cohort.runs, self._context
        outdone = (
            context.polished[runs]
            & (standing.plays[:, self.place] > 0)
            & (standing.rate[:, self.place] < OUTDONE * standing.top)
        )
        odd_pass = self.cursor[runs] // context.dim % 2 == 1
        self.leaping[runs] = np.where(standing.stall > 1, odd_pass, outdone) & context.settings.leaps

    def probe(self, cohort: Cohort) -> tuple[Tensor, Array]:
        runs, box = cohort.runs, cohort.box
        sides = between(self.block(runs) // 2, 1, self._context.dim)
        self.centre_row[runs] = self._context.record(runs)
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
        side = self._state.space.tensor(self._next_sides(runs, sides.max()))
        values = moved.gather(2, side.expand(2, -1, -1)).permute(1, 2, 0).flatten(1)
        self.sides[runs] = sides
        return one_side_changed(point, side.repeat_interleave(2, 1), values), 2 * sides

    def aim(self, cohort: Cohort, rows: Array, values: Array) -> Aim:
        runs, index, dim = cohort.runs, cohort.index, self._context.dim
        value = self._context.value(runs, self.centre_row[runs])
        pairs = min(values.shape[1] // 2, dim)
        rises = np.full((len(runs), dim, 2), np.nan)  # NaN on the sides that were not probed.
        probed = (values[:, : 2 * pairs] - value[:, None]).reshape(-1, pairs, 2)
        rises[np.arange(len(runs))[:, None], self._next_sides(runs, pairs)] = probed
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
        context = self._context
        context.scale[index] = self.stride[index] = torch.where(visited, updated.clamp_(1e-13, MAX_STRIDE), stride)
        context.curvature[index] = torch.where(convex, curvature, context.curvature[index])
        if (first_pass := (self.cursor[runs] - self.sides[runs] < dim) & context.settings.side_scales).any():

            def judge_scales(variance: Array) -> None:
                uneven = first_pass & (variance[:, 0] > UNEVEN)
                self.unfinished[runs] = uneven & (self.cursor[runs] < dim)
                context.uneven[runs] |= uneven & (self.cursor[runs] >= dim)

            context.read_later(cohort.log_curvatures()[1], judge_scales)
        return Aim(cohort.unit(self.centre_row[runs]), step, value, 0.5, 2.0)

    def _next_sides(self, runs: Array, sides: int) -> Array:
        return self.order[runs[:, None], (self.cursor[runs, None] + np.arange(sides)) % self.order.shape[1]]
