"""The part of the box that a run explores. It is the whole box, unless that is huge or open."""

from collections.abc import Mapping

import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.core.space import Box, Space

HUGE = 1e4  # A range is huge if it is this many times longer than its variable is large.
SPREADS_EACH_WAY = 40.0  # The first region reaches so many first spreads from the start.
GROWTH = 4.0  # A region that was left grows to at least this many times the distance travelled.


class Region(Stateful):
    def __init__(self, space: Space) -> None:
        self._space = space
        self.box = space.first_region
        self.low = self.box.low
        self.high = self.box.high

    def around(self, runs: Array, points: Tensor) -> tuple[Array, Box]:
        """Return which `points` (runs, d) lie on or beyond an edge that is no bound, and regions that follow them."""
        index = self._space.tensor(runs)
        box = self.box[index]
        whole = self._space.box[index]
        first = self._space.first_region[index]
        left = ((points <= box.low) & (box.low > whole.low)) | ((points >= box.high) & (box.high < whole.high))
        travelled = (points / 2 - (first.half_low + first.half_high) / 2).abs_()
        # All variables grow alike. Otherwise a round bowl would come out stretched in the new region.
        travelled = first.half_width * (travelled / first.half_width).amax(1, keepdim=True)
        # Each growth is faster than the last, so that few of them reach any distance.
        half_reach = GROWTH * travelled * (box.half_width / first.half_width).sqrt_()
        return to_host(left.any(1)), self.reaching(runs, points, 2 * half_reach)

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


def size_of(point: Tensor, box: Box) -> Tensor:
    """A variable that may be 0 could be near it by chance, so it counts as at least 1."""
    return torch.where((box.low > 0) | (box.high < 0), point.abs(), point.abs().clamp_min(1)).double()
