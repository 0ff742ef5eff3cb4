"""The axis move: a parabola along each of a block of axes, each at a stride of its own."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.probes import axis_probes, offsets_of
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import root_mean_square
from basso_torch.auto.line_search import LineMove, SearchLine
from basso_torch.auto.scheduler import Report

UNEVEN = 9.0  # Log curvatures with this variance span decades.
CLIFF = 1e3  # An axis that rises so much more on one side has met a penalty, which says nothing of its scale.
MAX_STRIDE = 0.4
CHANGE = 3.0  # The most that a stride changes in one visit.


class CoordinateSearch(LineMove):
    """Works from the iterate, and learns the scale of each axis as it goes."""

    name = "axes"
    holds_rows = ("centre_row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        dim = context.dim
        self.stride = space.zeros(dim)
        self.order = np.zeros((space.runs, dim), np.int64)  # Axes are visited in this order, cyclically.
        self.cursor = np.zeros(space.runs, np.int64)
        self.axes = np.zeros(space.runs, np.int64)
        self.centre_row = np.zeros(space.runs, np.int64)
        self.unevenness = np.zeros(space.runs)  # The variance of the log curvatures in the last block.
        self.length = np.zeros(space.runs)  # The strides' root mean square.
        self.offsets = space.zeros(2, dim) + 1  # Of the two probes on each axis.

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.stride[subset.index] = subset.column(self._iterate.wide_radius(runs)) * self._iterate.shape[subset.index]
        self.order[runs] = self._state.streams.uniform(runs, self._context.dim).argsort()
        self.cursor[runs] = 0

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Where the scales differ widely, the gains lie in a few axes, and only a whole pass shows them."""
        # Under constraints the curvatures are those of the merit's kinks.
        uneven = (self.unevenness[runs] > UNEVEN) & (not self._state.space.constrained)
        return Report(gain, cost, np.where(uneven, np.inf, 0.0), radius=self.length[runs])

    def probe(self, subset: RunSubset) -> tuple[Tensor, Array]:
        runs = subset.runs
        box = subset.box
        axes = clip(
            self.block(runs) // np.where(self._context.batching.room[runs] > self._order, 1, 2), 1, self._context.dim
        )
        self.centre_row[runs] = self._iterate.row(runs)
        point = subset.point(self.centre_row[runs])
        self.axes[runs] = axes
        axis = subset.tensor(self._next_axes(runs, axes.max()))
        at = box.to_unit(point).gather(1, axis)
        stride = torch.maximum(self.stride[subset.index], subset.resolution()).gather(1, axis)
        # Near a bound a probe stops there. At one, the probe that has no room goes halfway to the other.
        below = torch.where((point > box.low).gather(1, axis), -stride.minimum(at), stride / 2)
        above = torch.where((point < box.high).gather(1, axis), stride.minimum(1 - at), -stride / 2)
        both = axis.repeat_interleave(2, 1)
        probes = axis_probes(box, point, both, torch.stack([below, above], 2).flatten(1), box.resolution / 2)
        offsets = offsets_of(box, point, both, probes).unflatten(1, (-1, 2)).mT
        self.offsets[subset.index] = self.offsets[subset.index].scatter(2, axis[:, None].expand_as(offsets), offsets)
        return probes, 2 * axes

    def search_line(self, subset: RunSubset, rows: Array, values: Array) -> SearchLine:
        runs = subset.runs
        index = subset.index
        dim = self._context.dim
        value = self._merit(runs, self.centre_row[runs])
        pairs = min(values.shape[1] // 2, dim)
        rises = np.full((len(runs), dim, 2), np.nan)  # NaN on the axes that were not probed.
        probed = (values[:, : 2 * pairs] - value[:, None]).reshape(-1, pairs, 2)
        rises[np.arange(len(runs))[:, None], self._next_axes(runs, pairs)] = probed
        self.cursor[runs] += self.axes[runs]
        rise_a, rise_b = self._state.space.tensor(rises).unbind(-1)
        offset_a, offset_b = self.offsets[index].unbind(1)

        secant = rise_a / offset_a
        curvature = ((rise_b / offset_b - secant) / (offset_b - offset_a)).nan_to_num_(0.0, 0.0, 0.0)
        cliff = rise_a.maximum(rise_b) > CLIFF * rise_a.minimum(rise_b).abs()
        logs = curvature.log().nan_to_num_(torch.nan, torch.nan, torch.nan).masked_fill_(cliff, torch.nan)
        variance = (logs - logs.nanmean(-1, keepdim=True)).square_().nanmean(-1)
        self._context.reads.later(variance, partial(self.unevenness.put, runs))
        stride = self.stride[index]
        reach = CHANGE * torch.maximum(stride, subset.box.resolution)
        vertex = (offset_a - secant / curvature).div_(2).clamp_(-reach, reach)
        downhill = torch.where(rise_b < rise_a.nan_to_num(torch.inf), offset_b, offset_a) * (rise_a.fmin(rise_b) < 0)
        step = torch.where(curvature > 0, vertex, 2 * downhill)

        visited = ~(rise_a.isnan() & rise_b.isnan())
        updated = torch.where(
            (rise_a == 0) & (rise_b == 0), stride * CHANGE, torch.maximum(step.abs(), stride / CHANGE)
        )
        self.stride[index] = torch.where(visited, updated.clamp_(1e-13, MAX_STRIDE), stride)
        self._context.reads.later(root_mean_square(stride), partial(self.length.put, runs))
        return SearchLine(subset.unit(self.centre_row[runs]), step, value, 0.5, 2.0)

    def _next_axes(self, runs: Array, axes: int) -> Array:
        return self.order[runs[:, None], (self.cursor[runs, None] + np.arange(axes)) % self.order.shape[1]]
