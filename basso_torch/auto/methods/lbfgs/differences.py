"""Gradients by forward differences."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.probes import axis_probes, offsets_of
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.widths import Widths

WIDEST = 1e-2
DIGITS = 8.0  # Rounding errors add up to about so many last digits.


class Differences(Stateful):
    """All axes have one width, since only the greatest curvature is known."""

    def __init__(self, context: Context) -> None:
        space = context.space
        self.count = len(context.window.smooth)
        self._axes = space.tensor(context.window.smooth)
        epsilon = torch.finfo(space.box.low.dtype).eps
        self._narrowest = epsilon ** (2 / 3)
        self.widths = Widths(space.runs, 1, epsilon**0.5, WIDEST)
        self.failures = np.zeros(space.runs, np.int64)
        self.offsets = space.zeros(self.count)

    def reset(self, runs: Array) -> None:
        self.widths.reset(runs)
        self.failures[runs] = 0

    def width(self, runs: Array) -> Array:
        return self.widths.of(runs, self._narrowest, self.failures[runs])[:, 0]

    def probe(self, subset: RunSubset, point: Tensor) -> Tensor:
        """Return the probes around `point` (runs, d), and last the point itself: (runs, count + 1, d)."""
        axes = self._axes.expand(len(subset.runs), -1)
        widths = subset.column(self.width(subset.runs)).expand_as(axes)
        probes = axis_probes(subset.box, point, axes, widths, subset.resolution(differences=True))
        self.offsets[subset.index] = offsets_of(subset.box, point, axes, probes)
        return torch.cat([probes, point[:, None]], 1)

    def gradients(self, subset: RunSubset, probed: Array, at_centre: Array, curvature: Array) -> Tensor:
        """Return (runs, outputs, d) from values (runs, outputs, probes) and (runs, outputs). The objective is first.

        `curvature` (runs,) is the greatest that is known, or 0.
        """
        runs = subset.runs
        rises = probed[..., : self.count] - at_centre[..., None]
        digit = np.fmax(self.widths.measure(runs, rises[:, 0, :, None]), np.spacing(np.abs(at_centre[:, 0])))
        width = self.width(runs)[:, None]
        # It is at least that by which the slope would vanish within the window.
        slope = np.nan_to_num(np.abs(rises[:, 0]), posinf=0.0).max(1, keepdims=True) / width
        curvature = np.maximum(curvature[:, None], slope)
        everyone = np.ones_like(width, bool)
        self.widths.balance(runs, np.zeros_like(width, np.int64), width, everyone, DIGITS * digit, curvature)
        quotients = (subset.tensor(rises) / self.offsets[subset.index][:, None]).nan_to_num_(0.0, 0.0, 0.0)
        return quotients.new_zeros((*rises.shape[:2], subset.context.dim)).index_copy_(2, self._axes, quotients)
