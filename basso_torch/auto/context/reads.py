"""Reads from the device that can wait, so that several share one wait."""

from collections.abc import Callable

from torch import Tensor

from basso_torch.arrays import Array, to_host_together


class Reads:
    def __init__(self) -> None:
        self._unread: list[tuple[Tensor, Callable[[Array], None]]] = []

    def later(self, tensor: Tensor, use: Callable[[Array], None]) -> None:
        """Hand a tensor to `use` on the host, at the next call of `now`."""
        self._unread.append((tensor, use))

    def now(self) -> None:
        unread = self._unread
        self._unread = []
        for (_, use), array in zip(unread, to_host_together([tensor for tensor, _ in unread]), strict=True):
            use(array)
