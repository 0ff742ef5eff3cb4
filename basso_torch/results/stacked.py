"""What a batch of runs returns."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch

from basso_torch.arrays import handed_to
from basso_torch.results.result import Result


class Results(list[Result]):
    """A list of results, whose best points and values can also be read stacked, with a first axis of runs.

    Fronts differ in size, so with several objectives `x` and `fun` are lists of them.

    Examples:
        >>> import basso_torch as bt
        >>> results = bt.minimize_batch(lambda x: x.sum(-1), [(0, 1)] * 3, 40, seeds=range(2), variant="fast")
        >>> results.x.shape, results.fun.tolist() == [result.fun for result in results]
        ((2, 3), True)
    """

    @property
    def x(self) -> Any:
        """The best points, (runs, d), in the kind of the bounds. With named parameters it is a dict of arrays."""
        points = [result.x for result in self]
        return points if self._has_fronts() else _stacked(points)

    @property
    def fun(self) -> Any:
        """Their values, (runs,). It is a tensor where the points are."""
        values = [result.fun for result in self]
        if self._has_fronts():
            return values
        like = self[0].history.y
        return handed_to(like.device, np.array(values)) if torch.is_tensor(like) else np.array(values)

    def _has_fronts(self) -> bool:
        return bool(self[0].history.y.ndim > 1)


def _stacked(parts: Sequence[Any]) -> Any:
    """A parameter that is inactive in a run is None there."""
    if all(isinstance(part, Mapping) for part in parts):
        names = dict.fromkeys(name for part in parts for name in part)
        return {name: _stacked([part.get(name) for part in parts]) for name in names}
    if all(map(torch.is_tensor, parts)):
        return torch.stack(list(parts))
    if all(isinstance(part, np.ndarray | Real) for part in parts):
        return np.stack(parts)
    return np.fromiter(parts, object, len(parts))
