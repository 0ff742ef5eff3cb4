"""Noticing state of a user's move that a checkpoint would miss."""

import pickle
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from basso_torch.arrays import Stateful, to_host
from basso_torch.auto.planner import Planner

_OURS = ("basso_torch.auto.", "basso_torch.core.")


def is_ours(part: object) -> bool:
    return type(part).__module__.startswith(_OURS)


class UnsavedState(TypeError):
    """A move has changed something that is not saved, so a resumed run would differ from an unbroken one."""


class Unsaved:
    """Remembers all that the moves hold besides public arrays. That must stay as it was made."""

    def __init__(self, moves: Sequence[Planner]) -> None:
        self._moves = [move for move in moves if not is_ours(move)]
        self._saved = [set(move.state()) for move in self._moves]
        self._first = self._now()

    def check(self) -> None:
        for name, _ in sorted(self._now().items() ^ self._first.items()):
            raise UnsavedState(
                f"{name} changes during a run, and a checkpoint would miss it; keep it in an array or a tensor that "
                "is made in __init__, under a name without a leading underscore. All evaluations are saved."
            )

    def _now(self) -> dict[str, bytes]:
        return {
            f"{type(move).__name__}.{name}": _digest(value)
            for move, saved in zip(self._moves, self._saved, strict=True)
            for name, value in _attributes(move)
            if name not in saved
        }


def _attributes(owner: Stateful) -> Iterator[tuple[str, Any]]:
    for name, value in vars(owner).items():
        if not isinstance(value, Stateful):
            yield name, value
        elif not is_ours(value):
            yield from ((f"{name}.{inner}", each) for inner, each in _attributes(value))


def _digest(value: Any) -> bytes:
    value = to_host(value) if isinstance(value, Tensor) else value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.tobytes()
    try:
        return pickle.dumps(value)
    except Exception:  # Of what cannot be pickled, only a replacement shows.
        return str(id(value)).encode()
