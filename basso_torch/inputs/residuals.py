"""Residuals as users have them: in grids, in several data sets, and with masks."""

import math
import warnings
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.numbers import is_missing, real_parts


def flattened(name: str, given: Any, shape: tuple[int, ...], count: int) -> tuple[Any, Array | None]:
    """Return the residuals of points of `shape`, flattened if they have `count`, and any mask (points, count)."""
    points = math.prod(shape)
    several = isinstance(given, list | tuple) and all(hasattr(each, "shape") for each in given) and len(given) > 0
    if several and (not shape or (len(given) not in (count, shape[0]) or len({each.shape for each in given}) > 1)):
        sets = list(given)
    elif hasattr(given, "shape") and not hasattr(given, "iloc"):
        sets = [given]
    elif isinstance(given, float) and math.isinf(given):
        return None, None
    else:
        return given, None
    if len(sets) == 1 and sets[0].shape == () and points * count > 1 and not is_missing(sets[0]):
        return (given if math.isfinite(sets[0]) else None), None
    masked = any(np.ma.is_masked(each) for each in sets)
    fits = all(tuple(each.shape[: len(shape)]) == shape for each in sets)
    if not fits or sum(math.prod(each.shape) for each in sets) != points * count:
        return given, None
    if len(sets) == 1 and len(sets[0].shape) == len(shape) + 1 and not masked:
        return sets[0], None
    numbers = (sum(part * unit for part, unit in zip(real_parts(name, each), (1, 1j), strict=False)) for each in sets)
    joined = np.hstack([np.reshape(each, (points, -1)) for each in numbers]).reshape(*shape, count)
    masks = (np.ma.getmaskarray(each) if np.ma.isMaskedArray(each) else np.zeros(each.shape, bool) for each in sets)
    return joined, np.hstack([mask.reshape(points, -1) for mask in masks]) if masked else None


class Blanks:
    """The residuals that each run leaves out: those that its first evaluation masked. Any other mask is a failure."""

    def __init__(self, runs: int, count: int) -> None:
        self.marks = np.zeros((runs, count), bool)
        self.known = np.zeros(runs, bool)
        self._warned = False

    def applied(self, residuals: Array, mask: Array | None) -> Array:
        """Return `residuals` (points, count), which come in the order of their runs, with 0 for those left out."""
        runs, count = self.marks.shape
        if not residuals.size or (mask is None and self.known.all() and not self.marks.any()):
            return residuals
        by_run = residuals.reshape(runs, -1, residuals.shape[1] // count, count)
        mask = np.zeros_like(by_run[:, :, 0], bool) if mask is None else mask.reshape(runs, -1, count)
        usable = np.asarray((np.isfinite(by_run[:, :, 0]) | mask).all(2) & ~mask.all(2))
        new = ~self.known & usable.any(1)
        self.marks[new] = (mask | ~usable[..., None])[new].all(1)
        self.known |= new
        if not self._warned and (self.marks[:, None] & np.isfinite(by_run[:, :, 0])).any():
            self._warned = True
            warnings.warn(
                "Residuals that were masked at the first point have values now, and are still left out. Mask only "
                "blank data, and return NaN where the model fails.",
                stacklevel=2,
            )
        return np.where(self.marks[:, None, None], 0.0, by_run).reshape(residuals.shape)
