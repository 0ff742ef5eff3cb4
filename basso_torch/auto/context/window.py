"""The variables that moves see, and the part of a huge region in which they work."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.core.region import HUGE, size_of
from basso_torch.core.runs import Runs
from basso_torch.core.space import Box

COARSEST = 1e-3  # An integer variable with a finer resolution than this is as good as continuous.
SIZES_EACH_WAY = 10.0  # The window then reaches this many times the variable's size each way.


class Window(Stateful):
    """Holds the `dim` variables that have an order. In a huge box, its lengths come from the start of the search."""

    def __init__(self, state: Runs) -> None:
        space = state.space
        self._state = state
        unordered = np.zeros(space.dim, bool) if space.choices is None else space.choices
        self._variables = np.flatnonzero(~unordered)
        self._choices = np.flatnonzero(unordered)
        self._index = None if space.choices is None else space.tensor(self._variables)
        self.dim = len(self._variables)
        integer = None if space.box.integer is None else self.ordered(space.box.integer)
        self.bounds = Box(self.ordered(space.box.low), self.ordered(space.box.high), integer)
        self.box = self.whole
        self.low = self.box.low.clone()
        self.high = self.box.high.clone()
        self.narrowed = np.zeros(space.runs, bool)  # The window is smaller than the region.
        fine = (
            np.ones(self.dim, bool) if integer is None else to_host((self.box.resolution < COARSEST).any(0) | ~integer)
        )
        self._smooth = np.flatnonzero(fine)
        smallest = torch.zeros_like(self.low).clamp(self.low, self.high)
        huge = self.high.double() - self.low > HUGE * size_of(smallest, self.box)
        self._can_move = space.region is not None or bool(huge.any())

    @property
    def whole(self) -> Box:
        """The region, in the ordered variables."""
        region = self._state.region
        integer = None if region.integer is None else self.ordered(region.integer)
        return Box(self.ordered(region.low), self.ordered(region.high), integer)

    @property
    def variables(self) -> Array:
        """The place of each ordered variable among all."""
        return self._variables

    @property
    def choices(self) -> Array:
        return self._choices

    @property
    def smooth(self) -> Array:
        """The ordered variables along which a finite difference means something."""
        return self._smooth

    def ordered(self, points: Tensor) -> Tensor:
        return points if self._index is None else points.index_select(-1, self._index)

    def completed(self, runs: Array, rows: Array, points: Tensor) -> Tensor:
        """Complete `points` (runs, q, dim) with the choices of `rows`, unless they have their own."""
        if points.shape[2] == self._state.space.dim:
            return points
        assert self._index is not None
        whole = self._state.ledger.at(runs, rows.clip(0))[:, None].repeat(1, points.shape[1], 1)
        return whole.index_copy_(2, self._index, points)

    def place(self, runs: Array, rows: Array) -> None:
        """Put the windows around `rows`, or over the whole region where a row is -1."""
        if not self._can_move:
            return
        index = self._state.space.tensor(runs)
        free = self._state.space.tensor(rows[:, None] < 0)
        whole = self.whole[index]
        _, low, high = self._around(runs, rows)
        low = torch.where(free, whole.low, low)
        high = torch.where(free, whole.high, high)
        self.narrowed[runs] = to_host(((low > whole.low) | (high < whole.high)).any(-1))
        self.low = self.low.index_copy(0, index, low)
        self.high = self.high.index_copy(0, index, high)
        self.box = Box(self.low, self.high, self.whole.integer)

    def outgrown(self, runs: Array, rows: Array) -> Array:
        """Whether `rows` lie on an edge of the window that is no bound, or are so small that the window is now huge."""
        if not self._can_move:
            return np.zeros(len(runs), bool)
        index = self._state.space.tensor(runs)
        box = self.box[index]
        bounds = self.bounds[index]
        point, low, high = self._around(runs, rows)
        pressed = (point <= box.low) & (box.low > bounds.low)
        pressed |= (point >= box.high) & (box.high < bounds.high)
        huge = box.half_width > HUGE / SIZES_EACH_WAY * (high.double() - low)
        return to_host((pressed | huge).any(-1)) & (rows >= 0)

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        self.box = Box(self.low, self.high, self.whole.integer)

    def _around(self, runs: Array, rows: Array) -> tuple[Tensor, Tensor, Tensor]:
        """Return the points of `rows`, and the lows and highs of windows around them."""
        whole = self.whole[self._state.space.tensor(runs)]
        point = self.ordered(self._state.ledger.at(runs, rows.clip(0)))
        size = size_of(point, whole)
        huge = whole.half_width > HUGE / 2 * size
        low, high = (whole.snap(point + way * SIZES_EACH_WAY * size) for way in (-1, 1))
        return point, torch.where(huge, low, whole.low), torch.where(huge, high, whole.high)
