"""Gradients by forward differences, whose width adapts to the digits that the objective has."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import along_axes

WIDENINGS = (1.0, 30.0, 1e3, 3e4)  # A failed step may mean noise, so the next differences are wider, in turn.
RESOLUTION = 100.0  # Differences also widen until they change the value by this many of its last digits.
WIDEST = 1e-2
BALANCE = 4.0  # Twice the textbook width, since rounding errors add up to more than the last digit.


class Differences(Stateful):
    def __init__(self, context: Context) -> None:
        space = context.space
        self.count = len(context.window.smooth)
        self._axes = space.tensor(context.window.smooth)
        epsilon = torch.finfo(space.box.low.dtype).eps
        self._least = epsilon**0.5 * np.array(WIDENINGS)
        self._narrowest = epsilon ** (2 / 3)
        self.width = np.zeros(space.runs)
        self.failures = np.zeros(space.runs, np.int64)
        self.digit = np.zeros(space.runs)  # The last digit of the last values.
        self.curvature = np.zeros(space.runs)  # The greatest that the owner has seen lately; 0 while unknown.
        self.offset = space.zeros(context.dim)

    def reset(self, runs: Array) -> None:
        self.width[runs] = self.failures[runs] = self.curvature[runs] = 0

    def next_width(self, runs: Array) -> Array:
        """In steep valleys, go below the usual width, to balance rounding and curvature (Gill et al. 1983)."""
        level = self.failures[runs] % len(WIDENINGS)
        balanced = np.fmin(BALANCE * np.sqrt(self.digit[runs] / self.curvature[runs]), self._least[0])
        least = np.where(level == 0, np.maximum(balanced, self._narrowest), self._least[level])
        return clip(self.width[runs], least, WIDEST)

    def probe(self, subset: RunSubset, point: Tensor) -> Tensor:
        """Return the probes around `point` (runs, d), and last the point itself: (runs, count + 1, d)."""
        runs = subset.runs
        box = subset.box
        centre = box.to_unit(point)
        self.width[runs] = self.next_width(runs)
        offset = torch.maximum(subset.resolution(differences=True), subset.column(self.width[runs]))
        moved = box.from_unit(torch.where(centre + offset > 1, centre - offset, centre + offset))
        self.offset[subset.index] = box.to_unit(moved) - centre
        axes = self._axes.expand(len(runs), -1)
        values = torch.cat([moved.gather(1, axes), point.gather(1, axes[:, :1])], 1)
        return along_axes(point, torch.cat([axes, axes[:, :1]], 1), values)

    def gradients(self, subset: RunSubset, probed: Array, at_centre: Array) -> Tensor:
        """Return (runs, outputs, d) from values (runs, outputs, probes) and (runs, outputs). The objective is first."""
        rises = probed[..., : self.count] - at_centre[..., None]
        self.digit[subset.runs] = digit = np.fmax(np.spacing(np.abs(at_centre[:, 0])), last_digit(rises[:, 0]))
        blur = RESOLUTION * digit / np.abs(rises[:, 0]).mean(1)
        self.width[subset.runs] *= np.sqrt(np.where(np.isfinite(blur), blur, 0.0))
        offset = self.offset[subset.index][:, None]
        gradients = offset.new_zeros((*rises.shape[:2], offset.shape[-1])).index_copy_(
            2, self._axes, subset.tensor(rises)
        )
        return gradients.div_(offset).nan_to_num_(0.0, 0.0, 0.0)


def last_digit(rises: Array) -> Array:
    """Return the largest power of two that divides all `rises` (runs, n), or NaN if none is finite and not 0.

    It shows the digits that were lost before a value reached us: to float32, or to an offset that was taken off.
    """
    mantissas, exponents = np.frexp(np.where(np.isfinite(rises), rises, 0.0))
    bits = (mantissas * 2.0**53).astype(np.int64)
    return np.fmin.reduce(np.where(bits == 0, np.nan, np.ldexp(bits & -bits, exponents - 53)), 1)
