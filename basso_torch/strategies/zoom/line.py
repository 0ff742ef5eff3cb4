"""A line search in one batch: a spread of lengths, and a parabola through the best of them."""

import sys

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, Stateful
from basso_torch.state.space import Space
from basso_torch.strategies.zoom.move import Aim, Cohort, Landing, between

FEWEST, MOST = 3, 16  # Lengths in a batch.
REACH = 2.0  # How far past the longest length a parabola is trusted.
_NEIGHBOURS = np.arange(-1, 2)
_PLACES = np.arange(MOST)[:, None]


class Line(Stateful):
    def __init__(self, space: Space) -> None:
        self.origin, self.direction = space.zeros(space.dim), space.zeros(space.dim)
        self.score, self.shortest = np.zeros(space.runs), np.zeros(space.runs)
        self.lengths, self.count = np.ones((space.runs, MOST)), np.zeros(space.runs, np.int64)

    def spread(self, cohort: Cohort, aim: Aim, width: Array) -> tuple[Tensor, Array]:
        """Return the points, (runs, lengths, d), sized for callers who take `width` points at a time."""
        runs, count = cohort.runs, between(width, FEWEST, MOST)
        self.origin[cohort.index], self.direction[cohort.index] = aim.origin, aim.direction
        self.score[runs], self.shortest[runs], self.count[runs] = aim.score, aim.shortest, count
        exponents = np.sqrt(count / FEWEST) * (_PLACES * (2 / (count - 1)) - 1)
        self.lengths[runs] = (aim.length * aim.ratio**exponents).T
        return self._points(cohort, self.lengths[runs, : count.max()]), count

    def landing(self, runs: Array, rows: Array, scores: Array) -> Landing:
        """Choose among the lengths, whose `rows` and `scores` are (runs, lengths)."""
        each, shortest = np.arange(len(runs)), self.shortest[runs]
        lengths = np.concatenate([np.zeros((len(runs), 1)), self.lengths[runs, : rows.shape[1]]], 1)
        scores = np.concatenate([self.score[runs, None], scores], 1)
        best = np.where(np.isnan(scores), np.inf, np.minimum(scores, sys.float_info.max)).argmin(1)

        around = each[:, None], between(best, 1, self.count[runs] - 1)[:, None] + _NEIGHBOURS
        (a, b, c), (at_a, at_b, at_c) = lengths[around].T, scores[around].T
        slope = (at_b - at_a) / (b - a)
        curvature = ((at_c - at_b) / (c - b) - slope) / (c - a)
        vertex = (a + b - slope / curvature) / 2
        convex = (curvature > 0) & (curvature < np.inf) & (vertex > a)
        length = np.where(convex, np.minimum(vertex, REACH * c), lengths[each, np.maximum(best, 1)])
        row = np.where(best > 0, rows[each, best - 1], -1)
        return Landing(row, np.maximum(length, shortest), convex, (lengths, scores))

    def _points(self, cohort: Cohort, lengths: Array) -> Tensor:
        along = cohort.state.space.tensor(lengths.T[..., None].copy())
        unit = torch.addcmul(self.origin[cohort.index], self.direction[cohort.index], along)
        return cohort.box.from_unit(unit.clamp_(0, 1)).transpose(0, 1)
