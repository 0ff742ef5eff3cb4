"""The other options of a point's choices, visited in a random order, so that their order in the list means nothing."""

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.probes import along_axes
from basso_torch.auto.context.subset import RunSubset

BLOCK = 8  # Options in a round, unless the caller takes more points at once.


class Options(Stateful):
    """Numbers all pairs of a variable and one of its options. Arrays are (runs, pairs)."""

    def __init__(self, context: Context) -> None:
        space = context.space
        choices = context.window.choices
        self._context = context
        counts = to_host(space.box.high[0])[choices].astype(np.int64) + 1
        self._variable = np.repeat(choices, counts)
        self._option = np.concatenate([np.arange(count) for count in counts]).astype(float)
        self.order = np.zeros((space.runs, counts.sum()), np.int64)
        self.taken = np.zeros((space.runs, counts.sum()), np.int64)
        self.tried = np.zeros((space.runs, counts.sum()), bool)

    def reset(self, runs: Array) -> None:
        self.order[runs] = self._context.runs.streams.uniform(runs, self.order.shape[1]).argsort()
        self.tried[runs] = False

    def take(self, subset: RunSubset, point: Tensor, most: Array | float = np.inf) -> tuple[Tensor, Array]:
        """Return copies of `point` (runs, d) with one untried option each, and their number. Passes repeat."""
        runs = subset.runs
        held = to_host(point)[:, self._variable] == self._option
        self.tried[runs] = (self.tried[runs] & ~(self.tried[runs] | held).all(1, keepdims=True)) | held
        waiting = ~np.take_along_axis(self.tried[runs], self.order[runs], 1)
        count = np.minimum(waiting.sum(1), np.maximum(BLOCK, self._context.batching.room[runs]))
        count = np.minimum(count, np.maximum(most, 1)).astype(np.int64)
        taken = np.take_along_axis(self.order[runs], np.argsort(~waiting, kind="stable")[:, : count.max()], 1)
        self.taken[runs, : count.max()] = taken
        local, place = np.nonzero(np.arange(count.max()) < count[:, None])
        self.tried[runs[local], taken[local, place]] = True
        option = subset.tensor(self._option[taken]).to(point.dtype)
        return along_axes(point, subset.tensor(self._variable[taken]), option), count
