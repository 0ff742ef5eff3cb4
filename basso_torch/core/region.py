"""The part of the box that a run explores. It is the whole box, unless that is huge or open."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.core.space import Box, Space

HUGE = 1e4  # A range is huge if it is this many times longer than its variable is large.
SPREADS_EACH_WAY = 40.0  # The first region reaches so many first spreads from the start.
USUAL = 0.2  # In widths of the box: the first spread of a variable whose range is not huge.
EDGE = 0.05  # Of a region's width. Steps that keep inside constraints, or average noise, never quite reach its faces.
GROWTH = 4.0  # A region that was left grows to at least this many times the distance travelled.


class Region(Stateful):
    def __init__(self, space: Space) -> None:
        self._space = space
        self.box = space.first_region
        self.low = self.box.low
        self.high = self.box.high

    def left_by(self, runs: Array, points: Tensor) -> Array:
        """Mark the `points` (runs, d) that lie at or beyond an edge that is no bound."""
        index = self._space.tensor(runs)
        box = self.box[index]
        whole = self._space.box[index]
        unit = box.to_unit(points)
        return to_host(((unit < EDGE) & (box.low > whole.low) | (unit > 1 - EDGE) & (box.high < whole.high)).any(1))

    def following(self, runs: Array, points: Tensor) -> Box:
        """Return the regions that follow `points` (runs, d), which have left them."""
        index = self._space.tensor(runs)
        first = self._space.first_region[index]
        travelled = (points / 2 - (first.half_low + first.half_high) / 2).abs_()
        # All variables grow alike, or a round bowl would come out stretched. But one that was far wider than the
        # traveller's has no need to.
        factor, traveller = (travelled / first.half_width).max(1, keepdim=True)
        alike = (first.half_width * factor).minimum(travelled.gather(1, traveller)).maximum(travelled)
        # Each growth is faster than the last, so that few of them reach any distance.
        half_reach = GROWTH * alike * (self.box[index].half_width / first.half_width).sqrt_()
        return self.reaching(runs, points, 2 * half_reach)

    def reaching(self, runs: Array, points: Tensor, reach: Tensor) -> Box:
        """Return the regions, grown to `reach` each way from `points` (runs, d) as far as the box allows."""
        index = self._space.tensor(runs)
        whole = self._space.box[index]
        low = torch.minimum(self.box.low[index], whole.snap(points - reach))
        high = torch.maximum(self.box.high[index], whole.snap(points + reach))
        return Box(low, high, whole.integer)

    def set(self, runs: Array, box: Box) -> None:
        index = self._space.tensor(runs)
        with torch.inference_mode(False):
            self.low = self.low.index_copy(0, index, box.low)
            self.high = self.high.index_copy(0, index, box.high)
        self.box = Box(self.low, self.high, box.integer)

    def state(self) -> dict[str, Array | Tensor]:
        return {} if self._space.region is None else super().state()

    def restore(self, saved: Mapping[str, Array]) -> None:
        if self._space.region is not None:
            super().restore(saved)
            self.box = Box(self.low, self.high, self.box.integer)


def is_huge(low: Array, high: Array, centre: Array, spread: Array) -> Array:
    """Mark the ranges that are far too long for a search that starts at `centre`. A `spread` may be NaN."""
    size = size_of(torch.tensor(centre), Box(torch.tensor(low), torch.tensor(high))).numpy()
    return np.asarray(high / 2 - low / 2 > HUGE / 2 * np.fmax(size, spread) + 0 * centre)


def first_reach(centre: Array, spread: Array) -> Array:
    """Return how far a first region reaches each way. Its points must differ in more than their last digits."""
    return np.asarray(np.maximum(SPREADS_EACH_WAY * spread, 1e-4 * np.abs(centre)))


def size_of(point: Tensor, box: Box) -> Tensor:
    """A variable that may be 0 could be near it by chance, so it counts as at least 1."""
    return torch.where((box.low > 0) | (box.high < 0), point.abs(), point.abs().clamp_min(1)).double()
