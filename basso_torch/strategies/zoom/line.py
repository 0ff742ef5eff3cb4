"""A line search in at most two batches: a spread of lengths, then the vertex of a parabola through the best."""

import sys

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, Stateful
from basso_torch.state.space import Space
from basso_torch.strategies.zoom.move import Aim, Cohort, Landing, between

FEWEST, MOST = 3, 16  # Lengths in the first batch. With more than the fewest there is no second.
_PLACES = np.arange(MOST)[:, None]


class Line(Stateful):
    def __init__(self, space: Space) -> None:
        self.origin, self.direction = space.zeros(space.dim), space.zeros(space.dim)
        self.score, self.shortest = np.zeros(space.runs), np.zeros(space.runs)
        self.lengths = np.ones((space.runs, MOST))

    def spread(self, cohort: Cohort, aim: Aim, width: Array) -> tuple[Tensor, Array]:
        """Return the first batch, (runs, lengths, d), sized for callers who take `width` points at a time."""
        runs, count = cohort.runs, between(width, FEWEST, MOST)
        self.origin[cohort.index], self.direction[cohort.index] = aim.origin, aim.direction
        self.score[runs], self.shortest[runs] = aim.score, aim.shortest
        exponents = np.sqrt(count / FEWEST) * (_PLACES * (2 / (count - 1)) - 1)
        self.lengths[runs] = (aim.length * aim.ratio**exponents).T
        return self._points(cohort, self.lengths[runs, : count.max()]), count

    def refine(self, cohort: Cohort, scores: Array) -> Tensor:
        """Return the second batch, (runs, 1, d), from the `scores` (runs, 3) of the first."""
        runs = cohort.runs
        lengths = np.concatenate([np.zeros((len(runs), 1)), self.lengths[runs, :FEWEST]], 1)
        scores = np.concatenate([self.score[runs, None], np.fmin(scores, np.inf)], 1)
        best = scores.argmin(1)
        around = np.arange(len(runs))[:, None], between(best, 1, FEWEST - 1)[:, None] + np.arange(-1, 2)
        (a, b, c), (at_a, at_b, at_c) = lengths[around].T, scores[around].T
        slope = (at_b - at_a) / (b - a)
        curvature = ((at_c - at_b) / (c - b) - slope) / (c - a)
        vertex = (a + b - slope / curvature) / 2
        length = np.where(best == FEWEST, 2 * c, np.where((curvature > 0) & (vertex > 0), vertex, b / 4))
        self.lengths[runs, FEWEST] = np.maximum(length, self.shortest[runs])
        return self._points(cohort, self.lengths[runs, FEWEST : FEWEST + 1])

    def landing(self, runs: Array, rows: Array, scores: Array) -> Landing:
        """Choose among all lengths tried, whose `rows` and `scores` are (runs, lengths)."""
        lengths, shortest = self.lengths[runs, : rows.shape[1]], self.shortest[runs]
        allowed = (lengths >= shortest[:, None]) & ~np.isnan(scores)
        best = np.arange(len(runs)), np.where(allowed, np.minimum(scores, sys.float_info.max), np.inf).argmin(1)
        score = np.fmin(scores[best], np.inf)
        moved = (shortest > 0) | (score < self.score[runs])
        failed_length = np.where(allowed, lengths, lengths[:, :1]).min(1)
        tried = (
            np.concatenate([np.zeros((len(runs), 1)), lengths], 1),
            np.concatenate([self.score[runs, None], scores], 1),
        )
        return Landing(np.where(moved, rows[best], -1), score, np.where(moved, lengths[best], failed_length), tried)

    def _points(self, cohort: Cohort, lengths: Array) -> Tensor:
        along = cohort.state.space.tensor(lengths.T[..., None].copy())
        unit = torch.addcmul(self.origin[cohort.index], self.direction[cohort.index], along)
        return cohort.box.from_unit(unit.clamp_(0, 1)).transpose(0, 1)
