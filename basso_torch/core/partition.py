"""The subregions of each run, as batched bound tensors, and the tree of cuts that made them."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, capacity_for, rank_in_run, to_host, widened, widened_tensor
from basso_torch.core.region import Region
from basso_torch.core.space import Box, Space

_SAVED_FILL = {"parent": 0, "side": 0, "position": np.inf, "generation": 0, "probability": 0.0}
_DERIVED_FILL = {"_log_volume": -np.inf, "_longest": -1, "_depth": 0, "_tail": 0}


class Partition(Stateful):
    """Subregion j > 0 is the part of `parent[j]` whose coordinate `side[j]` is at least `position[j]`.

    Subregions are closed: the lower part ends at the last number below the cut, so no point is in two. Only the cuts
    are saved, since the bounds, a thousand times larger at d = 1000, follow from them.
    """

    def __init__(self, space: Space, region: Region) -> None:
        runs = space.runs
        self._region = region
        self._space = space
        self.expected = 0  # The most subregions that the budget allows, if known.
        self.count = np.ones(runs, np.int64)
        self.parent = np.zeros((runs, 1), np.int64)
        self.side = np.zeros((runs, 1), np.int64)
        self.generation = np.zeros((runs, 1), np.int64)
        self.position = np.full((runs, 1), np.inf)
        self.probability = np.ones((runs, 1))
        self._low = region.box.low[:, None].clone()
        self._high = region.box.high[:, None].clone()
        self._log_volume = np.zeros((runs, 1))
        self._longest = np.zeros((runs, 1), np.int64)
        self._depth = np.zeros((runs, 1), np.int64)
        # After cut j a point meets cut _links[j, 0] if it stayed below, else _links[j, 1]. Cut 0 ends the descent.
        self._links = np.zeros((runs, 1, 2), np.int64)
        self._tail = np.ones((runs, 1), np.int64)  # The flat link where each subregion's next cut belongs.
        self._measure(np.arange(runs), np.zeros(runs, np.int64), region.box)

    @property
    def log_volume(self) -> Array:
        """Log of each subregion's share of the box, (runs, subregions); -inf for padding."""
        return self._log_volume

    @property
    def longest(self) -> Array:
        """Each subregion's longest side relative to the box, (runs, subregions); -1 for a single point."""
        return self._longest

    def box(self, run: Array, subregion: Array) -> Box:
        index = self._space.tensor(run), self._space.tensor(subregion)
        return Box(self._low[index], self._high[index], self._space.box.integer)

    def whole(self, run: int) -> Box:
        """Return a view of all subregions of one run: (subregions, d)."""
        return Box(self._low, self._high, self._space.box.integer)[run, : self.count[run]]

    def split(self, run: Array, parent: Array, side: Array, fraction: Array) -> Array:
        """Cut each `parent` at `fraction` of `side`, and return the new subregions. All arguments are (cuts,)."""
        edge = self._edge(run, parent, side)
        if len(flat := np.flatnonzero(to_host(edge.low == edge.high))):
            raise ValueError(
                f"The branching strategy chose side={side[flat[0]]} of subregion {parent[flat[0]]}, which holds a "
                "single value; choose a side with low < high."
            )
        # A lower part ends one number short of its cut, which must not shift the middle.
        whole_high = self._region.box.high[self._space.tensor(run), self._space.tensor(side)]
        reach = Box(edge.low, torch.nextafter(edge.high, whole_high), edge.integer)
        wanted = 2 * torch.lerp(reach.half_low, reach.half_high, self._space.tensor(fraction))
        above_low = torch.nextafter(edge.low, edge.high)
        position = torch.maximum(wanted.to(edge.low.dtype), above_low)
        if edge.integer is not None:
            position = torch.where(edge.integer, (position - 0.25).ceil().maximum(edge.low + 1), position)
        generation = self.generation[run, self.count[run] - 1] + 1
        return self._cut(run, parent, side, to_host(torch.minimum(position, edge.high).double()), generation)

    def stretch(self, runs: Array, before: Box) -> None:
        """Move the faces that lay on those of the region `before` it grew out to its new ones."""
        now = self._region.box[:, None]
        used = slice(None), slice(self.count.max())
        self._low[used] = torch.where(self._low[used] == before.low[:, None], now.low, self._low[used])
        self._high[used] = torch.where(self._high[used] == before.high[:, None], now.high, self._high[used])
        local, subregion = np.nonzero(np.arange(self.count.max()) < self.count[runs, None])
        self._measure(runs[local], subregion, self.box(runs[local], subregion))

    def locate(self, run: Array, rows: Array, points: Tensor) -> Array:
        """Return the subregion of `points[run, rows]`, by descending the tree of cuts."""
        tensor = self._space.tensor
        width = int(self.count.max())
        links, side, position = (tensor(array[:, :width].copy()) for array in (self._links, self.side, self.position))
        owner = tensor(run)
        row = tensor(rows)
        cut = links[owner, 0, 1]
        subregion = torch.zeros_like(owner)
        for _ in range(self._depth[run].max()):
            above = points[owner, row, side[owner, cut]] >= position[owner, cut]
            subregion = torch.where(above, cut, subregion)
            cut = links[owner, cut, above.long()]
        return to_host(subregion)

    def state(self) -> dict[str, Array | Tensor]:
        return {"count": self.count} | {name: getattr(self, name)[:, : self.count.max()] for name in _SAVED_FILL}

    def restore(self, saved: Mapping[str, Array]) -> None:
        if self._space.region is not None:
            self.stretch(np.arange(len(self.count)), self._space.region)
        for generation in range(1, saved["generation"].max() + 1):
            made = np.nonzero(saved["generation"] == generation)
            self._cut(made[0], *(saved[name][made] for name in ("parent", "side", "position", "generation")))
        self.probability[:, : self.count.max()] = saved["probability"]

    def _edge(self, run: Array, subregion: Array, side: Array) -> Box:
        """Return one side of each subregion, as a box of shape (cuts,)."""
        index = tuple(map(self._space.tensor, (run, subregion, side)))
        integer = self._space.box.integer
        return Box(self._low[index], self._high[index], None if integer is None else integer[index[2]])

    def _cut(self, run: Array, parent: Array, side: Array, position: Array, generation: Array) -> Array:
        child = self.count[run] + rank_in_run(run)
        self._reserve(int(child.max()) + 1)
        edge = self._edge(run, parent, side)
        cut = self._space.tensor(position).to(edge.low.dtype)
        below = torch.nextafter(cut, edge.low)
        if edge.integer is not None:
            below = torch.where(edge.integer, cut - 1, below)
        owner, old, new, axis = map(self._space.tensor, (run, parent, child, side))
        self._low[owner, new] = self._low[owner, old]
        self._high[owner, new] = self._high[owner, old]
        self._low[owner, new, axis] = cut
        self._high[owner, old, axis] = below

        self.count += np.bincount(run, minlength=len(self.count))
        self.parent[run, child] = parent
        self.side[run, child] = side
        self.position[run, child] = position
        self.generation[run, child] = generation
        self._links[(run, *np.divmod(self._tail[run, parent], 2))] = child
        self._tail[run, parent] = 2 * child
        self._tail[run, child] = 2 * child + 1
        self._depth[run, child] = self._depth[run, parent] = self._depth[run, parent] + 1
        for part in (parent, child):
            self._measure(run, part, self.box(run, part))
        return child

    def _measure(self, run: Array, subregion: Array, box: Box) -> None:
        log_share = box.half_width.log().sub_(self._region.box.half_width.log()[self._space.tensor(run)])
        self._log_volume[run, subregion] = to_host(log_share.sum(-1))
        # Sides that differ only by rounding tie, and a tie goes to the lowest index.
        length, longest = log_share.div_(np.log(2) / 1024).round_().masked_fill_(box.low == box.high, -np.inf).max(-1)
        self._longest[run, subregion] = to_host(longest.masked_fill_(length == -np.inf, -1))

    def _reserve(self, size: int) -> None:
        if size > self._low.shape[1]:
            size = capacity_for(size, self._low.shape[1], self.expected)
            used = int(self.count.max())
            self._low = widened_tensor(self._low, size, used)
            self._high = widened_tensor(self._high, size, used)
            for name, fill in (_SAVED_FILL | _DERIVED_FILL | {"_links": 0}).items():
                setattr(self, name, widened(getattr(self, name), size, fill))
