"""The tensors of a search and of its box, as state that the engine saves."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from basso_torch.arrays import Stateful
from basso_torch.subregions import loop
from basso_torch.subregions.folding import Folding

ALL = slice(None)


class Stored(Stateful):
    """Each tensor is an attribute, and is `empty` until the search begins. `runs` is ALL, or indices."""

    def __init__(self, local: Any, count: int, empty: Tensor, *more: str) -> None:
        """`local` is the class of the local model's state, and `count` the number of all runs."""
        self._local = local
        self._count = count
        vars(self).update(dict.fromkeys([*loop.names(local), *Folding._fields, *more], empty))

    def get(self, name: str, runs: Tensor | slice = ALL) -> Tensor:
        tensor: Tensor = getattr(self, name)
        return tensor if isinstance(runs, slice) else tensor[runs]

    def box(self, runs: Tensor | slice = ALL) -> Folding:
        return Folding(*(self.get(name, runs) for name in Folding._fields))

    def search(self, runs: Tensor | slice = ALL) -> loop.Search:
        if isinstance(runs, slice):
            return loop.assembled(vars(self), self._local)
        return loop.assembled({name: self.get(name, runs) for name in loop.names(self._local)}, self._local)

    def put(self, tensors: Mapping[str, Tensor], runs: Tensor | slice = ALL) -> None:
        """Where a tensor has a new shape, the other runs get padding."""
        if isinstance(runs, slice):
            vars(self).update(tensors)
            return
        for name, tensor in tensors.items():
            shape = (self._count, *tensor.shape[1:])
            whole = self.get(name) if self.get(name).shape == shape else tensor[:1].expand(shape)
            setattr(self, name, whole.index_copy(0, runs, tensor))
