"""Gradients by forward differences, whose width adapts to the digits that the objective has."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.probes import axis_probes, offsets_of
from basso_torch.auto.context.subset import RunSubset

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
        self.offsets = space.zeros(self.count)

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
        self.width[runs] = self.next_width(runs)
        axes = self._axes.expand(len(runs), -1)
        widths = subset.column(self.width[runs]).expand_as(axes)
        probes = axis_probes(subset.box, point, axes, widths, subset.resolution(differences=True))
        self.offsets[subset.index] = offsets_of(subset.box, point, axes, probes)
        return torch.cat([probes, point[:, None]], 1)

    def gradients(self, subset: RunSubset, probed: Array, at_centre: Array) -> Tensor:
        """Return (runs, outputs, d) from values (runs, outputs, probes) and (runs, outputs). The objective is first."""
        rises = probed[..., : self.count] - at_centre[..., None]
        self.digit[subset.runs] = digit = np.fmax(np.spacing(np.abs(at_centre[:, 0])), last_digit(rises[:, 0]))
        blur = RESOLUTION * digit / np.abs(rises[:, 0]).mean(1)
        self.width[subset.runs] *= np.sqrt(np.where(np.isfinite(blur), blur, 0.0))
        quotients = (subset.tensor(rises) / self.offsets[subset.index][:, None]).nan_to_num_(0.0, 0.0, 0.0)
        return quotients.new_zeros((*rises.shape[:2], subset.context.dim)).index_copy_(2, self._axes, quotients)


def last_digit(rises: Array) -> Array:
    """Return the largest power of two that divides all `rises` (runs, n), or NaN if none is finite and not 0.

    It shows the digits that were lost before a value reached us: to float32, or to an offset that was taken off.
    """
    mantissas, exponents = np.frexp(np.where(np.isfinite(rises), rises, 0.0))
    bits = (mantissas * 2.0**53).astype(np.int64)
    return np.fmin.reduce(np.where(bits == 0, np.nan, np.ldexp(bits & -bits, exponents - 53)), 1)
