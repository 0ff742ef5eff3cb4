"""State with an axis of lanes, and the lanes that play in a round."""

import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, widened
from basso_torch.core.runs import Runs


class Laned(Stateful):
    """All its public arrays are (runs, lanes, ...). They gain lanes as the caller asks for more points at once."""

    def widen(self, lanes: int) -> None:
        for name, part in self._parts().items():
            if isinstance(part, Laned):
                part.widen(lanes)
            elif isinstance(part, Tensor):
                more = part.new_zeros((len(part), lanes - part.shape[1], *part.shape[2:]))
                setattr(self, name, torch.cat([part, more], 1))
            else:
                setattr(self, name, widened(part, lanes, 0))


class Lanes:
    """Some lanes, n in all, in the order of their runs. `cell` indexes host arrays, and `get` and `put` tensors."""

    def __init__(self, state: Runs, run: Array, lane: Array, width: int) -> None:
        self.state = state
        self.run = run
        self.cell = run, lane
        self._width = width
        whole = len(run) == state.space.runs * width
        self._index = None if whole else state.space.tensor(run * width + lane)

    @classmethod
    def marked(cls, state: Runs, runs: Array, marks: Array) -> "Lanes":
        local, lane = marks.nonzero()
        return cls(state, runs[local], lane, marks.shape[1])

    def __len__(self) -> int:
        return len(self.run)

    def only(self, among: Array) -> "Lanes":
        return Lanes(self.state, self.run[among], self.cell[1][among], self._width)

    def get(self, tensor: Tensor) -> Tensor:
        """Return (n, ...). For all lanes it is a view."""
        return tensor.flatten(0, 1) if self._index is None else tensor.flatten(0, 1).index_select(0, self._index)

    def put(self, tensor: Tensor, values: Tensor) -> None:
        if self._index is None:
            tensor.flatten(0, 1).copy_(values)
        else:
            tensor.flatten(0, 1).index_copy_(0, self._index, values.to(tensor.dtype))

    def of_runs(self, tensor: Tensor) -> Tensor:
        """Return the rows of `tensor` (runs, ...) that go with the lanes, in a shape that broadcasts to (n, ...)."""
        return tensor if len(tensor) == 1 else tensor.index_select(0, self.state.space.tensor(self.run))

    def column(self, array: Array) -> Tensor:
        """Send a number for each lane to the device, as (n, 1)."""
        return self.state.space.tensor(array[:, None])
