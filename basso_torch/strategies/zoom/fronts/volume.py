"""The volume that a front leaves undominated, as boxes, and the expected gain in it. All objectives are minimized."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, upload


def free_boxes(front: Array, reference: Array) -> tuple[Array, Array, Array]:
    """Cut what lies below `reference` (k,) and is not dominated by `front` (p, k) into boxes.

    Returns the `levels` (k, p + 2) of each objective, from -inf on, and among them the lows and highs (boxes, k).
    """
    count, objectives = front.shape
    levels = np.column_stack([np.full(objectives, -np.inf), np.sort(np.minimum(front, reference), 0).T, reference])
    low, high = np.zeros((1, objectives), np.int64), np.full((1, objectives), count + 1)
    ranks = front.argsort(0, kind="stable").argsort(0) + 1
    for point in ranks[ranks[:, 0].argsort()]:
        cut = (high > point).all(1)
        lows, highs, rest_low, rest_high = [low[~cut]], [high[~cut]], low[cut], high[cut]
        for axis in range(objectives):
            below = rest_low[:, axis] < point[axis]
            lows.append(rest_low[below])
            highs.append(np.where(np.arange(objectives) == axis, point, rest_high[below]))
            rest_low[below, axis] = point[axis]
        low, high = np.concatenate(lows), np.concatenate(highs)
    return levels, low, high


class ExpectedGain:
    """The expected improvement of the hypervolume, for independent objectives (Emmerich and others 2006)."""

    def __init__(self, front: Array, reference: Array, device: torch.device) -> None:
        levels, low, high = free_boxes(front, reference)
        self._levels, self._low, self._high = (upload(each.copy(), device) for each in (levels, low.T, high.T))

    def __call__(self, outcomes: Tensor, weights: Tensor) -> Tensor:
        """Return (q,) for the `outcomes` (k, q, s) of each objective, whose chances are `weights` (s,)."""
        below = (self._levels[:, :, None, None] - outcomes[:, None]).clamp_min_(0) @ weights  # (k, levels, q)
        gain = torch.ones_like(below[0, :1])
        for part, low, high in zip(below, self._low, self._high, strict=True):
            gain = gain * (part.index_select(0, high) - part.index_select(0, low))
        return gain.sum(0)
