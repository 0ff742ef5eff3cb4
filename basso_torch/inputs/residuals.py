"""Residuals as users have them: in grids, in several data sets, and with masks."""

import math
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.numbers import is_missing, real_parts


def flattened(name: str, given: Any, shape: tuple[int, ...], count: int) -> tuple[Any, Array | None]:
    """Return the residuals of points of `shape`, flattened if they have `count`, and any mask (points, count)."""
    points = math.prod(shape)
    given = _stacked(given, shape, count)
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
    size = sum(math.prod(each.shape) for each in sets)
    if fits and masked and 2 * size == points * count and any(map(np.iscomplexobj, sets)):  # The count is of the parts.
        numbers = np.ma.hstack([each.reshape(points, -1) for each in sets])
        return flattened(name, np.ma.hstack([numbers.real, numbers.imag]).reshape(*shape, count), shape, count)
    if not fits or size != points * count:
        return given, None
    if len(sets) == 1 and len(sets[0].shape) == len(shape) + 1 and not masked:
        return sets[0], None
    each_set = (sum(part * unit for part, unit in zip(real_parts(name, each), (1, 1j), strict=False)) for each in sets)
    joined = np.hstack([np.reshape(each, (points, -1)) for each in each_set]).reshape(*shape, count)
    masks = (np.ma.getmaskarray(each) if np.ma.isMaskedArray(each) else np.zeros(each.shape, bool) for each in sets)
    return joined, np.hstack([mask.reshape(points, -1) for mask in masks]) if masked else None


def _stacked(given: Any, shape: tuple[int, ...], count: int) -> Any:
    """Join a list that has masked residuals for each point, or None for a failure. Leave anything else as it is."""
    if not (isinstance(given, list | tuple) and shape and len(given) == shape[0]):
        return given
    like = next((each for each in given if np.ma.is_masked(each) and np.ndim(each)), None)
    wanted = math.prod(shape[1:]) * count
    if like is None or wanted not in (like.size, like.size * (1 + np.iscomplexobj(like))):
        return given
    rows = [np.full(like.shape, np.nan) if is_missing(each) else each for each in given]
    return np.ma.stack(rows) if all(np.shape(each) == like.shape for each in rows) else given


class Blanks:
    """The residuals that each run leaves out: those that all its points mask. A point that masks more has failed."""

    def __init__(self, runs: int, count: int) -> None:
        self.marks = np.zeros((runs, count), bool)
        self.known = np.zeros(runs, bool)
        self.freed = np.zeros((runs, count), bool)  # They turned out to have data, which the earlier points lack.

    def applied(self, residuals: Array, mask: Array | None) -> Array:
        """Return `residuals` (points, count), which come in the order of their runs, with 0 for those left out."""
        runs, count = self.marks.shape
        if not residuals.size or (mask is None and self.known.all() and not self.marks.any()):
            return residuals
        by_run = residuals.reshape(runs, -1, residuals.shape[1] // count, count)
        real = by_run[:, :, 0]
        mask = np.zeros_like(real, bool) if mask is None else mask.reshape(runs, -1, count)
        # Without its mask, a blank datum comes back as NaN or as 0. A penalty is one number for all, blank or not.
        penalty = (real == real[..., :1]).all(2, keepdims=True)
        mask = mask | self.marks[:, None] & (np.isnan(real) | (real == 0) | penalty)
        usable = np.asarray((np.isfinite(real) | mask).all(2) & ~mask.all(2))
        common = (mask | ~usable[..., None]).all(1) & (self.marks | ~self.known[:, None])
        self.known |= usable.any(1)
        self.freed |= self.marks & ~common
        self.marks = common & self.known[:, None]
        return np.where(self.marks[:, None, None], 0.0, by_run).reshape(residuals.shape)
