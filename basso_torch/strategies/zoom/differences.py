"""Slopes by forward differences, whose width adapts to the digits that the objective has."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, Stateful, between
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.moves.move import one_side_changed

WIDENINGS = (1.0, 30.0, 1e3, 3e4)  # A failed step may mean noise, so the next differences are wider, in turn.
RESOLUTION = 100.0  # Differences also widen until they change the value by this many of its last digits.
WIDEST = 1e-2


class Differences(Stateful):
    def __init__(self, state: Runs, context: Context) -> None:
        space = state.space
        self.count, self._sides = len(context.smooth_sides), space.tensor(context.smooth_sides)
        self._least = torch.finfo(space.box.low.dtype).eps ** 0.5 * np.array(WIDENINGS)
        self.width, self.failures = np.zeros(space.runs), np.zeros(space.runs, np.int64)
        self.offset = space.zeros(context.dim)

    def reset(self, runs: Array) -> None:
        self.width[runs] = self.failures[runs] = 0

    def next_width(self, runs: Array) -> Array:
        return between(self.width[runs], self._least[self.failures[runs] % len(WIDENINGS)], WIDEST)

    def probe(self, cohort: Cohort, point: Tensor) -> Tensor:
        """Return the probes around `point` (runs, d), and last the point itself: (runs, count + 1, d)."""
        runs, box = cohort.runs, cohort.box
        centre, self.width[runs] = box.to_unit(point), self.next_width(runs)
        offset = torch.maximum(cohort.grain(), cohort.column(self.width[runs]))
        moved = box.from_unit(torch.where(centre + offset > 1, centre - offset, centre + offset))
        self.offset[cohort.index] = box.to_unit(moved) - centre
        sides = self._sides.expand(len(runs), -1)
        values = torch.cat([moved.gather(1, sides), point.gather(1, sides[:, :1])], 1)
        return one_side_changed(point, torch.cat([sides, sides[:, :1]], 1), values)

    def slopes(self, cohort: Cohort, probed: Array, at_centre: Array) -> Tensor:
        """Return (runs, outputs, d) from values (runs, outputs, probes) and (runs, outputs). The objective is first."""
        rises = probed[..., : self.count] - at_centre[..., None]
        blur = RESOLUTION * np.spacing(np.abs(at_centre[:, 0])) / np.abs(rises[:, 0]).mean(1)
        self.width[cohort.runs] *= np.sqrt(np.where(np.isfinite(blur), blur, 0.0))
        offset = self.offset[cohort.index][:, None]
        slopes = offset.new_zeros((*rises.shape[:2], offset.shape[-1])).index_copy_(
            2, self._sides, cohort.tensor(rises)
        )
        return slopes.div_(offset).nan_to_num_(0.0, 0.0, 0.0)
