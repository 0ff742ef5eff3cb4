"""Moves whose cycle has two stages: probes that give a direction, and then several lengths along it at once."""

import sys
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.design import design_order, usual_block
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE

PROBES, LINE = range(2)  # The stages.
FEWEST, MOST_LENGTHS = 3, 8  # Lengths in a round: enough for a parabola, and more for a wide caller.
EXTRAPOLATION = 2.0  # How far past the longest length a parabola is trusted.
_NEIGHBOURS = np.arange(-1, 2)
_PLACES = np.arange(MOST_LENGTHS)[:, None]


@dataclass(frozen=True)
class SearchLine:
    """A line to search: `origin + length * direction`, with both (runs, d) in the unit cube."""

    origin: Tensor
    direction: Tensor
    value: Array  # (runs,): at the origin, or inf if unknown.
    length: Array | float  # The length that is expected to be best.
    ratio: Array | float  # Between the lengths that are tried.


@dataclass(frozen=True)
class LineResult:
    """Where a line search ended. All are (runs,)."""

    row: Array  # Of the lowest point; -1 where that is the origin.
    length: Array  # The best, as far as can be told. Where the line only rose, the shortest.
    untried: Array  # Whether that length is the vertex of a parabola.
    tried: tuple[Array, Array]  # All lengths and their values, (runs, lengths), the origin included.
    rows: Array  # (runs, lengths - 1): the points of the others.

    @property
    def failed(self) -> Array:
        return (self.row < 0) & ~self.untried


class LineMove(Move):
    shortest = 0.0  # The move steps at least this far, even uphill.

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        self._order = design_order(context.dim)
        self._block = usual_block(self._order)
        self.origin = space.zeros(context.dim)
        self.direction = space.zeros(context.dim)
        self.probes = np.zeros(space.runs, np.int64)
        self.origin_value = np.zeros(space.runs)
        self.lengths = np.ones((space.runs, MOST_LENGTHS))

    @abstractmethod
    def probe(self, subset: RunSubset) -> tuple[Tensor, Array]:
        """Return points (runs, probes, d), and how many are real in each run."""

    @abstractmethod
    def search_line(self, subset: RunSubset, rows: Array, values: Array) -> SearchLine:
        """Fit the probes' `values` (runs, probes)."""

    def after_line(self, subset: RunSubset, line: LineResult) -> None:
        """Learn from the line."""

    def block(self, runs: Array) -> Array:
        """A line takes a round of the caller's, so wide batches call for long blocks of probes."""
        batching = self._context.batching
        if batching.width[runs].max() == 1:
            return np.full(len(runs), self._block)
        # Once the probes fit into one round, more of them would only be taken from other moves.
        room = batching.room[runs]
        wide = batching.width[runs] > 1
        block = clip(np.where(batching.width[runs] > self._block, 2, 6) * room, self._block, self._order)
        return np.where(wide, batching.filled(runs, block) - 1, self._block)  # With the centre.

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        if stage == PROBES:
            return self._in_step(subset, *self.probe(subset))
        count = self._count(subset.runs)
        along = subset.tensor(self.lengths[subset.runs, : count.max()].T[..., None].copy())
        unit = torch.addcmul(self.origin[subset.index], self.direction[subset.index], along)
        return subset.box.from_unit(unit.clamp_(0, 1)).transpose(0, 1), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array | int:
        runs = subset.runs
        if stage == LINE:
            self.after_line(subset, self._result(runs, rows, values))
            return DONE
        real = np.arange(self.probes[runs].max()) < self.probes[runs, None]
        rows = np.where(real, rows[:, : real.shape[1]], rows[:, :1])
        values = np.where(real, values[:, : real.shape[1]], np.nan)
        line = self.search_line(subset, rows, values)
        self.origin[subset.index] = line.origin
        self.direction[subset.index] = line.direction
        self.origin_value[runs] = line.value
        self._spread(runs, line.length, line.ratio)
        return LINE

    def _spread(self, runs: Array, length: Array | float, ratio: Array | float) -> None:
        count = self._count(runs)
        exponents = np.sqrt(count / FEWEST) * (_PLACES * (2 / (count - 1)) - 1)
        self.lengths[runs] = (length * ratio**exponents).T

    def _in_step(self, subset: RunSubset, points: Tensor, count: Array) -> tuple[Tensor, Array]:
        """Follow the probes with points between them, up to a whole stride. `search_line` does not see those."""
        runs = subset.runs
        size = self._context.batching.stride - FEWEST
        self.probes[runs] = count
        if not (short := (count < size) & (self._context.batching.width[runs] == 1)).any():
            return points, count
        place = np.arange(max(size, points.shape[1]))
        first = subset.tensor((place % count[:, None])[..., None])
        share = subset.tensor(place // count[:, None] / (place // count[:, None] + 2))[..., None]
        own = points.take_along_dim(first, 1)
        other = points.take_along_dim((first + 1) % subset.column(count)[..., None], 1)
        mixed = torch.where(share > 0, own.double().lerp(other.double(), share), own)
        return subset.box[:, None].snap(mixed), np.where(short, size, count)

    def _count(self, runs: Array) -> Array:
        return clip(self._context.batching.room[runs], FEWEST, MOST_LENGTHS)

    def _result(self, runs: Array, rows: Array, values: Array) -> LineResult:
        """Choose among the lengths, by the parabola through the lowest and its neighbours."""
        each = np.arange(len(runs))
        lengths = np.concatenate([np.zeros((len(runs), 1)), self.lengths[runs, : rows.shape[1]]], 1)
        values = np.concatenate([self.origin_value[runs, None], values], 1)
        best = np.where(np.isnan(values), np.inf, np.minimum(values, sys.float_info.max)).argmin(1)

        around = each[:, None], clip(best, 1, self._count(runs) - 1)[:, None] + _NEIGHBOURS
        a, b, c = lengths[around].T
        at_a, at_b, at_c = values[around].T
        gradient = (at_b - at_a) / (b - a)
        curvature = ((at_c - at_b) / (c - b) - gradient) / (c - a)
        vertex = (a + b - gradient / curvature) / 2
        convex = (curvature > 0) & (curvature < np.inf) & (vertex > a)
        length = np.where(convex, np.minimum(vertex, EXTRAPOLATION * c), lengths[each, np.maximum(best, 1)])
        row = np.where(best > 0, rows[each, best - 1], -1)
        return LineResult(row, np.maximum(length, self.shortest), convex, (lengths, values), rows)
